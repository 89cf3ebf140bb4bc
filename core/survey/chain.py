"""All five stages, from waveforms or an ordinary cloud to trees with species."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path

from ..errors import FileError
from ..features.settings import FeatureGroup, FeatureSettings
from ..formats.cloud_writer import check_cloud_output
from ..formats.crs import Crs
from ..formats.sources import has_waveforms
from ..formats.trajectory import Trajectory
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..species.clustering import Species, cluster_species
from ..terrain.heights import TerrainModel
from .calibrate import CalibrationSummary, calibrate_intensity
from .decompose import DecompositionSummary, decompose_waveforms
from .features import FeatureSummary, compute_features
from .segment import Segmentation, segment_crowns

_CLUSTERED_BY = FeatureSettings(groups=(FeatureGroup.REITBERGER2006,))


@dataclass(frozen=True)
class SpeciesMap:
    """Trees, features and species have the same rows. `decomposition` is None for an ordinary cloud."""

    decomposition: DecompositionSummary | None
    calibration: CalibrationSummary
    segmentation: Segmentation
    features: FeatureSummary
    species: Species


def map_species(
    source: Path | str,
    cloud_output: Path | str | None = None,
    *,
    trajectory: Trajectory | None = None,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    monitor: Monitor = LOG_ONLY,
) -> SpeciesMap:
    """Runs each stage with its default settings. The segmented cloud is kept only if `cloud_output` is given."""
    source = Path(source)
    if cloud_output:
        check_cloud_output(Path(cloud_output), [source])
    with tempfile.TemporaryDirectory(prefix="fw_species_") as folder:
        # Each stage's file has the input's name, since messages quote it.
        echoes, calibrated, segmented = (
            Path(folder, stage, f"{source.stem}.las") for stage in ("echoes", "calibrated", "segmented")
        )
        segmented, decomposition, cloud = Path(cloud_output or segmented), None, source
        if has_waveforms(source):
            decomposition, cloud = decompose_waveforms(source, echoes, crs=crs, monitor=monitor.part(0, 0.4)), echoes
            if not sum(decomposition.echoes):
                raise FileError(
                    source, "has no echo in any of its waveforms", "check that its samples were exported whole"
                )
        else:
            monitor.info("The input has no waveforms, so the chain starts at calibration.")
        rest = monitor.part(0.4 if decomposition else 0, 1)
        try:
            calibration = calibrate_intensity(
                cloud, calibrated, trajectory=trajectory, crs=crs, monitor=rest.part(0, 0.2)
            )
            segmentation = segment_crowns(
                calibrated, segmented, terrain_model=terrain_model, crs=crs, monitor=rest.part(0.2, 0.75)
            )
        except FileError as error:
            raise (
                FileError(source, error.problem, error.remedy)
                if error.path == calibrated and calibrated.exists()
                else error
            ) from None
        features = compute_features(segmented, _CLUSTERED_BY, crs=crs, monitor=rest.part(0.75, 0.98))
    species = cluster_species(features.table.columns | {"points": features.table.point_count}, Notes(monitor))
    monitor.advance(1)
    return SpeciesMap(decomposition, calibration, segmentation, features, species)
