"""Compares each block of a survey with the training, since a part of it may be from another season or day."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..arrays import take_rows
from ..clusters import survey_blocks
from ..features.table import feature_matrix
from ..monitor import Monitor
from ..notes import Notes
from ..species.adaptation import Adapted
from ..species.neighbourhoods import StandEffects
from ..species.scaling import drawn_in
from ..text import listed
from .model import Model

_FEWEST_TREES = 10
# Haze changes mainly the blue bands. This share of the features must be off by so many deviations within a species.
_SHIFTED_SHARE, _SHIFT = 0.02, 1.8

Correction = tuple[np.ndarray, np.ndarray]
"""The rows of some trees, and their new probabilities."""


@dataclass(frozen=True)
class SurveyBlocks:
    """`effects` are those of the model's neighbourhoods, for all trees."""

    model: Model
    adapted: Adapted
    features: Mapping[str, np.ndarray]
    xy: np.ndarray
    effects: Mapping[int, StandEffects]

    def corrections(self, is_measured: np.ndarray, notes: Notes, monitor: Monitor) -> Iterator[Correction]:
        season = self.model.known_season
        if not season and self.model.blend.lidar_weights is None:
            return
        blocks = survey_blocks(np.where(is_measured[:, None], self.xy, np.nan))
        agreements, hazy = [], []
        for rows in blocks:
            monitor.check()
            scaled = self._scaled(rows)
            if season:
                agreements.append(season.agreement(scaled))
            without_haze = self._without_haze(rows, scaled)
            if without_haze is not None:
                hazy.append(rows)
                yield rows, without_haze
        if hazy:
            seen = f"The images are brighter, darker or hazier than those of the training over {self._described(hazy)}."
            notes.warn(f"{seen} Their offset was removed, and the trees are marked as unusual.", code="image_offset")
        if not season:
            return
        odd = list(compress(blocks, season.other_season(agreements)))
        for rows in odd:
            yield rows, season.adapted_probabilities(self._scaled(rows))
        if odd:
            notes.doubt(
                f"A part of the survey seems to be from another season: {self._described(odd)}. There the crowns' "
                "brightness does not suit their shapes, so species were predicted mainly from shape, and are less "
                "accurate. Those trees are marked as unusual.",
                "Add field plots in that part, or map it on its own.",
                code="block_differs",
                subject=self._place(odd[0]),
            )

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        return drawn_in(self.adapted.deviations(feature_matrix(self.features, self.model.features, rows)))

    def _without_haze(self, rows: np.ndarray, scaled: np.ndarray) -> np.ndarray | None:
        """None unless the block's spectra are far from what any mix of the species would give."""
        blend, known = self.model.blend, self.model.known_survey
        columns = blend.image_columns
        is_seen = scaled[:, columns].any(axis=1)
        if blend.lidar_weights is None or is_seen.sum() < _FEWEST_TREES:
            return None
        values = feature_matrix(self.features, self.model.features, rows[is_seen])
        offset = known.offsets(self.adapted.scaling, values, None)[0][columns]
        if np.quantile(np.abs(offset), 1 - _SHIFTED_SHARE) < _SHIFT:
            return None
        corrected = scaled.copy()
        corrected[np.ix_(is_seen, columns)] -= offset * known.spread[columns]
        effects = {place: take_rows(of_all, rows) for place, of_all in self.effects.items()}
        by_lidar = replace(blend, weights=blend.lidar_weights).probabilities(scaled, effects)
        # Haze also flattens the spectra, which no offset undoes, so the LiDAR gets an equal say.
        return (blend.probabilities(corrected, effects) + by_lidar) / 2

    def _described(self, blocks: list[np.ndarray]) -> str:
        places = listed([f"({self._place(rows)})" for rows in blocks], 6)
        return f"{sum(map(len, blocks)):,} trees around {places}"

    def _place(self, rows: np.ndarray) -> str:
        x, y = self.xy[rows].mean(axis=0)
        return f"{x:.0f}, {y:.0f}"
