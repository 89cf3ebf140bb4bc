import re
import subprocess
from pathlib import Path

import numpy as np
from builders import render, write_waveform_las
from photos import blank_photo
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]


def test_commands_of_the_viewing_page_run_as_written(tmp_path):
    (tmp_path / "scripts").symlink_to(ROOT / "scripts")
    write_waveform_las(tmp_path / "waves.las", render(np.tile([30.0, 70.0], (900, 1)), np.full((900, 2), 60)))
    blank_photo(tmp_path / "photo.jpg")
    (commands,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "how-to/view-waveforms.md").read_text(), re.S)
    finished = subprocess.run(["bash", "-e", "-c", commands], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert finished.returncode == 0, finished.stderr
    # The ground is the second echo, 70 ns below 130 m.
    assert re.search(r"ORIENTATION:\s+x=500010.000 y=5399990.000 z=121.[01]\d+ .* focal=600.0px", finished.stdout)
    for name in ("waveforms.png", "samples.png"):
        assert np.asarray(Image.open(tmp_path / name))[:500].std() > 20
