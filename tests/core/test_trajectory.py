import numpy as np
import pytest

from fw_species.core.errors import FileError
from fw_species.core.formats.trajectory import read_trajectory

ROWS = np.array([[300_000.5 + step, 500_000.25 + 50 * step, 5_400_000.75, 1100.125] for step in range(6)])


def lines(delimiter, order=(0, 1, 2, 3), mark="."):
    return "\n".join(delimiter.join(f"{value:.3f}".replace(".", mark) for value in row[list(order)]) for row in ROWS)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,x,y,z\n" + lines(","), "utf-8-sig"),
        ("Zeit;Rechtswert;Hochwert;Höhe\n" + lines(";", mark=","), "cp1252"),
        ("Time [s]\tEasting [m]\tNorthing [m]\tHeight [m]\n" + lines("\t"), "utf-16"),
        ('Flight 7, June\n\n"X","Y","Z","GPSTime"\n' + lines(",", (1, 2, 3, 0)) + "\n,,,\n", "utf-8"),
        ("# north east time alt\n# (m) (m) (s) (m)\n" + lines("   ", (2, 1, 0, 3)), "utf-8"),
        (lines(" "), "utf-8"),
        (lines(" ", mark=","), "utf-8"),
        (lines(", ", (1, 2, 3, 0)).replace("\n", "\r\n"), "utf-8"),
        ("t,x,y,z\n" + "\n".join(reversed(lines(",").split("\n") * 2)), "utf-8"),
    ],
)
def test_text_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    trajectory = read_trajectory(tmp_path / "a.txt")
    assert np.array_equal(np.c_[trajectory.time, trajectory.xyz], ROWS) and not trajectory.geographic


def test_latitude_and_longitude_go_by_name_and_bad_rows_are_counted(tmp_path):
    (tmp_path / "a.csv").write_text("time,lat,lon,alt\n1,48.7,15.0,900\n2,n/a,15.1,900\n3,48.8,15.2,900\n")
    trajectory = read_trajectory(tmp_path / "a.csv")
    assert trajectory.xyz[0].tolist() == [15.0, 48.7, 900] and trajectory.geographic and trajectory.skipped_rows == 1


def test_sbet_is_thinned_and_keeps_both_ends(tmp_path):
    records = np.zeros((1000, 17))
    records[:, :4] = np.c_[1000 + np.arange(1000) / 200, np.tile([np.radians(48), np.radians(15), 900], (1000, 1))]
    records.tofile(tmp_path / "a.out")
    trajectory = read_trajectory(tmp_path / "a.out")
    assert trajectory.geographic and trajectory.xyz[0] == pytest.approx([15, 48, 900])
    assert len(trajectory.time) < 60 and trajectory.time[[0, -1]].tolist() == [1000, 1004.995]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("just words\n", "no rows of at least 4 numbers"),
        ("a,b,c,d\n" + lines(","), "columns a, b, c, d"),
        ("1 48.7 15.0 900\n2 48.701 15.0 900\n", "no header to tell longitude"),
        ("time,x,y,z\n1,500000,5400000,900\n1,500000,5400000,900\n", "fewer than two positions"),
    ],
)
def test_unclear_files_are_refused(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(FileError, match=f"a.txt .*{cause}"):
        read_trajectory(tmp_path / "a.txt")
