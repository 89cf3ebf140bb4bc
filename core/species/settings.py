"""Settings of the classifiers."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from ..field.species_groups import Groups


class Classifier(IntEnum):
    BEST = 0
    GAUSSIAN_MIXTURE = 1
    NEAREST_NEIGHBOURS = 2
    NEAREST_CENTRE = 3
    ELASTIC_NET = 4
    QDA_BY_F_TEST = 5
    QDA_BY_GINI = 6
    RANDOM_FOREST = 7


CLASSIFIER_TITLES = (
    "Best available",
    "Gaussian mixture (Reitberger 2006)",
    "Nearest neighbours (Litkey 2007)",
    "Nearest centre (Litkey 2007)",
    "Elastic net with forward selection (Amiri 2019)",
    "QDA on features ranked by F-test (Korpela 2023)",
    "QDA on features ranked by Gini importance (Korpela 2023)",
    "Random forest (Korpela 2023)",
)


class Balance(IntEnum):
    """Whether all species are taken to be equally common. `AUTOMATIC` does so where the classifier's paper does."""

    AUTOMATIC = 0
    EQUAL = 1
    AS_SAMPLED = 2


@dataclass(frozen=True)
class TrainingSettings:
    classifier: Classifier = Classifier.BEST
    balance: Balance = Balance.AUTOMATIC
    folds: int = 5
    selected_features: int | None = None
    """How many the Gaussian mixture, the elastic net and QDA use. None is ten for QDA, and else found by validation."""
    neighbours: int | None = None
    """None for the number that validates best."""
    repeats: int = 20
    """Of QDA's subsampling, for each share of training trees."""
    groups: Groups = ()
    pool_below: int = 0
    """Classes with fewer trees become other conifer, other broadleaf or other."""
    inherited_groups: Groups = ()
    """Those of a model that is updated. They need not list any of the new codes."""

    @property
    def balanced(self) -> bool:
        if self.balance == Balance.AUTOMATIC:
            return self.classifier in (Classifier.ELASTIC_NET, Classifier.NEAREST_CENTRE)
        return self.balance == Balance.EQUAL


@dataclass(frozen=True)
class FuzzyRules:
    """The defaults are those of Hollaus et al. (2009), for calibrated leaf-off data near 1550 nm."""

    cross_section: tuple[float, float] = (0.0017, 0.0023)
    """In m²: beech up to the first, conifer from the second on."""
    d50: tuple[float, float] = (0.55, 0.65)
    width_deviation: float = 0.7
    """In ns: a conifer above it is a larch."""


class ClassifyMethod(IntEnum):
    BEST = 0
    CLUSTERING = 1
    FUZZY_RULES = 2


@dataclass(frozen=True)
class ClassifySettings:
    """For trees without a model. `features` are clustered in place of the crown's shape and intensity."""

    method: ClassifyMethod = ClassifyMethod.BEST
    clusters: int = 2
    features: tuple[str, ...] = ()
    rules: FuzzyRules = FuzzyRules()
    species_field: str = ""
    """The labels to which the rules' thresholds are fitted."""
    keep_shares: bool = False
    """Whether a model gives each species as many trees as its probabilities add up to."""


class ComparedClassifier(IntEnum):
    """Those of `Classifier` at one setting each, and then those that learn no or few numbers from the labels."""

    OWN = 0
    GAUSSIAN_MIXTURE = 1
    NEAREST_NEIGHBOUR = 2
    NEAREST_CENTRE = 3
    ELASTIC_NET = 4
    QDA_BY_F_TEST = 5
    QDA_BY_GINI = 6
    RANDOM_FOREST = 7
    CLUSTERING = 8
    FITTED_RULES = 9
    PUBLISHED_RULES = 10


COMPARED_TITLES = (
    "That of the set's paper, or else kernel regression",
    *CLASSIFIER_TITLES[1:],
    "Clustering, unsupervised (Reitberger 2006)",
    "Fuzzy rules with fitted thresholds (Hollaus 2009)",
    "Fuzzy rules with the paper's thresholds (Hollaus 2009)",
)


@dataclass(frozen=True)
class ComparisonSettings:
    feature_sets: str = ""
    """Presets and sets of one's own, as in "sources; crown shape = parab_*, radius_*"."""
    classifier: ComparedClassifier = ComparedClassifier.OWN
    folds: int = 5
    repeats: int = 5
    subsampling: bool | None = None
    """Korpela's validation, in place of folds. None chooses it for that paper's preset."""
    groups: Groups = ()
    pool_below: int = 0
