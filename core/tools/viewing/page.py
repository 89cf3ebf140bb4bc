"""Writes the plot of a place as a page with its echoes in a table, or as a picture alone."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...blas import one_blas_thread
from ...errors import FileError
from ...files import staged
from ...reports.figures import embedded
from ...reports.page import bullets, section, subsection, table, write_page
from .figure import draw_waveform_view, figure_size
from .nearby import map_position
from .waveform_plot import WaveformPlot

_PAGES, _PICTURES = (".html", ".htm"), (".png", ".pdf", ".svg")
_HEADINGS = ("Waveform", "GPS time", "Echo", "Elevation (m)", "Above ground (m)", "Amplitude", "Width (ns)")
_EXPLANATION = (
    "Amplitudes are the digitiser's counts above its floor, uncalibrated. Where the samples run on behind an echo "
    "and the sum does not, that is the scanner's own tail or ringing. The brown line is the ground."
)


def check_plot_output(path: Path) -> None:
    if path.suffix.lower() not in _PAGES + _PICTURES:
        raise FileError(path, "is not a name for a figure", "end it in .html, .png, .pdf or .svg")


@one_blas_thread()
def write_plot(path: Path, plot: WaveformPlot, subject: str) -> None:
    check_plot_output(path)
    from matplotlib.figure import Figure

    view = plot.view
    title = (
        f"Waveforms {f'of {view.place.tree} ' * bool(view.place.tree)}at {map_position(view.place.centre, plot.crs)}"
    )
    if path.suffix.lower() in _PAGES:
        picture = embedded(title, figure_size(view), lambda figure: draw_waveform_view(figure, view, ""))
        echoes = subsection("Fitted echoes", _EXPLANATION, table(_HEADINGS, _echo_rows(plot)), bullets(_origins(plot)))
        write_page(path, title, subject, [picture, section("Pulses", plot.notes, echoes)])
        return
    figure = Figure(figure_size(view), dpi=130, constrained_layout=True)
    draw_waveform_view(figure, view, f"{title} in {subject}")
    with staged(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, format=path.suffix[1:].lower())


def _echo_rows(plot: WaveformPlot) -> Iterator[list[str]]:
    beams, echoes = plot.view.traces.beams, plot.view.traces.echoes
    height = echoes.xyz[:, 2] - plot.view.terrain.at(echoes.xyz[:, 0], echoes.xyz[:, 1])
    # Adding zero takes the sign off a rounded -0.0.
    height = height.round(1) + 0.0
    for number, example in enumerate(plot.view.examples, 1):
        time = f"{beams.gps_time[example.pulse]:.6f}"
        for rank, row in enumerate(np.flatnonzero(echoes.pulse == example.pulse), 1):
            values = f"{echoes.xyz[row, 2]:.2f} {height[row]:.1f} {echoes.amplitude[row]:.1f} {echoes.width[row]:.1f}"
            pulse = [str(number), time] if rank == 1 else ["", ""]
            yield [*pulse, str(rank), *values.split()]


def _origins(plot: WaveformPlot) -> list[str]:
    """Names of files are too long for a column."""
    numbers: dict[str, list[str]] = {}
    for number, example in enumerate(plot.view.examples, 1):
        file = plot.files[plot.view.traces.beams.file[example.pulse]]
        numbers.setdefault(file.name, []).append(str(number))
    return [f"From {name}: waveform{'s' * (len(own) > 1)} {', '.join(own)}." for name, own in numbers.items()]
