"""The attributes of raw waveforms: on constructed pulses, and on real ones against a plain per-pulse reference."""

from collections import defaultdict
from itertools import groupby

import laspy
import numpy as np
import pytest
from builders import (
    RIEGL_FOREST,
    SIGMA,
    STEP,
    TOP,
    real,
    render,
    write_pulsewaves,
    write_trees,
    write_waveform_las,
)

from fw_species.core.blas import one_blas_thread
from fw_species.core.errors import FileError
from fw_species.core.features.catalogue import PULSE_ATTRIBUTES
from fw_species.core.features.ground_cells import ground_cells, ground_from
from fw_species.core.features.raw_signal import noise_threshold
from fw_species.core.features.settings import CrownBase, FeatureGroup, FeatureSettings
from fw_species.core.formats.sources import open_waveforms
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.features import compute_features
from fw_species.core.survey.segment import segment_crowns
from fw_species.core.survey.sensors import Sensor
from fw_species.core.survey.tiling.waveforms import SAMPLES_TO_LEARN_FROM
from fw_species.core.waveforms.decompose import receiver_of
from fw_species.core.waveforms.learning import learn_scanner

GROUND = 105.0
AREA = SIGMA * np.sqrt(2 * np.pi)
SETTINGS = FeatureSettings(groups=(FeatureGroup.KORPELA2023, FeatureGroup.LITKEY2007), wavelengths=(1550,))


def waves_with(heights, amplitudes):
    """2,000 pulses, 0.5 m apart, that all meet the same layers."""
    times = np.tile(np.rint((TOP - GROUND - np.array(heights)) / STEP), (2000, 1))
    return render(times, np.tile(amplitudes, (2000, 1)), length=200, noise=0.5)


def cylinders(path, **attributes):
    """Trees 20 m tall and 2.1 m in radius; the pulses miss the second."""
    angle = np.arange(600) * 2.4
    tree = np.r_[[[0, 0, 20]], np.c_[2.1 * np.cos(angle), 2.1 * np.sin(angle), np.linspace(19.99, 5, 600)]]
    xyz = np.r_[tree + np.array([10, 5, 0]), tree + np.array([10, 60, 0])]
    return write_trees(path, xyz, np.repeat([1, 2], 601), GROUND, **attributes)


def first_tree(table, label="1550"):
    return {name.removesuffix(f"_{label}"): values[0] for name, values in table.columns.items()}


def test_constructed_waveforms(tmp_path, monitor):
    waves = write_waveform_las(tmp_path / "w.las", waves_with([19, 17.95, 14, 6, 0], [60, 100, 40, 30, 80]))
    table = compute_features(cylinders(tmp_path / "a.las"), SETTINGS, waveforms=waves, monitor=monitor).table
    got = first_tree(table)
    energies = {"m_eCROWN": 200 * AREA, "m_eNEAS": 160 * AREA, "m_eUNDER": 30 * AREA, "m_eGND": 80 * AREA}
    expected = energies | {"m_nCROWN": 3, "m_nNEAS": 2, "m_pA": 100, "m_FWHM": 4.65, "m_pDist": 16.5 * STEP}
    assert {name: got[name] for name in expected} == pytest.approx(expected, rel=0.025)
    assert got["m_lNEAS"] == pytest.approx(18, abs=1.1) and got["m_EQ50"] == pytest.approx(0.6, abs=0.04)
    distance = np.hypot(*np.mgrid[-5:5:0.5, -5:5:0.5]).ravel()
    distance = distance[distance <= 2.3]
    relative = np.minimum(distance / 2.1, 1)
    names = ("pulses", "m_pADist", "s_pADist", "m_pARelDist", "m_MinRelDist", "m_SZA", "multipeak", "trunk")
    assert [got[name] for name in names] == pytest.approx(
        [len(distance), distance.mean(), distance.std(ddof=1), relative.mean(), relative.mean(), 0, 1, 0], abs=0.002
    )
    missed = {name: values[1] for name, values in table.columns.items() if name.endswith("_1550")}
    assert missed.pop("pulses_1550") == 0 and len(missed) == 32 and np.isnan(list(missed.values())).all()
    assert "1 trees have under 5" in monitor.log and "uncalibrated" in monitor.log


def test_trunk_echoes_and_the_estimated_crown_base(tmp_path):
    waves = write_waveform_las(tmp_path / "w.las", waves_with([19, 8], [60, 90]))
    cloud = cylinders(tmp_path / "a.las")
    got = first_tree(compute_features(cloud, SETTINGS, waveforms=waves).table)
    assert (got["trunk"] * got["pulses"], got["multipeak"], got["m_eGND"]) == pytest.approx((9, 0, 0))
    assert np.isnan(got["m_pDist"]) and got["m_eCROWN"] == pytest.approx(60 * AREA, rel=0.02)
    longer = first_tree(
        compute_features(cloud, FeatureSettings(crown_base=CrownBase.ESTIMATED), waveforms=waves).table, "s1"
    )
    assert (longer["m_eCROWN_cb"], longer["m_eUNDER_cb"]) == pytest.approx((150 * AREA, 0), rel=0.02)


def test_amplitudes_get_the_clouds_calibration_or_else_the_range(tmp_path):
    waves = waves_with([19], [100])
    source = write_pulsewaves(tmp_path / "w.pls", render(np.full((2000, 1), 12), 90, length=24), {0: waves})
    distance = 3000 * STEP + 6
    got = first_tree(compute_features(cylinders(tmp_path / "a.las"), SETTINGS, waveforms=source).table)
    assert got["m_pA"] == pytest.approx(100 * (distance / 1000) ** 2 * np.exp(0.0001956 * (distance - 1000)), rel=0.01)
    time = np.linspace(400, 1601, 1202)
    gains = {"gps_time": time, "echo_energy": np.float32(500), "cal_intensity": np.float32(time / 2)}
    got = first_tree(compute_features(cylinders(tmp_path / "a.las", **gains), SETTINGS, waveforms=source).table)
    # The pulses around the trunk are those around second 1,021.
    assert (got["m_pA"], got["m_FWHM"]) == pytest.approx((102.1, 4.55), rel=0.01)


def test_echoes_of_other_gps_times_calibrate_nothing(tmp_path, monitor):
    waves = write_waveform_las(tmp_path / "w.las", waves_with([19], [100]))
    gains = {"gps_time": 1e6 + np.arange(1202), "echo_energy": np.float32(500), "cal_intensity": np.float32(1)}
    got = first_tree(
        compute_features(cylinders(tmp_path / "a.las", **gains), SETTINGS, waveforms=waves, monitor=monitor).table
    )
    assert np.isnan(got["m_pA"]) and got["m_nCROWN"] == 1 and "pulses_skipped" in monitor.codes


def test_a_recording_that_ends_above_the_ground_says_nothing_of_it(tmp_path):
    waves = write_waveform_las(tmp_path / "w.las", waves_with([19, 0], [100, 80])[:, :120].copy())
    got = first_tree(compute_features(cylinders(tmp_path / "a.las"), SETTINGS, waveforms=waves).table)
    assert np.isnan([got["m_eGND"], got["m_eUNDER"]]).all() and got["m_eCROWN"] == pytest.approx(100 * AREA, rel=0.02)


def test_second_sensor_may_have_waveforms_alone(tmp_path):
    first, second = (write_waveform_las(tmp_path / f"{peak}.las", waves_with([19], [peak])) for peak in (50, 120))
    settings = FeatureSettings(wavelengths=(1550, 1064))
    cloud = cylinders(tmp_path / "a.las")
    got = compute_features(cloud, settings, waveforms=first, further_sensors=[Sensor(waveforms=second)]).table.columns
    assert (got["m_pA_1550"][0], got["m_pA_1064"][0]) == pytest.approx(
        (50, 120), rel=0.01
    ) and "int_mean_1064" not in got


def test_ground_follows_a_slope():
    xyz = np.random.default_rng(0).uniform(0, 30, (20_000, 3))
    ground = ground_from(ground_cells(xyz, xyz[:, 2] - 0.5 * xyz[:, 0], xyz[:, :2].min(axis=0)))
    assert ground(xyz[:500, :2]) == pytest.approx(0.5 * xyz[:500, 0], abs=0.35)


def test_waveforms_of_another_place_are_refused(tmp_path, simulated):
    with pytest.raises(FileError, match=r"waves\.las has no pulse that hits a crown"):
        compute_features(cylinders(tmp_path / "a.las"), waveforms=simulated[0])


def pulses_one_by_one(path, monitor):
    """Each pulse's origin, direction, range and recordings."""
    file = open_waveforms(path)
    with one_blas_thread():
        scanner = learn_scanner(file.sample(SAMPLES_TO_LEARN_FROM, monitor))
    for batch in file.batches(10**8, monitor):
        recordings = defaultdict(list)
        for group in batch.returning:
            receiver = receiver_of(group, scanner.returning)
            for pulse, start, length, samples in zip(group.pulse, group.start, group.length, group.samples):
                recordings[pulse].append((start, samples[:length].astype(float), group.spacing, receiver))
        for pulse in sorted(recordings):
            yield (
                batch.pulses.origin[pulse],
                batch.pulses.direction[pulse],
                batch.pulses.origin_range[pulse],
                recordings[pulse],
            )


def samples_of(recordings):
    """Rows of time, amplitude, whether it exceeds the noise, and whether it is a peak; zeros part the recordings."""
    kept, rows = [], []
    for start, samples, spacing, receiver in sorted(recordings, key=lambda item: -item[1].sum()):
        end = start + len(samples) * spacing
        if any(min(end, b) - max(start, a) > min(end - start, b - a) / 2 for a, b in kept):
            continue
        kept.append((start, end))
        padded = np.r_[receiver.floor, samples, receiver.floor]
        smooth = np.r_[-np.inf, np.convolve(padded, [0.25, 0.5, 0.25], "valid"), -np.inf]
        signal = smooth > receiver.floor + noise_threshold(receiver)
        peak = signal & (smooth > np.roll(smooth, 1)) & (smooth >= np.roll(smooth, -1))
        rows.append(np.c_[start + (np.arange(len(padded)) - 1) * spacing, padded - receiver.floor, signal, peak])
    return np.concatenate(sorted(rows, key=lambda part: part[0, 0])), spacing


def passage(samples, spacing, origin, direction, top, height, a, b, c, ground, window):
    """Table 2 for one pulse and one tree, or None."""

    def place(time):
        x, y, z = (origin - top + np.multiply.outer(time, direction)).T
        radius = c * height * (np.clip(-z, 0, 0.4 * height) / height) ** b + a
        distance = np.hypot(x, y)
        inside = (distance <= radius + 0.2) & (z <= 0.5) & (-z <= 0.4 * height)
        return inside, distance, np.minimum(distance / np.maximum(radius, 1e-3), 1)

    time, amplitude, signal, peak = samples.T
    hits = np.flatnonzero((peak > 0) & place(time)[0])
    if not len(hits):
        return None
    beam = time[hits[0]] + np.arange(-400, 400) * spacing
    inside, _, relative = place(beam)
    at_ground = (top[2] - height - origin[2]) / direction[2]
    for _ in range(2):
        at_ground = (ground(origin[:2] + at_ground * direction[:2]) - origin[2]) / direction[2]
    margin = window / STEP
    end = max(min(beam[inside][-1] + margin / 2, at_ground - margin), time[hits[0]] + spacing / 2)
    crown = (time >= beam[inside][0] - margin / 2) & (time < end)
    energy = np.maximum(amplitude, 0) * signal * spacing
    runs = (list(rows) for _, rows in groupby(range(len(time)), signal.__getitem__))
    neas = next(rows for rows in runs if hits[0] in rows)
    best, width = neas[np.argmax(amplitude[neas])], 0
    for side in (-1, 1):
        row = best
        while amplitude[row + side] > amplitude[best] / 2:
            row += side
        width += abs(row - best) + (amplitude[row] - amplitude[best] / 2) / (amplitude[row] - amplitude[row + side])
    so_far, peaks = np.r_[0, np.cumsum(energy[neas])], time[crown & (peak > 0)]
    return {
        "eCROWN": energy[crown].sum(),
        "eNEAS": so_far[-1],
        "eUNDER": energy[(time >= end) & (time < at_ground - margin)].sum(),
        "eGND": energy[(time >= end) & (np.abs(time - at_ground) < margin)].sum(),
        "nCROWN": len(peaks),
        "nNEAS": peak[neas].sum(),
        "pA": amplitude[best],
        "FWHM": width * spacing,
        "lNEAS": len(neas) * spacing,
        "pDist": np.diff(peaks).mean() * STEP if len(peaks) > 1 else np.nan,
        "MinRelDist": relative[inside].min(),
        "pADist": place(time[best])[1],
        "pARelDist": place(time[best])[2],
        "EQ50": np.interp(so_far[-1] / 2, so_far, np.linspace(0, 1, len(so_far))),
        "SZA": np.degrees(np.arccos(-direction[2] / np.linalg.norm(direction))),
        "time": time[peak > 0][0],
    }


@pytest.mark.parametrize(
    ("name", "label", "window"), [(RIEGL_FOREST, "1550", 1.2), ("waveforms/derived/fwf_unpacked.las", "1064", 1.8)]
)
@pytest.mark.slow
def test_real_forests_against_a_per_pulse_reference(tmp_path, monitor, name, label, window):
    decompose_waveforms(real(name), tmp_path / "echoes.las")
    segment_crowns(tmp_path / "echoes.las", tmp_path / "trees.las")
    settings = FeatureSettings(groups=(FeatureGroup.KORPELA2023,))
    table = compute_features(tmp_path / "trees.las", settings, waveforms=real(name)).table
    cloud, columns = laspy.read(tmp_path / "trees.las"), table.columns
    ground = ground_from(ground_cells(cloud.xyz, np.asarray(cloud.HeightAboveGround), cloud.xyz[:, :2].min(axis=0)))
    pulses = list(pulses_one_by_one(real(name), monitor))
    origins, directions = (np.array([pulse[part] for pulse in pulses]) for part in (0, 1))
    trees = np.flatnonzero(columns[f"pulses_{label}"] >= 5)
    assert len(trees) > 20
    for tree in trees[:: len(trees) // 10]:
        top, shape = table.top[tree], [columns[key][tree] for key in ("height", "env_a", "env_b", "env_c")]
        height, a, b, c = shape
        passages, reach = [], np.hypot(c * height * 0.4**b + a, 0.2 * height) + 1
        aside = np.linalg.norm(np.cross(top - [0, 0, 0.2 * height] - origins, directions), axis=1) / STEP
        for origin, direction, origin_range, recordings in (pulses[row] for row in np.flatnonzero(aside < reach)):
            if found := passage(*samples_of(recordings), origin, direction, top, *shape, ground, window):
                distance = origin_range + found["time"] * STEP
                factor = np.nan_to_num((distance / 1000) ** 2 * np.exp(0.0001956 * (distance - 1000)), nan=1)
                passages.append(found | {key: found[key] * factor for key in found if key[0] == "e" or key == "pA"})
        assert columns[f"pulses_{label}"][tree] == len(passages)
        for key in PULSE_ATTRIBUTES:
            values = np.array([found[key] for found in passages])
            values = values[np.isfinite(values)]
            expected = [values.mean() if len(values) else np.nan, values.std(ddof=1) if len(values) > 1 else np.nan]
            got = [columns[f"{statistic}_{key}_{label}"][tree] for statistic in "ms"]
            assert got == pytest.approx(expected, rel=1e-4, abs=1e-4, nan_ok=True), key
