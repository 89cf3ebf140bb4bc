"""A survey's waveform files to the view of one place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import take_rows
from ...blas import one_blas_thread
from ...crs import Crs
from ...formats.cloud_sets import waveform_files
from ...formats.sources import open_waveforms, stated_crs
from ...monitor import LOG_ONLY, Monitor
from ...notes import Notes, note_crs
from ...terrain.heights import TerrainModel
from .nearby import decomposed_near, files_around, map_position, nothing_there, with_waveforms
from .place import Place
from .settings import PlotSettings
from .traces import Traces, join_traces, traces_of
from .waveform_view import WaveformView, compose_view

_MOST_SAMPLES = 3_000_000


@dataclass(frozen=True)
class WaveformPlot:
    """The counts are of all that lies in the place, even if the view holds a share. `files` are those read."""

    view: WaveformView
    crs: Crs
    files: Sequence[Path]
    pulse_count: int
    echo_count: int
    notes: Notes


class _Collection:
    """Keeps every pulse, or every second, fourth and so on once they would fill the memory."""

    def __init__(self, place: Place) -> None:
        self._place, self._parts = place, list[tuple[Traces, np.ndarray]]()
        self._beside = self.pulse_count = self.echo_count = 0
        self.step = 1

    def add(self, traces: Traces) -> None:
        inside = self._place.holds(traces.echoes.xyz)
        hits = np.bincount(traces.echoes.pulse[inside], minlength=len(traces)) > 0
        # Numbered apart, so that a small place in dense surroundings always keeps a pulse.
        number = np.where(hits, self.pulse_count + np.cumsum(hits), self._beside + np.cumsum(~hits)) - 1
        self.pulse_count, self._beside = self.pulse_count + int(hits.sum()), self._beside + int((~hits).sum())
        self.echo_count += int(inside.sum())
        # Only a pulse that hits the place can be plotted whole. The others just add their signal to the slice.
        needed = traces.samples.is_signal | hits[traces.samples.pulse]
        self._parts.append(self._thinned(replace(traces, samples=take_rows(traces.samples, needed)), number))
        while sum(len(part.samples.time) for part, _ in self._parts) > _MOST_SAMPLES:
            self.step *= 2
            self._parts = [self._thinned(*part) for part in self._parts]

    def joined(self) -> Traces:
        return join_traces([traces for traces, _ in self._parts])

    def _thinned(self, traces: Traces, number: np.ndarray) -> tuple[Traces, np.ndarray]:
        kept = number % self.step == 0
        return traces.only(kept), number[kept]


@one_blas_thread()
def view_waveforms(
    source: Path | str,
    place: Place,
    settings: PlotSettings = PlotSettings(),
    *,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    monitor: Monitor = LOG_ONLY,
) -> WaveformPlot:
    """Finds and decomposes the pulses around a place, in a waveform file, a folder or a virtual point cloud."""
    source, notes, every = Path(source), Notes(monitor), waveform_files(Path(source), monitor.info)
    crs, centre, reach = crs or stated_crs(every[0]), place.centre[None], place.reach
    note_crs(notes, crs)
    files = with_waveforms(source, files_around(every, crs, centre, reach, notes), notes)
    found, skipped = _Collection(place), Counter[str]()
    for number, path in enumerate(files):
        part = monitor.part(0.1, 1).step(number, len(files))
        batches = decomposed_near(open_waveforms(path, crs), centre, reach, settings.decomposition, skipped, part)
        for batch, scanner, echoes in batches:
            found.add(traces_of(batch, scanner, echoes, settings.noise_sigmas, number))
    area = f"the crown of {place.tree}" if place.rings else f"{place.radius:.3g} m of {place.tree or 'the point'}"
    area = f"within {area} at {map_position(place.centre, crs)}"
    if not found.pulse_count:
        raise nothing_there(source, every, crs, f"echo {area}", "check the place and its CRS, or raise RADIUS")
    notes.say(f"{found.pulse_count:,} pulses have {found.echo_count:,} echoes {area}.")
    if found.step > 1:
        notes.warn(
            f"There are too many pulses to hold, so one in {found.step} is shown. A smaller place shows more.",
            code="pulses_thinned",
        )
    for what, count in skipped.items():
        notes.warn(f"Skipped {count:,} {what}, in the files that were read.", code="pulses_skipped")
    view = compose_view(place, found.joined(), settings, terrain_model)
    return WaveformPlot(view, crs, files, found.pulse_count, found.echo_count, notes)
