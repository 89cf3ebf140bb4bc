"""The figure of a place: from above, from the side, a slice of its samples, and single waveforms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...arrays import take_rows
from ...reports.colours import PALETTE
from ...reports.figures import literal
from ...waveforms.gaussians import FWHM_PER_SIGMA
from .settings import SURROUNDINGS
from .waveform_view import Example, WaveformView

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREEN, _RED = PALETTE[0], PALETTE[1], PALETTE[2], PALETTE[5]
_GREY, _BROWN = "#b4b4b4", "#7a4a1e"
_PART_COLOURS = {"crown": "#dcf0e0", "understorey": "#fbf5dc", "ground": "#ecdcd0"}
_COLUMNS = 6
_WIDTH, _VIEW_HEIGHT, _ROW_HEIGHT = 12.0, 5.4, 3.9
_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


def figure_size(view: WaveformView) -> tuple[float, float]:
    return _WIDTH, _VIEW_HEIGHT + _ROW_HEIGHT * _rows(view)


def draw_waveform_view(figure: Figure, view: WaveformView, title: str) -> None:
    grid = figure.add_gridspec(2, 1, height_ratios=[_VIEW_HEIGHT, _ROW_HEIGHT * _rows(view)])
    above, side, cut = grid[0].subgridspec(1, 3).subplots()
    shown = np.isin(view.traces.echoes.pulse, [example.pulse for example in view.examples])
    z = view.traces.echoes.xyz[~view.stray, 2]
    own = view.traces.echoes.xyz[shown | (view.hits[view.traces.echoes.pulse] & ~view.stray), 2]
    ground = view.terrain.at(*view.place.centre[:, None])[0]
    _draw_from_above(above, view)
    reach = max(view.place.radius + SURROUNDINGS, 0.28 * np.ptp(z))
    _draw_from_side(side, view, reach)
    _draw_slice(figure, cut, view)
    for axes in (side, cut):
        _finish_side_view(axes, view, reach, (min(z.min(), ground) - 1.5, max(z.max(), ground) + 2.5))
    panels = grid[1].subgridspec(_rows(view), _COLUMNS).subplots(sharex=True, sharey=True, squeeze=False)
    for number, (axes, example) in enumerate(zip(panels.flat, view.examples), 1):
        _draw_waveform(axes, view, example, number)
    for axes in panels.flat[len(view.examples) :]:
        axes.set_axis_off()
    for axes in panels[:, 0]:
        axes.set(ylim=(min(own.min(), ground) - 2.5, max(own.max(), ground) + 2.5), ylabel="Elevation (m)")
    _add_legend(panels.flat[: len(view.examples)], panels[-1, 0])
    figure.suptitle(literal(title, 120))


def _rows(view: WaveformView) -> int:
    return -(-len(view.examples) // _COLUMNS)


def _dot_area(count: int) -> float:
    return float(np.clip(9000 / max(count, 1), 1.5, 12))


def _draw_from_above(axes: Axes, view: WaveformView) -> None:
    place, echoes = view.place, view.traces.echoes
    xyz = echoes.xyz[~view.stray]
    xyz = xyz[np.argsort(xyz[:, 2])]
    axes.scatter(*(xyz[:, :2] - place.centre).T, 2 * _dot_area(len(xyz)), xyz[:, 2], linewidths=0, rasterized=True)
    for ring in place.outline():
        axes.plot(*(ring - place.centre).T, color=_RED)
    reach, turn = place.radius + SURROUNDINGS, np.radians(view.azimuth)
    right, ahead = np.array([np.cos(turn), -np.sin(turn)]), np.array([np.sin(turn), np.cos(turn)])
    for edge in (-view.slice_width / 2, view.slice_width / 2):
        axes.plot(*(edge * ahead + np.outer([-2 * reach, 2 * reach], right)).T, "k--", linewidth=0.7)
    own = (echoes.xyz[echoes.pulse == example.pulse] for example in view.examples)
    _number_marks(axes, np.array([xyz[place.holds(xyz)][0, :2] for xyz in own]) - place.centre, reach)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect=1, xlabel="Metres east", ylabel="Metres north")
    axes.set_title("From above; the higher, the lighter", fontsize=10)


def _draw_from_side(axes: Axes, view: WaveformView, reach: float) -> None:
    echoes = view.traces.echoes
    right, hit = view.seen_from_side(echoes.xyz)[0], view.hits[echoes.pulse]
    for rows, colour in ((~hit, _GREY), (hit, _GREEN)):
        axes.scatter(right[rows], echoes.xyz[rows, 2], _dot_area(len(hit)), colour, linewidths=0, rasterized=True)
    firsts = []
    for example in view.examples:
        rows = echoes.pulse == example.pulse
        axes.plot(right[rows], echoes.xyz[rows, 2], "o-", color="k", linewidth=0.7, markersize=2.5)
        firsts.append((right[rows][0], echoes.xyz[rows, 2][0]))
    _number_marks(axes, np.array(firsts), reach)
    what = "tree" if view.place.tree else "circle"
    axes.set_title(f"Echoes; green if the pulse hits the {what}", fontsize=10)
    axes.set_ylabel("Elevation (m)")


def _draw_slice(figure: Figure, axes: Axes, view: WaveformView) -> None:
    from matplotlib.colors import PowerNorm

    xyz, amplitude = view.slice_samples()
    axes.set_title(f"Samples in the dashed slice, {view.slice_width:g} m wide", fontsize=10)
    if not len(xyz):
        axes.text(0.5, 0.5, "No sample above the noise", ha="center", transform=axes.transAxes)
        return
    order = np.argsort(amplitude)
    dots = axes.scatter(
        view.seen_from_side(xyz)[0][order],
        xyz[order, 2],
        _dot_area(len(xyz) // 3),
        amplitude[order],
        cmap="magma_r",
        # Foliage returns a small share of what the ground does.
        norm=PowerNorm(0.6, 0, np.quantile(amplitude, 0.995)),
        linewidths=0,
        rasterized=True,
    )
    figure.colorbar(dots, ax=axes, shrink=0.6, label="Amplitude (counts)")


def _finish_side_view(axes: Axes, view: WaveformView, reach: float, elevations: tuple[float, float]) -> None:
    right, turn = np.linspace(-1, 1, 60) * (view.place.radius + SURROUNDINGS), np.radians(view.azimuth)
    x, y = view.place.centre[:, None] + np.outer([np.cos(turn), -np.sin(turn)], right)
    axes.plot(right, view.terrain.at(x, y), color=_BROWN, linewidth=1)
    towards = _COMPASS[round(view.azimuth / 45) % 8]
    label = f"Metres right, looking {towards} ({view.azimuth:g}\N{DEGREE SIGN})"
    axes.set(xlim=(-reach, reach), ylim=elevations, aspect=1, xlabel=label)


def _draw_waveform(axes: Axes, view: WaveformView, example: Example, number: int) -> None:
    traces = view.traces
    samples = take_rows(traces.samples, traces.samples.pulse == example.pulse)
    echoes = take_rows(traces.echoes, traces.echoes.pulse == example.pulse)
    for name, (high, low) in example.parts.items():
        axes.axhspan(low, high, color=_PART_COLOURS[name], linewidth=0, label=name.capitalize())
    for stretch in np.split(np.arange(len(samples.time)), np.flatnonzero(samples.starts_stretch)[1:]):
        time = samples.time[stretch]
        fine = np.linspace(time[0], time[-1], 5 * len(time))
        lag = (fine - echoes.time[:, None]) / (echoes.width[:, None] / FWHM_PER_SIGMA)
        bells, z = echoes.amplitude[:, None] * np.exp(-0.5 * lag**2), traces.beams.at(example.pulse, fine)[:, 2]
        for bell, near in zip(bells, np.abs(lag) < 3.5):
            axes.fill_betweenx(z[near], bell[near], color=_ORANGE, alpha=0.45, linewidth=0, label="Fitted echo")
        axes.plot(bells.sum(axis=0), z, color=_RED, linewidth=1, label="Sum of the echoes")
        z = traces.beams.at(example.pulse, time)[:, 2]
        axes.plot(samples.amplitude[stretch], z, ".-", color=_BLUE, linewidth=0.5, markersize=2.5, label="Samples")
    count = "1 echo" if len(echoes.time) == 1 else f"{len(echoes.time)} echoes"
    reason = example.reason.replace(", ", ",\n") or f"{example.distance:.1f} m from the centre"
    axes.set_title(f"{number}: {reason}", fontsize=9)
    axes.text(0.96, 0.985, count, ha="right", va="top", fontsize=8, transform=axes.transAxes)
    axes.set_xlabel("Amplitude (counts)", fontsize=9)
    axes.tick_params(labelbottom=True)


def _add_legend(panels: np.ndarray, last_row: Axes) -> None:
    entries = {label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels())}
    legend = last_row.figure.legend(entries.values(), entries, loc="lower center", ncol=len(entries), frameon=False)
    legend.set_in_layout(False)
    # Older matplotlib makes no room for a figure's legend, but does for blank lines in a label.
    last_row.set_xlabel(last_row.get_xlabel() + "\n\n\n ")


def _number_marks(axes: Axes, marks: np.ndarray, reach: float) -> None:
    """Each number goes to the nearest free spot, upwards by preference, with a line to its mark."""
    gap, turn = 0.16 * reach, np.radians([0, 45, -45, 90, -90, 135, -135, 180])
    steps = np.concatenate([ring * gap * np.c_[np.sin(turn), np.cos(turn)] for ring in (1, 2, 3, 4)])
    box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5, "alpha": 0.85}
    line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
    taken = marks
    axes.plot(*marks.T, "k.", markersize=4)
    for number, mark in enumerate(marks, 1):
        free = np.linalg.norm((mark + steps)[:, None] - taken, axis=2).min(axis=1) > 0.9 * gap
        taken = np.r_[taken, [mark + steps[free.argmax()]]]
        label = axes.annotate(
            str(number), mark, taken[-1], ha="center", va="center", fontsize=7, bbox=box, arrowprops=line
        )
        label.set_in_layout(False)
