"""The simulateforest algorithm."""

from __future__ import annotations

import numpy as np
from qgis.core import (
    QgsGeometry,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFileDestination,
)

from ..core.crs import PLANAR, Crs
from ..core.errors import FwSpeciesError
from ..core.formats.trajectory import write_trajectory
from ..core.simulation.settings import SPECIES_NAMES, WAVELENGTHS, FlightSettings, ForestSettings
from ..core.simulation.species import SPECIES
from ..core.simulation.tally import tally_columns
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.reading.crs import chosen_crs, layer_crs
from .support.run import Run
from .support.writing.layers import point_geometries, polygon_geometries, write_layer

# Setting, label, limits, and whether it is advanced. The parameter's name is the setting's in capitals.
_FOREST_NUMBERS = (
    ("size", "Side of the plot (m)", (20, 1000), False),
    ("trees_per_hectare", "Canopy trees per hectare", (0, 3000), False),
    ("understorey_per_hectare", "Understorey trees per hectare", (0, 3000), True),
    ("mean_height", "Mean canopy height (m)", (4, 50), True),
    ("slope", "Slope (degrees)", (0, 45), True),
)
_FLIGHT_NUMBERS = (
    ("pulse_density", "Pulses per square metre", (0.5, 500), False),
    ("flying_height", "Flying height (m)", (60, 4000), False),
    ("second_height", "Height of the second line (m; 0 for the same)", (0, 4000), True),
    ("scan_angle", "Scan angle at the plot's centre (degrees)", (0, 30), True),
    ("beam_divergence", "Beam divergence (mrad)", (0.1, 3), True),
    ("pulse_width", "Pulse width (ns)", (2, 12), True),
    ("noise", "Noise (counts)", (0, 10), True),
    ("ringing", "Ringing (share of an echo)", (0, 0.2), True),
)


class SimulateForest(Algorithm):
    """Simulates a forest and the waveforms of a flight over it, with the true trees.

    Trees are built from stems, branches and foliage on sloping ground. A diverging beam passes through them from two
    flight lines and loses energy as it goes. Use it for sample data, or to try a survey design.

    The same seed and forest settings give the same forest, so it can be flown again at another height, wavelength or
    season. A clearing in the south-west corner holds two reference areas of known reflectance.

    The waveforms are written as LAS with a .wdp beside it. Figures from this forest are simulated ones.
    """

    TITLE, GROUP = "Simulate forest", TOOLS
    IN_VIEW = ("SEED", "SPECIES", "LEAF_ON", "SIZE", "TREES_PER_HECTARE", "PULSE_DENSITY", "WAVELENGTH")

    def declare(self) -> None:
        self.add_number("SEED", "Seed", ForestSettings.seed, (0, 2**31 - 1), advanced=False)
        every_species = list(range(len(SPECIES_NAMES)))
        self.add(
            QgsProcessingParameterEnum(
                "SPECIES", "Species", list(SPECIES_NAMES), allowMultiple=True, defaultValue=every_species
            )
        )
        self.add(QgsProcessingParameterBoolean("LEAF_ON", "Leaf-on season", ForestSettings.leaf_on))
        hint = "Shapes then tell species apart as poorly as in real clouds. Choose it to study what waveforms add."
        self.add(
            QgsProcessingParameterBoolean("SHAPES_OVERLAP", "Crown shapes overlap between species", False, True), hint
        )
        for settings, numbers in ((ForestSettings, _FOREST_NUMBERS), (FlightSettings, _FLIGHT_NUMBERS)):
            for name, label, limits, advanced in numbers:
                self.add_number(name.upper(), label, getattr(settings, name), limits, advanced=advanced)
        self.add_choice(
            "WAVELENGTH", "Wavelength", [f"{nm} nm" for nm in WAVELENGTHS], WAVELENGTHS.index(FlightSettings.wavelength)
        )
        self.add(
            QgsProcessingParameterCrs("CRS", "CRS", "EPSG:32633", optional=True),
            "The plot lies at 500,000 m east, 5,400,000 m north.",
            advanced=True,
        )
        self.add(QgsProcessingParameterFileDestination("OUTPUT", "Waveforms", "LAS files (*.las);;LAZ files (*.laz)"))
        self.add(QgsProcessingParameterFileDestination("TRAJECTORY", "Trajectory", "CSV files (*.csv)", optional=True))
        self.add_layer_output("TREES", "True trees", compat.POINTS)
        self.add_layer_output("REFERENCE_AREAS", "Reference areas", compat.POLYGONS)
        self.add(QgsProcessingParameterFeatureSink("TALLIES", "Plot tallies", compat.ANY_TABLE, None, True, False))
        self.add_counts(TREE_COUNT="Trees", PULSE_COUNT="Pulses")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.simulation.simulate import simulate_forest

        crs, output = chosen_crs(run), run.cloud_path(side_files=[".wdp"])
        if crs.kind != PLANAR:
            raise FwSpeciesError("The chosen CRS is not a map projection; choose a projected one such as UTM.")
        forest = ForestSettings(
            seed=run.value("Int", "SEED"),
            species=tuple(SPECIES_NAMES[index] for index in sorted(run.value("Enums", "SPECIES"))),
            leaf_on=run.value("Boolean", "LEAF_ON"),
            shapes_overlap=run.value("Boolean", "SHAPES_OVERLAP"),
            **{name: run.number(name.upper()) for name, *_ in _FOREST_NUMBERS},
        )
        flight = FlightSettings(
            wavelength=WAVELENGTHS[run.value("Enum", "WAVELENGTH")],
            **{name: run.number(name.upper()) for name, *_ in _FLIGHT_NUMBERS},
        )
        result = simulate_forest(output, forest, flight, crs=crs, monitor=run.monitor)
        trajectory = run.output_path("TRAJECTORY")
        if trajectory:
            write_trajectory(trajectory, result.trajectory / np.r_[1, crs.to_metres])
        trees, areas = result.trees, result.reference_areas
        columns = {
            "true_id": np.arange(1, len(trees.height) + 1),
            "species": trees.species,
            "leaf_type": np.array(["conifer" if SPECIES[name].conifer else "broadleaf" for name in trees.species], str),
            "height": trees.height.round(2),
            "crown_base": trees.crown_base.round(2),
            "radius": trees.crown_radius.round(2),
            "dbh": trees.diameter.round(3),
            "storey": np.where(trees.understorey, "understorey", "canopy"),
        }
        write_layer(run, "TREES", compat.POINT, layer_crs(crs), point_geometries(trees.xyz, crs), columns)
        if run.is_set("TALLIES"):
            tally = tally_columns(trees.xyz[:, :2], trees.species, 100 * trees.diameter, crs)
            write_layer(
                run, "TALLIES", compat.NO_SHAPE, layer_crs(Crs()), (QgsGeometry() for _ in tally["plot"]), tally
            )
        outlines = polygon_geometries((area.rings[0][:-1] for area in areas), crs)
        reflectance = {"reflectance": np.array([area.reflectance for area in areas])}
        write_layer(run, "REFERENCE_AREAS", compat.POLYGON, layer_crs(crs), outlines, reflectance)
        run.results.update(TREE_COUNT=len(trees.height), PULSE_COUNT=result.pulses)
