"""The Processing provider. It loads even where laspy, scipy or scikit-learn are missing."""

from __future__ import annotations

from pathlib import Path

from qgis.core import QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from ..algorithms.assess_accuracy import AssessAccuracy
from ..algorithms.calibrate_intensity import CalibrateIntensity
from ..algorithms.canopy_structure import CanopyStructure
from ..algorithms.classify_species import ClassifySpecies
from ..algorithms.compare_features import CompareFeatures
from ..algorithms.compute_features import ComputeFeatures
from ..algorithms.correct_species import CorrectSpecies
from ..algorithms.decompose_waveforms import DecomposeWaveforms
from ..algorithms.detect_stems import DetectStems
from ..algorithms.estimate_sizes import EstimateSizes
from ..algorithms.inspect_data import InspectData
from ..algorithms.map_species import MapSpecies
from ..algorithms.map_stock import MapStock
from ..algorithms.match_reference import MatchReference
from ..algorithms.normalize_heights import NormalizeHeights
from ..algorithms.plot_waveforms import PlotWaveforms
from ..algorithms.prepare_field_data import PrepareFieldData
from ..algorithms.project_onto_photo import ProjectOntoPhoto
from ..algorithms.segment_crowns import SegmentCrowns
from ..algorithms.simulate_forest import SimulateForest
from ..algorithms.summarize_stands import SummarizeStands
from ..algorithms.support.dependencies import installation_advice
from ..algorithms.train_classifier import TrainClassifier

ALGORITHMS = (
    InspectData,
    PrepareFieldData,
    MapSpecies,
    DecomposeWaveforms,
    CalibrateIntensity,
    SegmentCrowns,
    ComputeFeatures,
    MatchReference,
    TrainClassifier,
    ClassifySpecies,
    EstimateSizes,
    CorrectSpecies,
    AssessAccuracy,
    SummarizeStands,
    MapStock,
    CanopyStructure,
    CompareFeatures,
    NormalizeHeights,
    DetectStems,
    PlotWaveforms,
    ProjectOntoPhoto,
    SimulateForest,
)
_ICON = str(Path(__file__).with_name("icon.svg"))


class FwSpeciesProvider(QgsProcessingProvider):
    def id(self) -> str:
        return "fwspecies"

    def name(self) -> str:
        return "FW Species"

    def icon(self) -> QIcon:
        return QIcon(_ICON)

    def svgIconPath(self) -> str:
        return _ICON

    def warningMessage(self) -> str:
        return installation_advice()

    def loadAlgorithms(self) -> None:
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())
