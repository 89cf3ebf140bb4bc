"""How good a model is, and what its features are worth."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..features.catalogue import describe
from ..monitor import LOG_ONLY
from ..notes import Notes
from ..species.insights import Insights
from ..species.learners.sample import best_first
from ..species.training import Training
from .accuracy_section import accuracy_section
from .figures import embedded
from .page import section, subsection, table
from .training_figures import draw_boxes, draw_curve, draw_height_correlation, draw_reliability, shown_classes

_RANKED, _BOXED = 15, 6


def training_sections(training: Training) -> list[str]:
    validated = training.validated
    parts = [
        accuracy_section(training.accuracy, training.notes, "Accuracy on trees held out"),
        subsection(
            "Can the probabilities be trusted?",
            "Held-out trees by the probability of their mapped species. On the diagonal it is true.",
            embedded("Probability against accuracy", (4.6, 3.8), partial(draw_reliability, training=training)),
        ),
    ]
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
    return [*parts, _features_section(training, training.insights)] if training.insights else parts


def _features_section(training: Training, insights: Insights) -> str:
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
    return section(
        "What the features are worth",
        Notes(LOG_ONLY),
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
    )
