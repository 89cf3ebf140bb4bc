"""Everything that differs between QGIS 3.22 and 4."""

from __future__ import annotations

from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsField,
    QgsProcessing,
    QgsProcessingFeatureSource,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingUtils,
    QgsWkbTypes,
)

_VERSION = Qgis.QGIS_VERSION_INT

if _VERSION >= 33800:
    from qgis.PyQt.QtCore import QMetaType

    _FIELD_TYPES = {int: QMetaType.Type.LongLong, float: QMetaType.Type.Double, str: QMetaType.Type.QString}
else:
    from qgis.PyQt.QtCore import QVariant

    _FIELD_TYPES = {int: QVariant.LongLong, float: QVariant.Double, str: QVariant.String}

if _VERSION >= 33600:
    ADVANCED, HIDDEN = Qgis.ProcessingParameterFlag.Advanced, Qgis.ProcessingParameterFlag.Hidden
    INTEGER, DOUBLE = Qgis.ProcessingNumberParameterType.Integer, Qgis.ProcessingNumberParameterType.Double
    _SOURCE = Qgis.ProcessingSourceType
    ANY_TABLE, ANY_GEOMETRY, POINTS, POLYGONS = (
        _SOURCE.Vector,
        _SOURCE.VectorAnyGeometry,
        _SOURCE.VectorPoint,
        _SOURCE.VectorPolygon,
    )
    SKIP_GEOMETRY_CHECKS = Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks
    WKT1 = Qgis.CrsWktVariant.Wkt1Gdal
    WITHOUT_SHAPES = Qgis.FeatureRequestFlag.NoGeometry
    FOLDER = Qgis.ProcessingFileParameterBehavior.Folder
else:
    ADVANCED = QgsProcessingParameterDefinition.Flag.FlagAdvanced
    HIDDEN = QgsProcessingParameterDefinition.Flag.FlagHidden
    INTEGER, DOUBLE = QgsProcessingParameterNumber.Type.Integer, QgsProcessingParameterNumber.Type.Double
    _SOURCE = QgsProcessing.SourceType
    ANY_TABLE, ANY_GEOMETRY = _SOURCE.TypeVector, _SOURCE.TypeVectorAnyGeometry
    POINTS, POLYGONS = _SOURCE.TypeVectorPoint, _SOURCE.TypeVectorPolygon
    SKIP_GEOMETRY_CHECKS = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    WKT1 = QgsCoordinateReferenceSystem.WktVariant.WKT1_GDAL
    WITHOUT_SHAPES = QgsFeatureRequest.Flag.NoGeometry
    FOLDER = QgsProcessingParameterFile.Behavior.Folder

_WKB = Qgis.WkbType if _VERSION >= 33000 else QgsWkbTypes.Type
POINT, POLYGON, NO_SHAPE = _WKB.Point, _WKB.Polygon, _WKB.NoGeometry
POINT_Z, MULTIPOLYGON, ANY_SHAPE = _WKB.PointZ, _WKB.MultiPolygon, _WKB.Unknown

_GEOMETRY = Qgis.GeometryType if _VERSION >= 33000 else QgsWkbTypes.GeometryType
POINT_LAYER, POLYGON_LAYER = (
    (_GEOMETRY.Point, _GEOMETRY.Polygon) if _VERSION >= 33000 else (_GEOMETRY.PointGeometry, _GEOMETRY.PolygonGeometry)
)
VECTOR_LAYER = QgsProcessingUtils.LayerHint.Vector
POINT_CLOUD_LAYER = QgsProcessingUtils.LayerHint.PointCloud

SORTS_RESULTS = _VERSION >= 33200
"""Whether QGIS stacks the loaded results by their `layerSortKey`."""

NAMES_WIDGETS = _VERSION >= 34400
"""Whether a parameter names the factory of its row in a dialog. Before, it names a class, which QGIS 4 gives up."""

FIELD_NAMES = "Strings" if _VERSION >= 33200 else "Fields"
"""How a parameter with several fields is read."""


def new_field(name: str, kind: type) -> QgsField:
    return QgsField(name, _FIELD_TYPES[kind])
