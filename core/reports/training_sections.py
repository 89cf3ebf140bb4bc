"""How good a model is, and what its features are worth."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..features.catalogue import describe
from ..features.subsets import needs_waveforms
from ..field.plot_figures import summary_of
from ..field.species_groups import Groups
from ..species.learners.sample import best_first
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.groupings import HOLDS_FROM, Grouping, finest_that_holds
from ..training.insights import Insights
from .accuracy_section import accuracy_section
from .figures import embedded
from .page import folded, paragraph, section, subsection, table
from .shares_section import shares_subsection
from .training_figures import (
    draw_boxes,
    draw_correlation_matrix,
    draw_curve,
    draw_height_correlation,
    draw_reliability,
    draw_share_reliability,
    shown_classes,
)

_RANKED, _BOXED, _CORRELATED = 15, 6, 24


def training_sections(training: Training | SoftTraining) -> list[str]:
    """How well it did, and then the method's details, which are folded away."""
    details = training_details(training) if isinstance(training, Training) else [_reliability(training)]
    field_data = training.field_data if isinstance(training, SoftTraining) else None
    return [paragraph(summary_of(field_data)) if field_data else "", *validation_sections(training), *details]


def validation_sections(training: Training | SoftTraining) -> list[str]:
    accuracy, notes = training.accuracy, training.notes
    return [
        accuracy_section(accuracy, notes, "Accuracy on trees held out") if accuracy else section("Validation", notes),
        _groupings_subsection(training.groupings, training.model.groups) if len(training.groupings) > 1 else "",
        shares_subsection(training.shares) if training.shares else "",
    ]


def _groupings_subsection(groupings: list[Grouping], groups: Groups) -> str:
    proposed = finest_that_holds(groupings)
    rows = (
        [one.title, str(len(one.groups)), *(f"{share:.0%}" for share in (one.accuracy, one.majority, one.weakest))]
        for one in groupings
    )
    parts = [table(["Classes", "Number", "Accuracy", "The commonest alone", "The weakest class"], rows)]
    if proposed is None:
        parts.append(paragraph("None of these holds."))
    elif proposed is not groupings[0]:
        parts.append(paragraph("The finest that holds is this one. To map it, give this table as SPECIES_GROUPS."))
        parts.append(table(["code", "class"], proposed.as_table(groups), words=True))
    explanation = (
        f"The held-out probabilities, added up. A class holds if {HOLDS_FROM:.0%} of its trees are found, and as many "
        "of those mapped as it are right. Weak classes are joined in hindsight, so that row is a little too good."
    )
    return subsection("Coarser classes", explanation, *parts)


def _reliability(training: Training | SoftTraining) -> str:
    if training.accuracy:
        explanation = "Trees in cross-validation, by the probability of their mapped species."
        draw = partial(draw_reliability, training=training)
    elif training.shares:
        explanation = "Each species in each plot, in cross-validation. No field stems test single trees."
        draw = partial(draw_share_reliability, shares=training.shares)
    else:
        return ""
    diagram = embedded("Reliability diagram", (4.6, 3.8), draw)
    return subsection(
        "Can the probabilities be trusted?", f"{explanation} True probabilities lie on the diagonal.", diagram
    )


def training_details(training: Training) -> list[str]:
    validated = training.validated
    parts = [_reliability(training)]
    if len(validated.member_accuracy) > 1:
        rows = (
            [name, f"{accuracy:.1%}", f"{validated.member_share.get(name, 0):.0%}"]
            for name, accuracy in validated.member_accuracy.items()
        )
        explanation = "Each alone on the held-out trees. The weights follow from how well their probabilities fit."
        parts.append(
            subsection("The classifiers tried", explanation, table(["Classifier", "Accuracy", "Weight"], rows))
        )
    if training.subsampling:
        rows = (
            [f"{share:.0%}", f"{found.mean():.1%}", "{:.1%} to {:.1%}".format(*np.quantile(found, [0.05, 0.95]))]
            for share, found in training.subsampling.items()
        )
        explanation = "Random plots or blocks train and rank the features, and the others test."
        header = ["Share that trains", "Mean accuracy", "Nine repeats in ten"]
        parts.append(subsection("Repeated subsampling", explanation, table(header, rows)))
    worth = (
        [folded("What the features are worth", *_feature_parts(training, training.insights))]
        if training.insights
        else []
    )
    return [folded("The classifiers and their probabilities", *parts), *worth]


def _feature_parts(training: Training, insights: Insights) -> list[str]:
    names, by_f = training.examples.features, best_first(insights.f_values)
    gini_rank = np.argsort(best_first(insights.gini)) + 1
    ranked = [names.index(name) for name in training.selected] or by_f[:_RANKED].tolist()
    rows = (
        [
            f"{names[column]}: {feature.label}" if (feature := describe(names[column])) else names[column],
            f"{insights.f_values[column]:,.1f}",
            f"{insights.gini[column]:.3f}",
            str(gini_rank[column]),
        ]
        for column in ranked
    )
    order = "The model's features, in the order of their selection." if training.selected else "The best by F-test."
    own_curve = bool(training.selected) and len(training.validated.curve) > 1
    curve, classes = training.validated.curve if own_curve else insights.curve, len(shown_classes(training))
    subsets = ([name, f"{size:,}", f"{accuracy:.1%}"] for (name, size), accuracy in insights.subsets.items())
    boxes = partial(draw_boxes, training=training, columns=ranked[:_BOXED])
    correlation = partial(draw_height_correlation, training=training, columns=ranked[:10])
    related = _related_columns(names, by_f)
    matrix = partial(draw_correlation_matrix, training=training, columns=related)
    return [
        subsection("Ranking", order, table(["Feature", "F", "Gini importance", "Rank by Gini"], rows)),
        subsection(
            "Selection curve",
            f"Held-out accuracy of {'the classifier' if own_curve else 'a logistic regression on the best by F-test'}, "
            "with the features chosen inside each fold. Its highest point is picked in hindsight, and so too high.",
            embedded("Accuracy by number of features", (6.5, 3), partial(draw_curve, curve=curve)),
        ),
        subsection(
            "By feature group and wavelength",
            "Held-out accuracy of one logistic regression on each set, so that the sets can be compared.",
            table(["Features", "Number", "Accuracy"], subsets),
        ),
        subsection(
            "By species",
            "Median, quartiles, and the 5th and 95th percentile.",
            embedded(
                "The best features by species", (9, (0.9 + 0.28 * classes) * -(-len(ranked[:_BOXED]) // 3)), boxes
            ),
        ),
        subsection(
            "Correlation with tree height",
            "Within each species. A feature that follows height may fail in a younger or older forest.",
            embedded("Correlation with height", (3.2 + 0.7 * classes, 1.5 + 0.3 * len(ranked[:10])), correlation)
            if training.height is not None
            else "<p>The table has no field height.</p>",
        ),
        subsection(
            "Correlation between features",
            "Pearson's, over all training trees, as in Korpela et al. (2023). Features that go together say the same.",
            embedded("Correlation between features", (3 + 0.22 * len(related), 2 + 0.22 * len(related)), matrix),
        ),
    ]


def _related_columns(names: tuple[str, ...], by_f: np.ndarray) -> list[int]:
    """The means of the waveforms, which the paper shows, or else the best few of each family of features."""
    of_waveforms = [column for column, name in enumerate(names) if name.startswith("m_") and needs_waveforms([name])]
    if of_waveforms:
        return of_waveforms[:_CORRELATED]
    families = np.array([names[column].partition("_")[0] for column in by_f])
    best = [column for rank, column in enumerate(by_f.tolist()) if np.sum(families[:rank] == families[rank]) < 3]
    return sorted(best[:_CORRELATED])
