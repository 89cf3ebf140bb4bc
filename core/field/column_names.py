"""What inventories call their columns."""

from __future__ import annotations

import re

from ..tables.headings import bracketed, full_key, is_named, stated_ground, words_of


def _names(*lines: str) -> tuple[str, ...]:
    return tuple(" ".join(lines).split())


# In each list an earlier name wins. Letter case, accents, spaces, units and words such as "tree" do not count.
PLOT_NAMES = _names(
    "plot plot_id plot_no plot_nr plot_number plot_name plot_code plt_cn placette id_placette num_placette idp",
    "Probefläche Probeflaeche Stichprobe Probekreis Enr Ecke Traktecke id_pe koeala provyta prøveflate flate parcela",
    "样地 样地号 プロット 표본점",
)
SPECIES_NAMES = _names(
    "species tree_species species_code species_name scientific_name taxon taxon_id spcd spp sp sp_code Baumart Art",
    "essence espèce espar especie specie puulaji trädslag treslag træart boomsoort gatunek dřevina",
    "порода 树种 樹種 수종 s",
)
HEIGHT_NAMES = _names(
    "height tree_height actual_ht ht hgt Baumhöhe Baumhoehe Höhe Hoehe hauteur htot altura altezza pituus höjd",
    "trädhöjd høyde højde hoogte wysokość výška высота 树高 樹高 수고 h",
)
GIRTH_NAMES = _names("girth gbh circumference circonférence circ c13 c130 Umfang BHU omkrets 周囲長")
DIAMETER_NAMES = (
    *_names(
        "dbh diameter stem_diameter diameter_at_breast_height diameter_breast_height BHD Durchmesser",
        "Brusthöhendurchmesser diamètre dhp diámetro dap diam dia d13 d130 läpimitta lpm pierśnica",
        "dbh_class diameter_class",
        "диаметр 胸径 胸徑 胸高直径 直径 흉고직경 d",
    ),
    *GIRTH_NAMES,
)
DEAD_FLAG_NAMES = _names("dead is_dead snag mortality tot abgestorben mort muerto död")
LIVE_FLAG_NAMES = _names("alive is_alive live living lebend vivant vivo")
STATUS_NAMES = (
    *_names("plant_status statuscd status status_code live_dead dead_alive vital_status"),
    *DEAD_FLAG_NAMES,
    *LIVE_FLAG_NAMES,
    *_names("Zustand Baumzustand Baumstatus état statut veget estado stato tilstand condition vitality Vitalität 生死"),
)
TREE_NAMES = _names(
    "stool stool_id cépée souche individual individual_id indvd_id tree tree_id tree_no tree_nr tree_number tree_tag",
    "tag Baum Baum_Nr Baumnummer arbre num_arbre árbol puu träd",
)
STEM_NAMES = _names("stem stem_no stem_nr stem_number stem_id Stamm Stamm_Nr brin tige fuste")
STATION_NAMES = _names("point_id subp subplot subplot_id subplot_no station")
CLUSTER_NAMES = _names("cluster cluster_id cluster_no tract tract_id Trakt Tnr grappe conglomerado ryväs block site")
STANDING_DEAD_NAMES = _names("standing_dead_cd standing_dead")
CALLIPER_LIMIT_NAMES = _names("calliper_limit caliper_limit min_dbh dbh_min min_diameter Kluppschwelle")
OUTLINE_NAMES = _names("plot_wkt wkt outline geometry geom")
FLIGHT_YEAR_NAMES = _names("flight_year lidar_year als_year")

STAND_NAMES = _names(
    "stand stand_id stand_no stand_nr compartment Bestand Abteilung peuplement parcelle kuvio bestånd avdelning rodal"
)
MAIN_SPECIES_NAMES = _names(
    "main_species main_sp dominant_species dom_species dom_sp leading_species Hauptbaumart essence_principale",
    "pääpuulaji huvudträdslag especie_principal",
)
SHARE_NAMES = _names(
    "share shares species_share percent percentage pct perc proportion prop fraction cover Anteil Mischungsanteil",
    "pourcentage part osuus andel porcentaje udział zastoupení",
)
STOCK_NAMES = _names("basal_area basal_area_ha ba ba_ha volume volume_ha vol Vorrat Grundfläche stems_ha n_ha tph")
COUNT_NAMES = _names(
    "count tree_count n_trees n_stems num_trees number_of_trees no_of_trees number_of_stems no_of_stems stems",
    "stem_count tally frequency Anzahl Stammzahl nombre nb_tiges effectif antal",
)
EXPANSION_NAMES = _names("expansion_factor expansion exp_factor expf tree_factor Repräsentationsfaktor")
ANGLE_FACTOR_NAMES = _names("baf basal_area_factor relascope_factor prism_factor Zählfaktor Zaehlfaktor")
YEAR_NAMES = _names(
    "measyear invyr inventory_year survey_year measurement_year field_year year Aufnahmejahr Jahr année vuosi",
    "campagne",
)
DATE_NAMES = _names("date measurement_date survey_date Datum Aufnahmedatum fecha")
STOREY_NAMES = _names("storey story canopy_layer layer stratum Schicht strate étage jakso skikt piętro")
RADIUS_NAMES = _names("radius plot_radius rayon radio raggio säde radie promień Probekreisradius 半径 r")
AREA_NAMES = _names("plot_area plot_size area area_ha area_m2 plot_area_m2 plot_area_ha Fläche surface")

AZIMUTH_NAMES = _names(
    "azimuth azimut azim azi azm az bearing acimut azimute rumbo gisement Richtung suunta riktning retning",
    "stem_azimuth direction Winkel angle 方位角 方位 방위각",
)
LEVEL_DISTANCE_NAMES = _names(
    "horizontal_distance distance_horizontale horizontal_dist horiz_dist hor_dist dist_horiz dist_h h_dist hd",
    "Horizontaldistanz Horizontalentfernung Hori 水平距離 水平距离",
)
SLOPE_DISTANCE_NAMES = _names(
    "slope_distance slope_dist dist_slope s_dist ground_distance distance_pente distance_oblique Schrägdistanz",
    "Schraegdistanz Schrägentfernung 斜距離 斜距",
)
DISTANCE_NAMES = (
    *LEVEL_DISTANCE_NAMES,
    *SLOPE_DISTANCE_NAMES,
    *_names("distance stem_distance dist Distanz Entfernung Entf Abstand distancia distanza etäisyys avstånd"),
    *_names("afstand 距離 距离 거리 sd"),
)
ZENITH_NAMES = _names("zenith zenith_angle Zenitwinkel")
SLOPE_NAMES = (
    *_names("inclination vertical_angle slope_angle slope pente Neigung Hangneigung pendiente pendenza kaltevuus"),
    *_names("lutning 傾斜 坡度 경사"),
    *ZENITH_NAMES,
)
ASPECT_NAMES = _names("aspect exposition expo")


_STEMS_PER_AREA = re.compile(
    r"(n|nb|stems?|trees?|tiges|count|stammzahl|anzahl)(per|pro|par|je|1)?((?P<ha>ha|hectare)|ac|acre)"
    r"|(?P<short_ha>[st]ph)|tpa(unadj)?"
)
_TOTAL = re.compile(
    r"((grand|plot|stand|sub) ?)?(totals?|totale|totalt|totaux|sum|summe|summa|somme|gesamt\w*|insgesamt|yhteensa|razem"
    r"|mean|average|moyenne|mittel\w*|итого|всего|合计|合計|計|합계)( .*)?|all( (stands|plots|species))?"
)
_UPPER_STOREY = re.compile(r"upper|over|main|top|canopy|domin|ober|haupt|sup|princip|(1|i)$")
_LOWER_STOREY = re.compile(r"under(stor(e)?y|growth)?|lower|regen(eration)?|unter(schicht|stand)?|sous")


def stems_per(heading: str) -> str:
    """Gives "ha" or "acre" for a heading of a number of stems on that area, and else empty text."""
    found = _STEMS_PER_AREA.fullmatch(full_key(heading))
    if found:
        return "ha" if found["ha"] or found["short_ha"] else "acre"
    return stated_ground(bracketed(heading)) if is_named(heading, (*COUNT_NAMES, "n", "trees", "density")) else ""


def is_a_total(name: str) -> bool:
    """Whether a plot's or a species' name marks a row of sums or means."""
    return bool(_TOTAL.fullmatch(" ".join(words_of(name))))


def is_upper_storey(name: str) -> bool:
    return bool(_UPPER_STOREY.match(full_key(name)))


def is_lower_storey(heading: str) -> bool:
    """Whether a species' column says that it is of the understorey."""
    return any(map(_LOWER_STOREY.fullmatch, words_of(heading)))
