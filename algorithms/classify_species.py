"""The classifyspecies algorithm."""

from __future__ import annotations

import numpy as np
from qgis.core import QgsFields, QgsProcessingOutputBoolean, QgsProcessingParameterFeatureSource

from ..core.errors import FileError
from ..core.notes import Notes
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.layers import all_features, as_number, fields_for, rows_of, write_rows
from .support.run import Run
from .support.table_limits import check_fields_fit
from .support.tree_columns import species_columns

_USABLE_TABLE = (
    "choose a table from Compute features with the Reitberger group, "
    "and save a CSV as UTF-8 with the field names in its first line"
)


class ClassifySpecies(Algorithm):
    """Estimates for each tree whether it is a conifer or a broadleaf, without field data.

    Trees are clustered into two groups by the width of their top, the bluntness of their crown and their mean
    intensity (Reitberger et al. 2006). The group with the narrower tops is called conifer.

    The labels are estimates. Two groups are always made, so heed the warning that the data do not support them: it
    means that the stand may be of one kind. The probability tells how clearly a tree belongs to its cluster, not how
    often the name is right.

    The input is any layer or table from Compute features that has the Reitberger group. All its fields are kept.
    """

    TITLE, GROUP = "5 Classify species", STEPS

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add(QgsProcessingParameterFeatureSource("INPUT", "Tree features", [compat.ANY_TABLE]))
        self.add_choice("METHOD", "Method", ("Best available", "Unsupervised: conifer or broadleaf"), 0)
        self.add_layer_output("OUTPUT", "Trees", compat.ANY_TABLE)
        self.add_report()
        self.add_counts(TREE_COUNT="Trees", UNCLASSIFIED_COUNT="Trees without a species")
        self.addOutput(QgsProcessingOutputBoolean("GROUPS_SUPPORTED", "Whether the data support the groups"))

    def execute(self, run: Run) -> None:
        from ..core.species.clustering import NEEDED_FEATURES, USED_COLUMNS, cluster_species

        source = run.value("Source", "INPUT")
        if source is None:
            raise FileError(run.input_path(), "is not a table that QGIS can open", _USABLE_TABLE)
        position = {field.name().strip().lower(): index for index, field in enumerate(source.fields())}
        if missing := [name for name in NEEDED_FEATURES if name not in position]:
            raise FileError(source.sourceName(), f"lacks the features {', '.join(missing)}", _USABLE_TABLE)
        used = [name for name in USED_COLUMNS if name in position]
        values = np.array(
            [
                [as_number(tree[position[name]]) for name in used]
                for tree in all_features(source, run.monitor.part(0, 0.4))
            ]
        )
        species = cluster_species(dict(zip(used, values.reshape(-1, len(used)).T)), Notes(run.monitor))

        added, fields = species_columns(species), QgsFields()
        kept = [index for index, field in enumerate(source.fields()) if field.name().lower() not in added]
        if len(kept) < len(source.fields()):
            run.monitor.warn(
                f"The input's own {', '.join(name for name in added if name in position)} are replaced in the output."
            )
        for field in (*(source.fields().at(index) for index in kept), *fields_for(added)):
            fields.append(field)
        trees = zip(all_features(source, run.monitor.part(0.5, 0.95)), rows_of(added))
        rows = ((tree.geometry(), [*map(tree.attributes().__getitem__, kept), *more]) for tree, more in trees)
        check_fields_fit(run, "OUTPUT", len(fields))
        write_rows(run, "OUTPUT", source.wkbType(), source.sourceCrs(), fields, rows)
        if report := run.output_path("REPORT"):
            from ..core.reports.page import write_page
            from ..core.reports.sections import species_section

            write_page(report, "Tree species", source.sourceName(), [species_section(species)])
        run.results.update(
            TREE_COUNT=len(values),
            UNCLASSIFIED_COUNT=int(np.sum(species.names == "")),
            GROUPS_SUPPORTED=species.two_groups,
        )
