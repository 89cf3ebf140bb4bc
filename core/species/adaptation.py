"""What is done to a survey's features, so that they look to a model as those of its own flight did."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..features.subsets import follows_density
from ..notes import Notes
from .familiarity import KnownSurvey, of_like_height
from .flights import KnownFlight, for_gains, point_density, usual_density
from .scaling import Scaling

# Stands of one flight differ in density by less than this factor.
_OTHER_DENSITY = 1.8
# In standard deviations within a class.
_SHIFTED = 0.3


@dataclass(frozen=True)
class Adapted:
    """`scaling` allows for the `gains`. `density` is over the model's, and 0 if it is alike or unknown.

    The columns that are `set_aside` have followed the density, and count as usual for every tree. Centring them
    instead would turn a pure stand into the model's mix.
    """

    scaling: Scaling
    gains: Mapping[str, float] = field(default_factory=dict)
    density: float = 0.0
    set_aside: tuple[int, ...] = ()

    def deviations(self, values: np.ndarray) -> np.ndarray:
        deviations = self.scaling.deviations(values)
        deviations[:, self.set_aside] = 0
        return deviations

    def note(self, notes: Notes) -> None:
        for scale, gain in self.gains.items():
            notes.warn(
                f"Intensity{scale.replace('_', ' of ', 1)} is {gain:.2f} times that of the model's survey, allowing "
                "for the mix of species. This gain was corrected.",
                code="gain_corrected",
            )
        if self.density:
            cost = " Fewer points still cost accuracy." if self.density < 1 else ""
            notes.warn(
                f"The crowns have {self.density:.2f} times the density of points that the model learned from, so "
                f"{len(self.set_aside):,} features that follow the density are set aside.{cost}",
                code="other_point_density",
            )


def adapt(
    flight: KnownFlight,
    survey: KnownSurvey,
    scaling: Scaling,
    names: Sequence[str],
    shares: np.ndarray,
    values: np.ndarray,
    about: Mapping[str, np.ndarray],
) -> Adapted:
    """From the features' `values` for a sample of trees, and the columns `about` their heights and density."""
    alike = of_like_height(about.get("height"), survey.heights, len(values))
    own, values, set_aside = point_density(about), values[alike], np.empty(0, np.int64)
    density = usual_density(own[alike]) / flight.density if flight.density and own is not None else 0.0
    if density and max(density, 1 / density) >= _OTHER_DENSITY:
        # Another mix of species must not pass for a shift, or the most telling features would go first.
        shift = np.abs(survey.offsets(scaling, values, None)[0])
        set_aside = np.flatnonzero((shift > _SHIFTED) & np.array([*map(follows_density, names)]))
        values[:, set_aside] = scaling.centre[set_aside]
    else:
        density = 0.0
    found = flight.log_gains(scaling, values, shares)
    gains = {scale: float(np.exp(log_gain)) for scale, (log_gain, is_clear) in found.items() if is_clear}
    return Adapted(for_gains(scaling, names, gains, list(found)), gains, density, tuple(set_aside.tolist()))
