import struct

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, RIEGL_FOREST, STEP, TOP, real, render, write_waveform_las
from scipy.spatial import cKDTree

from fw_species.core.errors import FileError
from fw_species.core.tools.viewing import waveform_plot
from fw_species.core.tools.viewing.page import write_plot
from fw_species.core.tools.viewing.place import Place
from fw_species.core.tools.viewing.waveform_plot import view_waveforms

# The pulse at 10 m east and 2 m north, and its neighbours in the row.
MIDDLE, CENTRE = 420, np.array([EAST + 10, NORTH + 2])


def write_stand(path):
    """Ground at 150 ns, and three pulses through a tree: its top, a trunk hit, and many branches."""
    times, amplitudes = np.tile([30.0, 50, 70, 90, 150], (1000, 1)), np.tile([0.0, 0, 0, 0, 90], (1000, 1))
    times[MIDDLE, 0], amplitudes[MIDDLE, 0] = 20, 60
    amplitudes[MIDDLE + 1, [0, 3]], amplitudes[MIDDLE - 3, :4] = [20, 70], 30
    return write_waveform_las(path, render(times, amplitudes, length=180))


def test_telling_waveforms_are_chosen_and_their_echoes_are_the_true_ones(tmp_path):
    plot = view_waveforms(write_stand(tmp_path / "w.las"), Place(CENTRE, 1.9, tree="tree 1"))
    view, echoes = plot.view, plot.view.traces.echoes
    chosen = {example.reason: view.traces.beams.gps_time[example.pulse] - 1 for example in view.examples[:3]}
    assert all(np.sum(echoes.pulse == example.pulse) > 1 for example in view.examples)
    assert chosen == {"highest echo": MIDDLE, "most echoes": MIDDLE - 3, "possible trunk hit": MIDDLE + 1}
    trunk, ground = view.examples[2], TOP - 150 * STEP
    assert echoes.xyz[echoes.pulse == trunk.pulse, 2] == pytest.approx(TOP - np.array([30, 90, 150]) * STEP, abs=0.05)
    assert echoes.amplitude[echoes.pulse == trunk.pulse] == pytest.approx([20, 70, 90], abs=3)
    assert np.mean(trunk.parts["ground"]) == pytest.approx(ground, abs=0.1)
    assert trunk.parts["crown"][1] == pytest.approx(ground + 0.6 * 130 * STEP, abs=0.7)
    # Noise may add an echo.
    assert plot.pulse_count == 45 and 52 <= plot.echo_count <= 53
    xyz, amplitude = view.slice_samples()
    assert np.abs(xyz[:, 1] - CENTRE[1]).max() <= view.slice_width / 2 and amplitude.min() > 3
    write_plot(tmp_path / "plot.html", plot, "w.las")
    page = (tmp_path / "plot.html").read_text()
    assert "data:image/png" in page and f"{MIDDLE + 2}.000000" in page


def test_folder_skips_far_files_but_not_one_with_wrong_bounds(tmp_path, monitor):
    for name, offset in (("near", struct.pack("<d", EAST)), ("far", struct.pack("<d", EAST + 5000))):
        data = bytearray(write_stand(tmp_path / f"{name}.las").read_bytes())
        data[155:163] = offset
        struct.pack_into("<2d", data, 179, EAST + 5050, EAST + 5000)
        (tmp_path / f"{name}.las").write_bytes(data)
    plot = view_waveforms(tmp_path, Place(CENTRE, 1.9), monitor=monitor)
    assert [path.name for path in plot.files] == ["near.las"] and plot.pulse_count == 45
    assert "1 of 2 files lie far away" in monitor.log and "wrong_header_bounds" in monitor.codes


def test_too_many_pulses_are_thinned_but_all_are_counted(tmp_path, monitor, monkeypatch):
    monkeypatch.setattr(waveform_plot, "_MOST_SAMPLES", 4000)
    plot = view_waveforms(write_stand(tmp_path / "w.las"), Place(CENTRE, 1.9), monitor=monitor)
    assert len(plot.view.traces.samples.time) <= 4000 and plot.pulse_count == 45 and "one in 4" in monitor.log


def test_a_place_without_data_is_told_where_they_are(tmp_path):
    with pytest.raises(FileError, match=r"no echo within 2 m of the point .* x 500000 to 500050"):
        view_waveforms(write_stand(tmp_path / "w.las"), Place(CENTRE + 30, 2))


def test_echoes_are_those_of_the_decomposition(simulated):
    place, cloud = Place(np.array([EAST + 30, NORTH + 30]), 3), laspy.read(simulated[1]).xyz
    view = view_waveforms(simulated[0], place).view
    found = view.traces.echoes.xyz[place.holds(view.traces.echoes.xyz)]
    # The file rounds to millimetres, which can move an echo across the circle.
    assert len(found) > 300 and cKDTree(cloud).query(found)[0].max() < 0.01
    assert cKDTree(view.traces.echoes.xyz).query(cloud[Place(place.centre, 2.998).holds(cloud)])[0].max() < 0.01
    xy = place.centre + np.mgrid[-5:6, -5:6].reshape(2, -1).T
    assert np.abs(view.terrain.at(*xy.T) - simulated[2].ground_elevation(xy)).max() < 0.3
    # The flight lines run east, so the beams slant north and south.
    assert view.azimuth % 180 == 90


def test_ground_of_a_real_forest_runs_through_its_strong_echoes():
    """One pulse here has a stray echo 245 m under the ground."""
    view = view_waveforms(real(RIEGL_FOREST), Place(np.array([594200.0, 5288850]), 2)).view
    echoes = view.traces.echoes
    x, y, z = echoes.xyz[(echoes.amplitude > 50) & (echoes.xyz[:, 2] < 349)].T
    assert abs(np.median(z - view.terrain.at(x, y))) < 0.15 and len(view.examples) == 6
