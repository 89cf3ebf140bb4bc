import re

import numpy as np
import pytest
from builders import EAST, NORTH

from fw_species.core.blas import one_blas_thread
from fw_species.core.crowns.outlines import Outlines
from fw_species.core.crowns.trees import Trees
from fw_species.core.crs import Crs
from fw_species.core.monitor import LOG_ONLY
from fw_species.core.notes import Notes
from fw_species.core.reports import map_section
from fw_species.core.reports.mosaic import Mosaic
from fw_species.core.reports.sections import species_section
from fw_species.core.species.estimates import Species
from fw_species.core.survey.stages.crowns import Segmentation
from fw_species.core.terrain.grid import Grid, Raster

matplotlib_figure = pytest.importorskip("matplotlib.figure")
SQUARE = np.array([[-2, -2], [2, -2], [2, 2], [-2, 2]])


def plantation(side):
    """Trees 5 m apart: fir in the western half and oak in the eastern, doubtful along the southern edge."""
    row, column = np.divmod(np.arange(side**2), side)
    count, xy = side**2, np.c_[EAST + 5 * column, NORTH + 5 * row]
    ids, height = np.arange(1, count + 1), np.where(column < side / 2, 30.0, 12.0)
    trees = Trees(ids, np.c_[xy, height], height, np.full(count, 50), np.full(count, 16.0))
    outlines = Outlines(ids.repeat(4), (xy[:, None] + SQUARE).reshape(-1, 2))
    canopy = Raster(Grid(5.0, int(EAST / 5), int(NORTH / 5), (side, side)), height.reshape(side, side))
    sure = np.where(row == 0, 0.55, 0.9)
    fir = np.where(column < side / 2, sure, 1 - sure)
    species = Species(("fir", "oak"), np.c_[fir, 1 - fir], True, Notes(LOG_ONLY), novelty=np.zeros(count))
    return Segmentation(trees, np.full(count, "upper"), outlines, (canopy,), Crs(), Notes(LOG_ONLY)), species


def rows_of(html):
    return [re.findall("<td>(.*?)</td>", row) for row in re.findall("<tr>(<td>.*?)</tr>", html)]


@pytest.fixture
def figures(monkeypatch):
    drawn = []

    @one_blas_thread()
    def keep(description, size, draw):
        drawn.append(matplotlib_figure.Figure())
        draw(drawn[-1])
        return ""

    monkeypatch.setattr(map_section, "embedded", keep)
    return drawn


def test_tables_give_shares_doubt_and_heights():
    segmentation, species = plantation(10)
    species.novelty[-1], species.probabilities[50] = 2, np.nan
    rows = rows_of(species_section(species, segmentation.trees.height))
    assert rows[:2] == [["fir", "49", "49%", "0.86", "5", "0"], ["oak", "50", "50%", "0.86", "6", "1"]]
    assert rows[2:] == [["fir", *["30.0"] * 4], ["oak", *["12.0"] * 4]]


def test_map_draws_each_crown_in_its_colour_and_hatches_the_doubtful(figures):
    map_section.map_section(*plantation(10))
    crowns, doubtful = figures[0].axes[0].collections
    west = np.array([path.vertices[:, 0].mean() < 26 for path in crowns.get_paths()])
    blue = crowns.get_edgecolor()[:, 2] > 0.5
    assert len(west) == 100 and west.sum() == 50 and (west == blue).all()
    assert [path.vertices[:, 1].max() for path in doubtful.get_paths()] == [6] * 10


def test_large_survey_gets_an_overview_and_a_close_up_of_fixed_size(figures):
    map_section.map_section(*plantation(500))
    overview, close_up = figures
    picture = overview.axes[0].images[0].get_array()
    assert max(picture.shape) <= 201 and (picture[:, :95, 2] > 0.5).all() and (picture[:, 105:, 2] < 0.5).all()
    assert 900 <= len(close_up.axes[0].collections[0].get_paths()) <= 1100


def test_report_of_many_trees_stays_small():
    segmentation, species = plantation(500)
    html = map_section.map_section(segmentation, species) + species_section(species, segmentation.trees.height)
    assert html.count("<img") == 4 and len(html) < 600_000


@pytest.mark.parametrize("pixels", [4, 80])
def test_mosaic_puts_tiles_in_their_place_and_leaves_gaps_empty(pixels):
    mosaic, half = Mosaic(np.array([100.0, 200.0]), np.array([40.0, 40.0]), pixels), pixels // 2
    mosaic.add(Raster(Grid(1.0, 100, 200, (20, 20)), np.full((20, 20), 3.0)))
    mosaic.add(Raster(Grid(1.0, 120, 200, (20, 30)), np.full((20, 30), 7.0)))
    mosaic.add(Raster(Grid(1.0, 500, 200, (20, 20)), np.full((20, 20), 9.0)))
    values = mosaic.values
    assert (values[:half, :half] == 3).all() and (values[:half, half:] == 7).all() and np.isnan(values[half:]).all()
