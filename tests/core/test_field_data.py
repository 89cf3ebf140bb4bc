"""One reader gives one kind of field data, from any table that a Python user has."""

import json
from dataclasses import replace

import numpy as np
import pytest
from builders import EAST, NORTH, UTM_33
from inventories import CENTRES, RADIUS, layered_forest

from fw_species.core import (
    FieldSettings,
    FileError,
    FwSpeciesError,
    Layout,
    MatchSettings,
    TreeTable,
    estimate_sizes,
    match_reference,
    read_field_data,
)
from fw_species.core.crs import as_crs

PLOT_HECTARES = np.pi * RADIUS**2 / 10_000


@pytest.fixture(scope="module")
def forest():
    return layered_forest()


def stem_table(forest, rows):
    """It can be read as a stem map or as a tally."""
    plot = forest.plot[rows]
    return {
        "plot": plot,
        "x": forest.xy[rows, 0],
        "y": forest.xy[rows, 1],
        "plot_x": CENTRES[plot, 0],
        "plot_y": CENTRES[plot, 1],
        "radius": np.full(len(rows), RADIUS),
        "species": np.char.add("kind ", (rows % 7).astype(str)),
        "dbh": forest.dbh[rows].round(1),
        "height": forest.height[rows].round(1),
    }


def stems_per_hectare(forest, table, layout):
    trees = forest.crowns.as_tree_table()
    field_data = read_field_data(table, settings=FieldSettings(layout))
    if layout == Layout.STEM_MAP:
        sizes = estimate_sizes(trees, matching=match_reference(trees, field_data, MatchSettings(max_shift=0)))
    else:
        sizes = estimate_sizes(trees, composition=field_data)
    assert sizes.supported
    (stock,) = sizes.model.stock
    return stock.measured[:, 0].sum() / stock.hectares.sum()


@pytest.mark.parametrize("layout", [Layout.STEM_MAP, Layout.PLOTS])
def test_years_and_weights_mean_the_same_in_a_stem_map_and_a_tally(forest, layout):
    rows = np.flatnonzero(forest.plot >= 0)
    true = len(rows) / len(CENTRES) / PLOT_HECTARES
    two_visits = stem_table(forest, np.r_[rows, rows]) | {"year": np.repeat([2015, 2025], len(rows))}
    assert stems_per_hectare(forest, two_visits, layout) == pytest.approx(true, rel=0.04)

    # Thin stems are counted on a quarter of the plot.
    is_thin = forest.dbh[rows] < 14
    is_central = np.linalg.norm(forest.xy[rows] - CENTRES[forest.plot[rows]], axis=1) < RADIUS / 2
    counted = ~is_thin | is_central
    weight = np.where(is_thin, 4, 1)[counted] / PLOT_HECTARES
    concentric = stem_table(forest, rows[counted]) | {"expansion_factor": weight}
    assert stems_per_hectare(forest, concentric, layout) == pytest.approx(weight.sum() / len(CENTRES), rel=0.02)


@pytest.mark.parametrize("layout", [Layout.STEM_MAP, Layout.PLOTS])
def test_weights_that_do_not_suit_the_plots_leave_the_sizes_and_their_model_unsupported(forest, layout):
    rows = np.flatnonzero(forest.plot >= 0)
    table = stem_table(forest, rows) | {"expansion_factor": np.full(len(rows), 10 / PLOT_HECTARES)}
    trees = forest.crowns.as_tree_table()
    field_data = read_field_data(table, settings=FieldSettings(layout))
    matching = match_reference(trees, field_data, MatchSettings(max_shift=0)) if layout == Layout.STEM_MAP else None
    sizes = estimate_sizes(trees, matching=matching, composition=None if matching else field_data)
    assert "expansion_factors" in [finding.code for finding in sizes.findings if finding.is_grave]
    assert not estimate_sizes(trees, model=sizes.model).supported


def test_a_path_and_a_dict_give_the_same_plots_and_stems(tmp_path):
    (tmp_path / "tally.csv").write_text(
        "plot;plot_x;plot_y;radius;species;dbh (mm)\n" + "A;10;0;10;fir;300\n" * 3 + "B;90;0;20;oak;455\n" * 2
    )
    columns = {"plot": list("AAABB"), "plot_x": [10] * 3 + [90] * 2, "plot_y": [0] * 5, "radius": [10] * 3 + [20] * 2}
    columns |= {"species": ["fir"] * 3 + ["oak"] * 2, "dbh (mm)": np.array([300] * 3 + [455] * 2)}
    for table, first_row in ((tmp_path / "tally.csv", 2), (columns, 1)):
        field_data = read_field_data(table)
        assert field_data.plots.name.tolist() == ["A", "B"] and field_data.stems.row[0] == first_row
        assert field_data.plots.hectares == pytest.approx([0.01 * np.pi, 0.04 * np.pi])
        assert field_data.stems.dbh == pytest.approx([30] * 3 + [45.5] * 2)
        assert field_data.stems_represented == pytest.approx(np.ones(5)) and np.isnan(field_data.stems.xy).all()


@pytest.fixture
def in_degrees(tmp_path):
    stems = [
        {"type": "Feature", "properties": {"species": "fir"}, "geometry": {"type": "Point", "coordinates": [x, 48.7]}}
        for x in (15.0, 15.001)
    ]
    (tmp_path / "stems.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": stems}))
    return tmp_path / "stems.geojson"


def test_two_systems_are_refused_unless_a_projection_is_handed_in(in_degrees):
    with pytest.raises(FileError, match=r"stems.geojson is in EPSG:4326, but the trees are in EPSG:32633; reproject"):
        read_field_data(in_degrees, 32633)

    def projection(xy, source, target):
        assert (source.epsg_code, target.epsg_code) == (4326, 32633)
        return (xy - [15, 48.7]) * 73_000 + [EAST, NORTH]

    assert read_field_data(in_degrees, 32633, projection=projection).stems.xy[:, 0] == pytest.approx([EAST, EAST + 73])


def test_a_crs_is_a_code_or_wkt_or_an_object_and_knows_its_unit():
    class Foreign:
        def to_wkt(self):
            return UTM_33

    assert all(as_crs(given).is_same_as(as_crs(32633)) for given in ("epsg:32633", UTM_33, Foreign()))
    assert as_crs("EPSG:2927").horizontal_unit == pytest.approx(1200 / 3937) and as_crs(2154).horizontal_unit == 1
    with pytest.raises(FwSpeciesError, match="not a CRS that can be read"):
        as_crs("Lambert")


def test_the_types_check_their_invariants():
    field_data = read_field_data({"x": [0, 9], "y": [0, 9], "species": ["fir", "oak"]})
    with pytest.raises(FwSpeciesError, match="have 1 to 2 rows"):
        replace(field_data.stems, dbh=np.ones(1))
    with pytest.raises(FwSpeciesError, match="negative number"):
        replace(field_data.stems, count=-np.ones(2))
    with pytest.raises(FileError, match="plot that it does not list"):
        replace(field_data, stems=replace(field_data.stems, plot=np.array([0, 1])))
    with pytest.raises(FwSpeciesError, match="2 trees, but height has 3 rows"):
        TreeTable(np.zeros((2, 2)), np.ones(3))


def test_overlapping_plots_share_their_crowns_and_keep_their_stems_per_hectare(forest, monitor):
    rows = np.flatnonzero(forest.plot >= 0)
    large = stem_table(forest, rows)
    is_central = np.linalg.norm(forest.xy[rows] - CENTRES[forest.plot[rows]] - [3, 0], axis=1) < 10
    small = stem_table(forest, rows[is_central])
    small |= {"plot": small["plot"] + 100, "plot_x": small["plot_x"] + 3, "radius": np.full(is_central.sum(), 10)}
    both = read_field_data(
        {name: np.r_[large[name], small[name]] for name in large}, settings=FieldSettings(Layout.PLOTS)
    )
    trees = forest.crowns.as_tree_table()
    alone = estimate_sizes(trees, composition=read_field_data(large, settings=FieldSettings(Layout.PLOTS)))
    sizes = estimate_sizes(trees, composition=both, monitor=monitor)
    assert "plots_overlap" in monitor.codes and sizes.stems.sum() == pytest.approx(alone.stems.sum(), rel=0.03)
    assert sizes.model.stock[0].hectares.sum() == pytest.approx(len(CENTRES) * PLOT_HECTARES, rel=0.03)
