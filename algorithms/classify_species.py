"""The classifyspecies algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import FileError, FwSpeciesError
from ..core.features.catalogue import describe
from ..core.notes import Notes
from ..core.species.settings import FuzzyRules
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.feature_choice import add_features, chosen_features, feature_places, read_features
from .support.reading.crown_rules import read_crown_rules
from .support.reading.earlier_map import earlier_result
from .support.reading.positions import read_positions
from .support.reading.tables import Table, open_table
from .support.reading.tree_sizes import earlier_sizes, read_crown_areas
from .support.run import Run
from .support.writing.reports import write_report
from .support.writing.table_limits import add_feature_choice, features_fit
from .support.writing.table_outputs import own_fields, write_extended
from .support.writing.tree_columns import species_columns

if TYPE_CHECKING:
    from ..core.model.model import Model
    from ..core.species.estimates import Species

METHODS = (
    "The model if one is given, else the best estimate",
    "Clustering (Reitberger 2006)",
    "Fuzzy rules (Hollaus 2009)",
)
_BEST, _FUZZY = 0, 2


class ClassifySpecies(Algorithm):
    """Gives each tree a species and its probability, by a trained model or without field data.

    With a model from Train classifier, another flight's gain is corrected, trees unlike any in the training are marked
    as unusual, and the run warns if the whole survey differs. A model that learned diameters adds the trees' sizes.

    Without one, a rule on the crowns' shapes calls trees conifer or broadleaf, refined by the survey's own brightness.
    The paper's clustering uses the width of the top, the bluntness of the crown and mean intensity; more than two
    groups are numbered. The fuzzy rules tell beech, spruce and larch apart in calibrated leaf-off data. All such labels
    are estimates, so heed the warning that the data do not support them.

    The input is a layer or table from Compute features. Its fields are kept; known species move to ref_species.
    """

    TITLE, GROUP = "7 Classify species", STEPS

    def initAlgorithm(self, configuration: object = None) -> None:
        rules = FuzzyRules()
        self.add_table("INPUT", "Tree features")
        self.add_model_input("From Train classifier.")
        self.add_choice("METHOD", "Method", METHODS, _BEST)
        self.add_number("CLUSTERS", "Clustering: number of groups", 2, (2, 50))
        add_features(self, "For clustering only, in place of the crown's shape and intensity.", advanced=True)
        for name, label, default in (
            ("BEECH_CROSS_SECTION", "beech up to this cross-section (m²)", rules.cross_section[0]),
            ("CONIFER_CROSS_SECTION", "conifer from this cross-section (m²)", rules.cross_section[1]),
            ("BEECH_D50", "beech up to this d50", rules.d50[0]),
            ("CONIFER_D50", "conifer from this d50", rules.d50[1]),
            ("LARCH_WIDTH_SD", "larch above this deviation of echo width (ns)", rules.width_deviation),
        ):
            self.add_number(name, f"Fuzzy rules: {label}", default, (0, 100))
        add_feature_choice(self)
        self.add_layer_output("OUTPUT", "Trees", compat.ANY_TABLE)
        self.add_report()
        self.add_counts(
            TREE_COUNT="Trees", UNCLASSIFIED_COUNT="Trees without a species", UNUSUAL_COUNT="Trees marked as unusual"
        )
        self.add_verdict("Whether the data suit the method or model")

    def execute(self, run: Run) -> None:
        from ..core.model.model_file import load_model

        table, method = open_table(run, "INPUT"), run.value("Enum", "METHOD")
        if run.is_set("MODEL") and method != _BEST:
            raise FwSpeciesError(f"{METHODS[method]} would not use the model; remove it, or choose the first method.")
        model = load_model(run.input_path("MODEL")) if run.is_set("MODEL") else None
        try:
            if model:
                species = _by_model(run, table, model)
            else:
                species = _by_rules(run, table) if method == _FUZZY else _without_field_data(run, table)
        except FwSpeciesError as error:
            raise table.blamed_for(error) from None
        sizes, earlier = _size_columns(run, table, model, species), earlier_result(table)
        added = species_columns(species) | sizes
        kept = own_fields(table, added, earlier + (earlier_sizes(run, table) if sizes else []))
        if earlier:
            run.monitor.info("The input's earlier species and probabilities are replaced in the output.")
        elif (label := table.find("species")) is not None and table.names[label].lower() == "species":
            if table.find("ref_species") is None:
                kept[label].setName("ref_species")
            run.monitor.info(f"The input's own species are kept in {kept[label].name()}.")
        used = set(model.features if model else ())
        features = [place for place in kept if describe(name := table.names[place]) or name in used]
        if not features_fit(run, len(features), len(kept) - len(features) + len(added)):
            kept = {place: field for place, field in kept.items() if place not in features or field.name() == "height"}
        write_extended(run, table, kept, added)
        report = run.output_path("REPORT")
        if report:
            from ..core.reports.sections import species_section

            write_report(run, "Tree species", table.title, lambda: [species_section(species)])
        run.results.update(
            TREE_COUNT=len(species.probabilities),
            UNCLASSIFIED_COUNT=int(np.sum(species.names == "")),
            UNUSUAL_COUNT=int(species.unusual.sum()),
            SUPPORTED=species.supported,
        )


def _by_model(run: Run, table: Table, model: Model) -> Species:
    from ..core.model.model import apply_model
    from ..core.species.flights import DENSITY_COLUMNS

    model.check_features(feature_places(table, model.features), table.name)
    features = read_features(table, [*model.features, *DENSITY_COLUMNS], run.monitor.part(0, 0.4))
    return apply_model(model, features, run.monitor.part(0.4, 0.7), crown_rules=read_crown_rules(table))


def _by_rules(run: Run, table: Table) -> Species:
    from ..core.species.fuzzy import FEATURES, apply_fuzzy_rules

    features = read_features(table, FEATURES, run.monitor.part(0, 0.5))
    waves = {name.rpartition("_")[2] for name in table.names if name.startswith("pulses_") and describe(name)}
    if waves and all(wave.isdigit() and abs(int(wave) - 1550) > 100 for wave in waves):
        run.monitor.warn(f"The features are of {' and '.join(sorted(waves))} nm, which the paper's rules are not for.")
    rules = FuzzyRules(
        (run.number("BEECH_CROSS_SECTION"), run.number("CONIFER_CROSS_SECTION")),
        (run.number("BEECH_D50"), run.number("CONIFER_D50")),
        run.number("LARCH_WIDTH_SD"),
    )
    return apply_fuzzy_rules(features, Notes(run.monitor), rules)


def _without_field_data(run: Run, table: Table) -> Species:
    from ..core.species.clustering import NEEDED_FEATURES, USED_COLUMNS, cluster_by_features, cluster_species
    from ..core.species.leaf_types import BRIGHTNESS, estimate_kinds, shipped_rule

    chosen, rule = chosen_features(run, table), shipped_rule().features
    if not chosen and run.value("Enum", "METHOD") == _BEST and run.value("Int", "CLUSTERS") == 2:
        if len(feature_places(table, rule)) == len(rule):
            features = read_features(table, [*rule, *BRIGHTNESS, "points"], run.monitor.part(0, 0.5))
            return estimate_kinds(features, Notes(run.monitor))
        run.monitor.info("The table lacks the further and the canopy features, so it is clustered. They do better.")
    features = read_features(table, chosen or USED_COLUMNS, run.monitor.part(0, 0.5))
    if not chosen and (missing := [name for name in NEEDED_FEATURES if name not in features]):
        remedy = "choose a table from Compute features with the Reitberger group, or the features to cluster by"
        raise FileError(table.name, f"lacks the features {', '.join(missing)}", remedy)
    cluster = cluster_by_features if chosen else cluster_species
    return cluster(features, Notes(run.monitor), run.value("Int", "CLUSTERS"))


def _size_columns(run: Run, table: Table, model: Model | None, species: Species) -> dict[str, np.ndarray]:
    """Empty unless the model has learned sizes. A table's own sizes keep their names."""
    from ..core.inventory.covariates import Crowns
    from ..core.inventory.sizes import SIZE_FIELDS, estimate_sizes

    if not (model and model.sizes):
        return {}
    positions, height = read_positions(table), table.find("height")
    has_field_sizes = table.find(*SIZE_FIELDS) is not None and "size_basis" not in table.names
    if positions is None or height is None or has_field_sizes:
        run.monitor.info("The table has sizes of its own, or no heights and positions, so the model adds none.")
        return {}
    crs, size = positions.metric_crs(), len(positions.top)
    top, area = positions.in_metres(run, positions.top, crs), read_crown_areas(run, table, crs, size)
    crowns = Crowns(top, table.tree_heights(height, size), area)
    return estimate_sizes(crowns, species.names, model=model.sizes, monitor=run.monitor.part(0.7, 0.7)).columns
