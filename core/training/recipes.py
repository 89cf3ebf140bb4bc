"""The learners behind each classifier. Where there are several, validation weighs them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from operator import attrgetter

from ..species.learners.distances import nearest_centre, nearest_neighbours
from ..species.learners.forest import gini_importance, random_forest
from ..species.learners.gaussians import mixtures, quadratic
from ..species.learners.logistic import forward_selected
from ..species.learners.sample import Learner
from ..species.learners.spectral import shrunken_discriminants
from ..species.learners.weighted import weighted_kernel, weighted_linear
from ..species.settings import Classifier, TrainingSettings
from ..species.sources import LIDAR, feature_sources, is_image, on_columns

FEATURE_COUNTS = (1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25, 30)
_KORPELAS_COUNT = 10
_NEIGHBOURS = (1, 3, 5, 9, 15)
_STEADY_GAMMAS = (0.25,)


def learners_for(settings: TrainingSettings, names: Sequence[str]) -> dict[str, dict[str, Learner]]:
    """By source, and then by a name that is theirs alone. The papers' classifiers take all features as one source."""
    if settings.classifier != Classifier.BEST:
        return {LIDAR: _recipe(settings, len(names))}
    learners: dict[str, dict[str, Learner]] = {}
    for source, columns in feature_sources(names).items():
        if source == LIDAR:
            own = _recipe(settings, len(columns))
        elif is_image(source):
            own = {f"discriminant analysis of {source}": shrunken_discriminants}
        else:
            own = {f"kernel regression on {source}": partial(weighted_kernel, gammas=_STEADY_GAMMAS)}
        learners[source] = {name: partial(on_columns, learn, columns) for name, learn in own.items()}
    return learners


def _recipe(settings: TrainingSettings, features: int) -> dict[str, Learner]:
    def counts(usual: Sequence[int]) -> list[int]:
        wanted = [settings.selected_features] if settings.selected_features else usual
        return sorted({min(count, features) for count in wanted})

    by_f_test = partial(quadratic, counts=counts([_KORPELAS_COUNT]), merit=attrgetter("f_values"))
    recipes: dict[Classifier, dict[str, Learner]] = {
        Classifier.BEST: {
            "kernel regression": weighted_kernel,
            "ridge regression": weighted_linear,
            "elastic net": partial(forward_selected, counts=counts((3, 6, 12))),
            "QDA": by_f_test,
            "random forest": partial(random_forest, size=125, share=1 / 3),
        },
        Classifier.GAUSSIAN_MIXTURE: {"Gaussian mixture": partial(mixtures, counts=counts(FEATURE_COUNTS[:8]))},
        Classifier.NEAREST_NEIGHBOURS: {
            "nearest neighbours": partial(
                nearest_neighbours, counts=[settings.neighbours] if settings.neighbours else _NEIGHBOURS
            )
        },
        Classifier.NEAREST_CENTRE: {"nearest centre": nearest_centre},
        Classifier.ELASTIC_NET: {"elastic net": partial(forward_selected, counts=counts(FEATURE_COUNTS))},
        Classifier.QDA_BY_F_TEST: {"QDA": by_f_test},
        Classifier.QDA_BY_GINI: {"QDA": partial(by_f_test, merit=gini_importance)},
        Classifier.RANDOM_FOREST: {"random forest": partial(random_forest, size=300)},
    }
    return recipes[settings.classifier]
