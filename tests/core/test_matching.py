from dataclasses import replace

import numpy as np
import pytest

from fw_species.core.crowns.released_types import MappedTrees
from fw_species.core.errors import FileError
from fw_species.core.field.matching.match import match_reference
from fw_species.core.field.matching.outcome import NO_POSITION, NO_TREE, NOT_UPPER, OUTSIDE, TAKEN
from fw_species.core.field.matching.settings import MatchRule, MatchSettings
from fw_species.core.field.released_types import Reference
from fw_species.core.reports.matching_section import matching_section


def trees_at(rows):
    rows = np.array(rows, float)
    return MappedTrees(rows[:, :2], rows[:, 2], rows[:, :2], np.full(len(rows), np.nan))


def stems_at(rows, **more):
    rows = np.array(rows, float)
    return Reference("stems.csv", rows[:, :2], np.full(len(rows), "fir"), rows[:, 2], rows[:, 2] * np.nan, **more)


@pytest.fixture
def forest():
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(np.arange(30), np.arange(12)), -1).reshape(-1, 2) * 5.0
    return np.c_[grid + rng.uniform(-2, 2, grid.shape), rng.uniform(12, 32, len(grid))]


def test_each_stem_gets_one_tree_or_a_reason(monitor):
    trees = trees_at([(0, 0, 30), (10, 0, 28), (5, 4, 27), (5, 20, 25)])
    stems = stems_at([(0.2, 0, 8), (1, 0, 29), (10, -1, 28), (11, 1, 26), (np.nan, 0, 9), (900, 0, 9), (5, 11, 9)])
    found = match_reference(trees, stems, monitor=monitor)
    assert found.stem_tree.tolist() == [-1, 0, 1, -1, -1, -1, -1]
    assert found.stem_fault.tolist() == [NO_TREE, "", "", TAKEN, NO_POSITION, OUTSIDE, NO_TREE]
    assert found.is_false.tolist() == [False, False, True, False] and found.stem_layer[0] == "lower"
    assert found.detection_rate == 2 / 5 and found.false_rate == 1 / 3 and len(monitor.warnings) == 2
    page = matching_section(found).replace("</td><td>", "|")
    assert "upper|3|2|67%|1|33%" in page and "lower|2|0|0%" in page and f"4|fir|26.0|upper|{TAKEN}" in page


def test_the_allowed_distance_grows_with_height():
    trees = trees_at([(4, 0, 30), (4, 50, 10)])
    assert match_reference(trees, stems_at([(0, 0, 30), (0, 50, 10)])).stem_tree.tolist() == [0, -1]


def test_amiris_rule_allows_60_percent_of_the_spacing_and_20_of_the_top_height():
    """Four stems on 400 m² stand 10 m apart, and the top height is about 29 m."""
    stems = stems_at([(0, 0, 30), (20, 0, 30), (0, 20, 30), (20, 20, 30)])
    trees = trees_at([(-5.9, 0, 33), (26.1, 0, 33), (0, 20, 25), (20, 20, 23)])
    assert match_reference(trees, stems, MatchSettings(MatchRule.AMIRI2019)).stem_tree.tolist() == [0, -1, 2, -1]


def test_only_the_upper_layer_is_labelled_on_request():
    rows = [(0, 0, 30), (5, 0, 18)]
    found = match_reference(trees_at(rows), stems_at(rows), MatchSettings(upper_layer_only=True))
    assert found.stem_fault.tolist() == ["", NOT_UPPER] and found.detection_rate == 1


@pytest.mark.parametrize("named", [True, False])
def test_each_plot_gets_its_own_shift(forest, monitor, named):
    rng, centres, errors = np.random.default_rng(1), [(20, 28), (75, 28), (128, 28)], [(3, -2), (0, 0), (-5, 4.5)]
    rows = [np.flatnonzero(np.linalg.norm(forest[:, :2] - centre, axis=1) < 13) for centre in centres]
    plot, true = np.repeat(range(3), list(map(len, rows))), np.concatenate(rows)
    measured = forest[true] + np.c_[np.array(errors)[plot], plot * 0] + rng.normal(0, [0.4, 0.4, 1], (len(true), 3))
    stems = stems_at(measured, plot=plot.astype(str) if named else None)
    found = match_reference(trees_at(forest), stems, monitor=monitor)
    assert np.array([plot.shift for plot in found.plots]) == pytest.approx(-np.array(errors), abs=0.3)
    assert np.array_equal(found.stem_tree, true) and monitor.log.count("Shifted") == 2
    assert np.mean(match_reference(trees_at(forest), stems, MatchSettings(max_shift=0)).stem_tree == true) < 0.8


def test_a_plot_beyond_the_limit_is_warned_of(forest, monitor):
    plot = forest[np.linalg.norm(forest[:, :2] - [70, 28], axis=1) < 15]
    assert match_reference(trees_at(forest), stems_at(plot), monitor=monitor).plots and not monitor.warnings
    match_reference(trees_at(forest), stems_at(plot + np.array([9, 7, 0])), monitor=monitor)
    assert "plots_fit_by_chance" in monitor.codes and "Shifted" not in monitor.log


def test_repeated_rows_and_stems_over_the_edge_of_the_survey_are_not_missed_trees(forest, monitor):
    plot = forest[np.linalg.norm(forest[:, :2] - [70, 28], axis=1) < 15]
    found = match_reference(trees_at(forest[forest[:, 0] < 72.5]), stems_at([*plot, *plot]), monitor=monitor)
    assert found.detection_rate > 0.9 and f"{len(plot)} stems are unmatched: repeats" in monitor.log


def test_a_plantation_that_fits_everywhere_is_not_moved():
    grid = np.stack(np.meshgrid(np.arange(20), np.arange(20), [5]), -1).reshape(-1, 3) * 4.0
    plot = grid[np.linalg.norm(grid[:, :2] - 40, axis=1) < 12] + [2, 2, 0]
    assert match_reference(trees_at(grid), stems_at(plot)).plots[0].shift is None


def test_diameters_keep_a_small_stem_from_the_crown_above_it(monitor):
    trees, stems = trees_at([(0, 0, 30), (9, 0, 28)]), stems_at([(0.1, 0, np.nan), (1, 0, np.nan), (9, 0, np.nan)])
    assert match_reference(trees, stems, monitor=monitor).stem[0] == 0 and "stems_without_size" in monitor.codes
    assert match_reference(trees, replace(stems, diameter=np.array([9.0, 50, 45]))).stem.tolist() == [1, 2]


def test_a_polygon_labels_the_tallest_tree_that_it_holds():
    box = np.array([[0, 0], [6, 0], [6, 6], [0, 6], [0, 0.0]])
    crowns = stems_at([(3, 3, np.nan), (13, 3, np.nan)], polygons=((box,), (box + np.array([10, 0]),)))
    assert match_reference(trees_at([(3, 3, 9), (4, 4, 25), (7, 3, 30)]), crowns).stem_tree.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows + np.array([9000, 0, 0]), "m from the nearest tree; check or set its CRS"),
        (lambda rows: rows[:, [1, 0, 2]], "swapped"),
        (lambda rows: rows / [1, 1, 0.3048], "not tree heights in metres; set the height unit"),
    ],
)
def test_a_reference_that_cannot_be_right_is_refused(forest, change, cause):
    forest[:, 1] += 5000
    with pytest.raises(FileError, match=f"stems.csv .*{cause}"):
        match_reference(trees_at(forest), stems_at(change(forest)))
