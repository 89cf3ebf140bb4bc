"""The assessaccuracy algorithm."""

from __future__ import annotations

import numpy as np

from ..core.errors import FileError
from ..core.notes import Notes
from ..core.tables.labels import clean_labels, clean_species
from ..core.text import listed
from ..core.validation.accuracy import assess_accuracy
from .support.algorithm import TOOLS, Algorithm
from .support.parameters.field_options import add_unknown_species
from .support.parameters.options import typed_values
from .support.parameters.training_options import add_accuracy, note_accuracy
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.reports import write_report

_MANY_FOREIGN = 0.1


class AssessAccuracy(Algorithm):
    """Compares two columns of labels: the true species and the mapped one.

    The report has the confusion matrix, and the overall, per-class and class-averaged accuracy and kappa with their
    95 % intervals. Letter case and stray spaces in names do not count, and a tree of unknown species is left out.

    To test a map, run Match field stems on it and assess the result. A tree that trained the map's model counts
    with its held-out species. For another program's map, use only trees that did not train it.
    """

    TITLE, GROUP = "Assess accuracy", TOOLS

    def declare(self) -> None:
        self.add_table("INPUT", "Trees")
        self.add_field("REFERENCE_FIELD", "True species", "INPUT", "By default ref_species.")
        self.add_field("PREDICTED_FIELD", "Mapped species", "INPUT", "By default species.")
        self.add_field(
            "GROUP_FIELD", "Plot", "INPUT", "With five plots or more, the intervals allow for their differences."
        )
        self.add_field("COUNT_FIELD", "Trees in each row", "INPUT", "For a table of tallies.", advanced=True)
        add_unknown_species(self)
        self.add_report()
        add_accuracy(self)
        self.add_counts(TREE_COUNT="Trees compared")
        self.add_findings()

    def execute(self, run: Run) -> None:
        table, notes = open_table(run, "INPUT"), Notes(run.monitor)
        fields = [
            table.require(run.value("String", parameter) or usual)
            for parameter, usual in (("REFERENCE_FIELD", "ref_species"), ("PREDICTED_FIELD", "species"))
        ]
        if fields[0] == fields[1]:
            raise FileError(table.name, "is given one field for both the true and the mapped species", "choose two")
        true, mapped = map(table.texts, fields)
        if table.names[fields[1]] == "species" and (place := table.find("held_out")) is not None:
            held_out = clean_labels(table.texts(place))
            mapped = np.where(held_out == "", mapped, held_out)
            seen = np.count_nonzero(held_out != "")
            if seen:
                notes.say(f"{seen:,} trees trained the model, so their species in held_out counts instead.")
        unknown = typed_values(run, "UNKNOWN_SPECIES")
        true, mapped = clean_species(np.concatenate([true, mapped]), notes.say, unknown).reshape(2, -1)
        plot, tally = table.choose(run.string("GROUP_FIELD")), table.choose(run.string("COUNT_FIELD"))
        counts = np.ones(len(true)) if tally is None else np.nan_to_num(table.numbers([tally])[0])
        if (counts != np.clip(counts.round(), 0, 1e9)).any():
            raise FileError(table.name, "has counts that are not whole numbers of trees", "choose another count field")
        rows = (true != "") & (mapped != "")
        for lacking, kind in ((true == "", "true"), ((true != "") & (mapped == ""), "mapped")):
            if lacking.any():
                notes.warn(
                    f"{counts[lacking].sum():,.0f} trees have no {kind} species, and are left out.",
                    code="trees_without_species",
                )
        plots = None if plot is None else clean_labels(table.texts(plot))[rows]
        with table.named_in_errors():
            accuracy = assess_accuracy(true[rows], mapped[rows], plots, counts[rows].astype(np.int64))
        notes.say(accuracy.summary)
        if not set(true[rows]) & set(mapped[rows]):
            notes.warn(
                f"The two fields share no name, so all trees count as wrong: {listed(accuracy.classes)}.",
                code="names_differ",
            )
        elif np.mean(foreign := ~np.isin(mapped[rows], true[rows])) > _MANY_FOREIGN:
            notes.warn(
                f"{foreign.mean():.0%} of the trees are mapped as names that no true species has, and count as wrong: "
                f"{listed(sorted(set(mapped[rows][foreign])))}. If those are joined classes, join the true ones too.",
                code="names_differ",
            )
        report = run.output_path("REPORT")
        if report:
            from ..core.reports.accuracy_section import accuracy_section

            subject = f"{table.title}: {table.names[fields[1]]} against {table.names[fields[0]]}"
            write_report(run, "Accuracy of species", subject, lambda: [accuracy_section(accuracy, notes)])
        note_accuracy(run, accuracy)
        run.results["TREE_COUNT"] = int(accuracy.confusion.sum())
