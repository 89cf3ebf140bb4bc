"""The classifyspecies algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsField

from ..core.errors import FwSpeciesError
from ..core.features.catalogue import describe
from ..core.maps.tree_fields import NewFields
from ..core.species.settings import ClassifyMethod, ClassifySettings, FuzzyRules
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.training_options import add_features, add_species_choice, feature_entries, keeps_shares
from .support.reading.tables import InputTable, open_table
from .support.run import Run
from .support.writing.reports import write_report
from .support.writing.table_limits import add_feature_choice, features_fit
from .support.writing.table_outputs import own_fields, write_extended

if TYPE_CHECKING:
    from ..core.model.model import Model

METHODS = (
    "The model if one is given, else the best estimate",
    "Clustering (Reitberger 2006)",
    "Fuzzy rules (Hollaus 2009)",
)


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

    def declare(self) -> None:
        rules = FuzzyRules()
        self.add_table("INPUT", "Tree features")
        self.add_model_input("From Train classifier.")
        self.add_choice("METHOD", "Method", METHODS, ClassifySettings.method)
        add_species_choice(self)
        self.add_number("CLUSTERS", "Clustering: number of groups", ClassifySettings.clusters, (2, 50))
        add_features(self, "For clustering only, in place of the crown's shape and intensity.", advanced=True)
        for name, label, default in (
            ("BEECH_CROSS_SECTION", "beech up to this cross-section (m²)", rules.cross_section[0]),
            ("CONIFER_CROSS_SECTION", "conifer from this cross-section (m²)", rules.cross_section[1]),
            ("BEECH_D50", "beech up to this d50", rules.d50[0]),
            ("CONIFER_D50", "conifer from this d50", rules.d50[1]),
            ("LARCH_WIDTH_SD", "larch above this deviation of echo width (ns)", rules.width_deviation),
        ):
            self.add_number(name, f"Fuzzy rules: {label}", default, (0, 100))
        hint = "The thresholds are then fitted to the trees that have one, and tested by cross-validation."
        self.add_field("SPECIES_FIELD", "Fuzzy rules: species in the field", "INPUT", hint, advanced=True)
        add_feature_choice(self)
        self.add_layer_output("OUTPUT", "Trees", compat.ANY_TABLE)
        self.add_report()
        self.add_counts(
            TREE_COUNT="Trees", UNCLASSIFIED_COUNT="Trees without a species", UNUSUAL_COUNT="Trees marked as unusual"
        )
        self.add_verdict("Whether the trees passed all checks, and the data suit the method or model")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.maps.classifying import classify_table
        from ..core.model.model_file import load_model
        from ..core.reports.rule_plots import rules_section
        from ..core.reports.sections import species_section

        table = open_table(run, "INPUT")
        settings = _settings(run)
        if run.is_set("MODEL") and settings.method != ClassifyMethod.BEST:
            method = METHODS[settings.method]
            raise FwSpeciesError(f"{method} would not use the model; remove it, or choose the first method.")
        if settings.species_field and settings.method != ClassifyMethod.FUZZY_RULES:
            raise FwSpeciesError("Only the fuzzy rules use SPECIES_FIELD; choose them, or run Train classifier.")
        model = load_model(run.input_path("MODEL")) if run.is_set("MODEL") else None
        species, fields = classify_table(table, model, settings, run.monitor.part(0, 0.7))
        run.notes.inherit(fields.findings)
        write_extended(run, table, _kept_fields(run, table, fields, model), fields.columns)
        write_report(run, "Tree species", table.title, lambda: [species_section(species), rules_section(species)])
        run.results.update(
            TREE_COUNT=len(species.probabilities),
            UNCLASSIFIED_COUNT=int(np.sum(species.names == "")),
            UNUSUAL_COUNT=int(species.unusual.sum()),
        )


def _settings(run: Run) -> ClassifySettings:
    rules = FuzzyRules(
        (run.number("BEECH_CROSS_SECTION"), run.number("CONIFER_CROSS_SECTION")),
        (run.number("BEECH_D50"), run.number("CONIFER_D50")),
        run.number("LARCH_WIDTH_SD"),
    )
    method = ClassifyMethod(run.value("Enum", "METHOD"))
    return ClassifySettings(
        method,
        run.value("Int", "CLUSTERS"),
        feature_entries(run),
        rules,
        run.string("SPECIES_FIELD"),
        keeps_shares(run),
    )


def _kept_fields(run: Run, table: InputTable, fields: NewFields, model: Model | None) -> dict[int, QgsField]:
    kept = own_fields(table, fields.columns, fields.replaced)
    label = table.find("species")
    if label in kept and label is not None and table.names[label].lower() == "species":
        if table.find("ref_species") is None:
            kept[label].setName("ref_species")
        run.monitor.info(f"The input's own species are kept in {kept[label].name()}.")
    of_the_model = set(model.features if model else ())
    features = {place for place in kept if describe(table.names[place]) or table.names[place] in of_the_model}
    if features_fit(run, len(features), len(kept) - len(features) + len(fields.columns)):
        return kept
    return {place: field for place, field in kept.items() if place not in features or field.name() == "height"}
