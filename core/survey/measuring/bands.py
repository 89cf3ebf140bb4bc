"""Which wavelengths the sensors and their scanner channels make up."""

from __future__ import annotations

from collections.abc import Sequence

from ...errors import FileError, FwSpeciesError
from ...features.catalogue import Band, Need
from .open_sensor import CHANNELS, OpenSensor

_SHORTEST_WAVELENGTH, _LONGEST_WAVELENGTH = 200, 9999


def find_bands(sensors: Sequence[OpenSensor], channels: Sequence[int], wavelengths: Sequence[int]) -> tuple[Band, ...]:
    """One for each sensor, and one for each wavelength among the first cloud's scanner `channels`.

    The first band is always the whole first sensor, so that its features mean the same whatever else is given.
    """
    odd = [value for value in wavelengths if not _SHORTEST_WAVELENGTH <= value <= _LONGEST_WAVELENGTH]
    if odd:
        raise FwSpeciesError(f"{odd[0]} is no wavelength of a laser scanner; give each in nanometres, such as 1064.")
    first, *further = sensors
    if 0 < len(wavelengths) < len(sensors):
        problem = f"and the other inputs are {len(sensors)} sensors, more than the wavelengths that are given"
        raise FileError(first.path, problem, "give one for each")
    given = list(wavelengths or [sensor.wavelength for sensor in sensors])
    own, others = given[: len(given) - len(further)], given[len(given) - len(further) :]
    by_label = _channels_by_label(first, channels, own)
    if len(by_label) > 1:
        bands = [Band("", "", first.sources, first.has - {Need.WAVEFORMS})]
        bands += [Band(label, f"_{label}", sources, first.has) for label, sources in by_label.items()]
    else:
        bands = [Band(str(own[0] or "s1"), "", first.sources, first.has)]
    for number, (sensor, value) in enumerate(zip(further, others), 2):
        label = str(value) if value and str(value) not in [band.label for band in bands] else f"{value or ''}s{number}"
        bands.append(Band(label, f"_{label}", sensor.sources, sensor.has))
    return tuple(bands)


def _channels_by_label(sensor: OpenSensor, channels: Sequence[int], given: Sequence[int]) -> dict[str, tuple[int, ...]]:
    if len(given) == 1:
        return {} if given[0] else {f"ch{channel}": (channel,) for channel in channels}
    # Some scanners count their channels from 1.
    lowest = int(len(given) in channels and 0 not in channels)
    if max(channels, default=0) >= lowest + len(given) or len(given) > CHANNELS:
        problem = f"has {len(channels)} scanner channels, but {len(given)} wavelengths are given for it"
        raise FileError(sensor.path, problem, "give one for each channel from the first on, or one for all")
    return {
        str(wanted): tuple(channel for channel, value in enumerate(given, lowest) if value == wanted)
        for wanted in given
    }
