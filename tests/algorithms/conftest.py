import gc

import pytest
from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback, QgsProject

import fw_species


class Feedback(QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.lines = []
        self.warnings = []
        self.details = []
        self.codes = []

    def pushInfo(self, line):
        self.lines.append(line)

    def pushDebugInfo(self, line):
        self.lines.append(line)
        self.details.append(line)

    def pushWarning(self, line):
        self.warnings.append(line)
        self.lines.append(line)

    @property
    def log(self):
        return "\n".join(self.lines)


@pytest.fixture(scope="session", autouse=True)
def nothing_outlives_qgis(qgis_app):
    """A layer that is collected after QGIS has ended crashes the process."""
    yield
    gc.collect()


@pytest.fixture(scope="session")
def plugin(qgis_app, qgis_processing, qgis_iface):
    loaded = fw_species.classFactory(qgis_iface)
    loaded.initProcessing()
    return loaded


@pytest.fixture
def feedback():
    return Feedback()


@pytest.fixture
def run(plugin, feedback):
    """Runs an algorithm as the Python console does. Paths may be given as Path objects."""
    import processing

    def run_algorithm(algorithm, **parameters):
        values = {name: str(value) if hasattr(value, "suffix") else value for name, value in parameters.items()}
        context = QgsProcessingContext()
        context.setProject(QgsProject.instance())
        name = f"fwspecies:{algorithm}" if isinstance(algorithm, str) else algorithm
        results = processing.run(name, values, feedback=feedback, context=context)
        feedback.codes += results.get("FINDINGS", "").split()
        return results

    return run_algorithm


@pytest.fixture
def provider(plugin):
    return QgsApplication.processingRegistry().providerById("fwspecies")
