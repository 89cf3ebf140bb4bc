import os

import pytest

from fw_species.core.monitor import Monitor
from fw_species.core.simulation.settings import ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.decompose import decompose_waveforms

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


class Recorder(Monitor):
    """Keeps what a job says, and cancels it once its progress reaches `cancel_at`."""

    def __init__(self):
        self.facts, self.warnings, self.progress, self.cancel_at = [], [], [0.0], 2.0

    def info(self, message):
        self.facts.append(message)

    def warn(self, message):
        self.warnings.append(message)

    def show_progress(self, fraction):
        self.progress.append(fraction)

    def is_cancelled(self):
        return self.progress[-1] >= self.cancel_at

    @property
    def log(self):
        return "\n".join(self.facts + self.warnings)


@pytest.fixture
def monitor():
    return Recorder()


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A spruce and beech stand: its waveform file, its echoes and its truth."""
    folder = tmp_path_factory.mktemp("simulated")
    truth = simulate_forest(folder / "waves.las", ForestSettings(seed=21, size=60, species=("spruce", "beech")))
    decompose_waveforms(folder / "waves.las", folder / "echoes.las")
    return folder / "waves.las", folder / "echoes.las", truth
