"""Names and styles the results that QGIS is about to load."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path

from qgis.core import (
    QgsLayerTree,
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingDestinationParameter,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingUtils,
    QgsProject,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QThread

from .. import compat
from ..run import Run
from ..writing.outputs import Kind
from .fields import present_fields
from .loaded_layers import layers_of, reopen
from .rasters import style_raster
from .vectors import style_vector

_CLOUD_SUFFIXES = (".las", ".laz", ".vpc")
# From the bottom of the layer panel up.
_CLOUDS, _RASTERS, _AREAS, _STANDS, _POINTS = range(5)


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Runs in the main thread, once the layer is loaded. Most formats store neither style nor aliases."""

    def __init__(
        self, output: str, level: int, loaded: dict[str, int], is_step: bool, aliases: Mapping[str, str]
    ) -> None:
        """`loaded` is shared by a run's results, and holds the level of each by its layer id."""
        super().__init__()
        self._output, self._level, self._loaded, self._is_step = output, level, loaded, is_step
        self._aliases = aliases

    def postProcessLayer(self, layer: QgsMapLayer, context: QgsProcessingContext, *_: object) -> None:
        # The steps of a model end outside the main thread, so nothing has opened their files again yet.
        if self._is_step and context.project():
            _refresh(self._output, layer.source(), context.project())
        _style(layer, self._output, self._aliases)
        if not compat.SORTS_RESULTS and context.project():
            self._loaded[layer.id()] = self._level
            higher = [other for other, level in self._loaded.items() if level > self._level]
            _sink_beneath(layer, higher, context.project())


# The context owns a post-processor, but Python must keep its half alive.
_stylers: list[_Styler] = []


def written_files(run: Run) -> dict[str, str]:
    """By their output's name. A temporary layer is there with its id."""
    names = (output.name() for output in run.algorithm.destinationParameterDefinitions())
    return {name: run.results[name] for name in names if isinstance(run.results.get(name), str)}


def refresh_results(written: Mapping[str, str], context: QgsProcessingContext) -> None:
    """Layers that were loaded from these files before the run show the new result, in its own colours."""
    project = context.project()
    if project and QThread.currentThread() == project.thread():
        for output, destination in written.items():
            _refresh(output, destination, project)


def _refresh(output: str, destination: str, project: QgsProject) -> None:
    for layer in layers_of(destination, project):
        reopen(layer)
        if layer.isValid():
            _style(layer, output)


def _style(layer: QgsMapLayer, output: str, aliases: Mapping[str, str] | None = None) -> None:
    if isinstance(layer, QgsVectorLayer):
        present_fields(layer, aliases)
        style_vector(layer)
    elif isinstance(layer, QgsRasterLayer):
        style_raster(layer, output)
    layer.triggerRepaint()


def style_results(run: Run) -> None:
    """Also for the final outputs of a model, since its steps share one context."""
    loaded: dict[str, int] = {}
    for name, destination in written_files(run).items():
        output = run.algorithm.parameterDefinition(name)
        is_cloud = destination.lower().endswith(_CLOUD_SUFFIXES)
        if is_cloud and _runs_alone(run) and _can_show_cloud(destination):
            details = QgsProcessingContext.LayerDetails(
                output.description(), run.context.project(), name, compat.POINT_CLOUD_LAYER
            )
            run.context.addLayerToLoadOnCompletion(destination, details)
        if output.type() == "sink" and name in run.destinations.results:
            _load_if_wanted(run, name, destination)
        if not run.context.willLoadLayerOnCompletion(destination):
            continue
        details = run.context.layerToLoadOnCompletionDetails(destination)
        # QGIS puts the name of a file that the user chose in its place.
        subject = _subject(run) if details.name == output.description() else ""
        if subject:
            details.name = f"{details.name} ({subject})"
        level = _CLOUDS if is_cloud else _level(output)
        if compat.SORTS_RESULTS:
            details.layerSortKey = level
        _stylers.append(_Styler(name, level, loaded, not _runs_alone(run), run.aliases.get(name, {})))
        details.setPostProcessor(_stylers[-1])


def _load_if_wanted(run: Run, name: str, source: str) -> None:
    """QGIS has seen only the layer's draft."""
    given = run.parameters[name]
    project = getattr(given, "destinationProject", None)
    if project is None or run.destinations.outputs[name].kind == Kind.APPENDED:
        return
    title = given.destinationName or run.algorithm.parameterDefinition(name).description()
    details = QgsProcessingContext.LayerDetails(title, project, name, compat.VECTOR_LAYER)
    run.context.addLayerToLoadOnCompletion(source, details)


def _runs_alone(run: Run) -> bool:
    """The clouds of a model's steps or a batch's rows would flood the project, and no checkbox turns that off."""
    is_step = run.feedback is not None and run.feedback.inherits("QgsProcessingMultiStepFeedback")
    return run.context.project() is not None and not is_step


def _can_show_cloud(path: str) -> bool:
    providers = point_cloud_providers()
    if path.lower().endswith(".vpc"):
        return {"vpc", "pdal"} <= set(providers)
    return "pdal" in providers or ("copc" in providers and path.lower().endswith(".copc.laz"))


def point_cloud_providers() -> Collection[str]:
    return {"pdal", "copc", "vpc"}.intersection(QgsProviderRegistry.instance().providerList())


def _subject(run: Run) -> str:
    """The input's name, which tells the results of several runs apart; empty for a temporary one."""
    path = run.file_behind("INPUT")
    return path.stem if path and path.exists() and Path(QgsProcessingUtils.tempFolder()) not in path.parents else ""


def _level(output: QgsProcessingDestinationParameter) -> int:
    if output.type() != "sink":
        return _RASTERS
    if output.name() == "STAND_SUMMARY":
        return _STANDS
    return _POINTS if output.dataType() == compat.POINTS else _AREAS


def _sink_beneath(layer: QgsMapLayer, higher: Collection[str], project: QgsProject) -> None:
    """Older QGIS loads results in the order of their file names, so a canopy model could hide its crowns."""
    node = project.layerTreeRoot().findLayer(layer.id())
    if node is None:
        return
    group = node.parent()
    siblings = group.children()
    places = [
        place for place, other in enumerate(siblings) if QgsLayerTree.isLayer(other) and other.layerId() in higher
    ]
    if places and max(places) > siblings.index(node):
        group.insertChildNode(max(places) + 1, node.clone())
        group.removeChildNode(node)
