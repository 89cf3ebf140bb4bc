"""What a survey holds, in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ...formats.classes import CLASS_NAMES, GROUND
from ...text import listed
from .contents import Contents
from .coverage import Coverage
from .trial import Trial


def facts_of(contents: Contents, trial: Trial | None) -> dict[str, str]:
    """By subject."""
    facts = {
        "Format": _by_files(contents.formats, contents.files),
        "Origin": "a simulated forest" if contents.simulated_files else "",
        "CRS": _by_files(contents.systems, contents.files),
        "Units": _by_files(contents.units, contents.files),
        "Extent" if contents.clouds else "Extent of the waveforms' starts": "; ".join(
            f"{axis} {_span(contents, axis, '.1f' if contents.coverage.area else '.4f')}" for axis in "xyz"
        ),
        "Area with data": _area(contents.coverage),
        "Points": f"{contents.points:,}" if contents.points else "none; only waveforms",
        "Density": _density(contents),
        "Strips": _strips(contents),
        "Scan angle": _scan_angle(contents),
        "GPS time": f"{_span(contents, 'time', '.1f')} s" if contents.has_times else "none",
        "Wavelength": _by_files(contents.wavelengths, contents.files, " nm") or "not stated",
        "Scanner channels": _shares(contents.channels) if len(contents.channels) > 1 else "",
        **(_point_facts(contents) if contents.points else {}),
        "Ground": _ground(contents, trial),
        **_waveform_facts(contents),
    }
    return {subject: text for subject, text in facts.items() if text}


def trial_facts(trial: Trial) -> Iterator[str]:
    yield from trial.notes.facts
    patch = trial.patch
    if patch:
        yield f"For a trial, the trees among {patch.points:,} points were mapped."
        yield from patch.notes.facts
        if patch.tallest:
            yield f"The tallest is {patch.tallest:.1f} m high."


def _point_facts(contents: Contents) -> dict[str, str]:
    classes = (
        f"{count:,} in class {code}{f' ({CLASS_NAMES[code]})' if code in CLASS_NAMES else ''}"
        for code, count in sorted(contents.classes.items())
    )
    return {
        "Return numbers": _shares(contents.returns),
        "Classes": listed(list(classes), 20),
        "Intensity": _span(contents, "intensity", ",.0f") if contents.attributes["intensity"] else "none",
        "Attributes": _by_files(contents.attributes, contents.clouds, most=40) or "none",
        "Attributes that are all 0": _by_files(contents.blank_attributes, contents.clouds, most=40),
    }


def _waveform_facts(contents: Contents) -> dict[str, str]:
    if not contents.waveform_files:
        return {"Waveforms": "referred to, but missing or damaged" if contents.files_with_lost_waveforms else "none"}
    channels = f", on {len(contents.receivers)} receiver channels" if len(contents.receivers) > 1 else ""
    outgoing = contents.pulses_with_outgoing
    return {
        "Waveforms": f"{contents.pulses:,} pulses; segments of {_span(contents, 'samples', ',.0f')} samples, "
        f"{_span(contents, 'spacing', '.4g')} ns apart, of {_span(contents, 'bits', '.0f')} bits{channels}",
        "Clipped waveforms": f"{contents.clipped_pulses:,}" if contents.clipped_pulses else "",
        "Outgoing pulse": f"recorded for {outgoing:,} pulses" if outgoing else "not recorded",
        "Range": f"{_span(contents, 'range', ',.0f')} m" if "range" in contents.spans else "not in the file",
    }


def _ground(contents: Contents, trial: Trial | None) -> str:
    count = contents.classes[GROUND]
    parts = [f"class 2 has {count / contents.points:.1%} of the points" if count else "not classified"]
    if 0 < contents.files_with_ground < contents.files:
        parts[0] += f", in {contents.files_with_ground:,} of {contents.files:,} files"
    if contents.waveform_files:
        parts.append("after decomposition, the ground filter looks for it among the echoes")
    elif trial and trial.patch:
        where = "in the trial, " if trial.patch.points < contents.points else ""
        parts.append(f"{where}heights come from {' and '.join(source.value for source in trial.patch.ground)}")
    return "; ".join(parts)


def _density(contents: Contents) -> str:
    if not contents.coverage.area:
        return "unknown"
    counts = {"points": contents.points, "pulses" if contents.waveform_files else "first returns": contents.shots}
    densities = {what: contents.density(count) for what, count in counts.items() if count}
    return " and ".join(f"{value:,.{1 if value >= 1 else 2}f} {what}" for what, value in densities.items()) + " per m²"


def _strips(contents: Contents) -> str:
    strips = contents.strips
    if contents.files_with_mixed_sources and len(contents.sources) == 1:
        return f"{len(strips):,} by GPS time; point source ids change within a strip, and calibration takes each as one"
    if len(strips) == 1:
        return "1" if contents.has_times else "cannot be told apart"
    if len(contents.sources) == 1:
        return f"{len(strips):,}, told apart by pauses in GPS time"
    return f"{len(strips):,}, with the point source ids {listed(list(strips))}"


def _scan_angle(contents: Contents) -> str:
    widest = contents.spans.get("scan angle", (0, 0))[1]
    return f"{_span(contents, 'scan angle', '.0f')}° off nadir" if widest else ""


def _area(coverage: Coverage) -> str:
    area = coverage.area
    size = f"{area:,.0f} m²" if area < 10_000 else f"{area / 10_000:,.1f} ha"
    return f"{size}, counted in cells of {coverage.filled.cell:,.0f} m" if area else ""


def _span(contents: Contents, name: str, style: str) -> str:
    return " to ".join(dict.fromkeys(format(value, style) for value in contents.spans[name]))


def _shares(counts: Counter[int]) -> str:
    return "; ".join(f"{value}: {count:,}" for value, count in sorted(counts.items()))


def _by_files(counts: Counter[Any], files: int, unit: str = "", most: int = 10) -> str:
    """With the number of files, where not all share a value."""
    return listed(
        [
            f"{value}{unit}" + f" ({count:,} of {files:,} files)" * (count < files)
            for value, count in counts.most_common()
        ],
        most,
    )
