import os

import pytest
from other_systems import on_small_stack, open_files_are_locked, refuse_unguarded_solvers

from fw_species.core.monitor import Monitor
from fw_species.core.simulation.settings import ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.decompose import decompose_waveforms

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


def pytest_addoption(parser):
    parser.addoption("--small-stack", action="store_true", help="run each test on a thread with 512 KiB of stack")


def pytest_configure(config):
    if config.getoption("--small-stack"):
        refuse_unguarded_solvers()


@pytest.hookimpl(hookwrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """Every test runs under the file rules of Windows, which are the stricter ones."""
    test = pyfuncitem.obj
    if pyfuncitem.config.getoption("--small-stack"):
        pyfuncitem.obj = lambda **fixtures: on_small_stack(lambda: test(**fixtures))
    with open_files_are_locked():
        yield
    pyfuncitem.obj = test


class Recorder(Monitor):
    """Keeps what a job says, and cancels it once its progress reaches `cancel_at`."""

    def __init__(self):
        self.facts, self.warnings, self.progress, self.cancel_at = [], [], [0.0], 2.0
        self.findings = []

    def info(self, message):
        self.facts.append(message)

    def warn(self, message):
        self.warnings.append(message)

    def report(self, finding):
        self.findings.append(finding)
        super().report(finding)

    def show_progress(self, fraction):
        self.progress.append(fraction)

    def is_cancelled(self):
        return self.progress[-1] >= self.cancel_at

    @property
    def codes(self):
        return [finding.code for finding in self.findings]

    @property
    def grave_codes(self):
        return [finding.code for finding in self.findings if finding.is_grave]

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
