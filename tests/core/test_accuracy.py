import numpy as np
import pytest

from fw_species.core.inventory.stands import summarize_stands
from fw_species.core.tables.labels import clean_labels, is_dead
from fw_species.core.validation.accuracy import assess_accuracy


def assessed(names, matrix):
    """Rows are the true classes."""
    return assess_accuracy(np.repeat(names, len(names)), np.tile(names, len(names)), counts=np.ravel(matrix))


def test_table_2_of_hollaus():
    found = assessed(["1 spruce", "2 larch", "3 beech"], np.transpose([[11, 1, 2], [3, 7, 6], [0, 0, 18]]))
    assert found.overall[0] == 0.75 and round(found.kappa[0], 2) == 0.62 and found.majority == 26 / 48
    assert found.producers[:, 0] == pytest.approx([0.786, 0.875, 0.692], abs=0.001)
    assert found.users[:, 0] == pytest.approx([0.786, 0.438, 1], abs=0.001)
    assert found.class_averaged[0] == pytest.approx(0.784, abs=0.001)
    # Wilson's interval for 18 of 18.
    assert found.users[2, 1:] == pytest.approx([0.824, 1], abs=0.001)


def test_table_6_of_amiri():
    found = assessed(["a", "b", "c", "d"], [[76, 0, 0, 4], [0, 69, 11, 3], [1, 7, 22, 7], [5, 3, 4, 39]])
    assert round(found.overall[0], 3) == 0.821 and round(found.kappa[0], 2) == 0.75
    assert found.producers[:, 0].round(2).tolist() == [0.95, 0.83, 0.59, 0.76]


def test_intervals_hold_the_truth_and_widen_when_plots_differ():
    rng, true, plot = np.random.default_rng(0), np.array(["a", "b"] * 60), np.arange(120) // 12
    wrong = np.where(true == "a", "b", "a")
    samples = [assess_accuracy(true, np.where(rng.random(120) < 0.8, true, wrong)) for _ in range(40)]
    assert np.mean([one.overall[1] < 0.8 < one.overall[2] for one in samples]) >= 0.9
    assert np.mean([one.kappa[1] < 0.6 < one.kappa[2] for one in samples]) >= 0.85
    alone, by_plot = (assess_accuracy(true, np.where(plot < 8, true, wrong), plots).overall for plots in (None, plot))
    assert np.ptp(alone) < 0.17 and np.ptp(by_plot) > 0.35


def test_a_class_that_is_only_mapped_does_not_count_in_the_average():
    found = assess_accuracy(np.array(["a", "a"]), np.array(["a", "b"]))
    assert found.class_averaged[0] == 0.5 and np.isnan(found.producers[1]).all() and found.users[1, 0] == 0


def test_spellings_of_one_name_are_joined(monitor):
    given = ["Picea abies", " picea  ABIES\u00a0", "Picea abies", "Fo\u0308hre", "FÖHRE", "Föhre", 10.0, "10,0", "010"]
    assert set(clean_labels(given, monitor.info)) == {"Picea abies", "Föhre", "010"}
    assert "'picea ABIES' as 'Picea abies'" in monitor.log
    assert clean_labels([None, np.nan, " ", "NA", "-", 3.0, "1.5"]).tolist() == [""] * 5 + ["3", "1.5"]
    assert clean_labels(["FIR", "FIR"], known=["Fir"]).tolist() == ["Fir", "Fir"]
    assert list(map(is_dead, ["dead_spruce", "Totholz", "Snag", "Podocarpus totara"])) == [True, True, True, False]


def square(x, y, side):
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * side + [x, y]


def test_stands_get_their_counts_heights_and_shares(monitor):
    stands = [(square(0, 0, 20), square(5, 5, 10)), (square(20, 0, 10),), (square(90, 0, 10),), ()]
    xy = np.array([[1, 1], [2, 1], [3, 1], [4, 1], [1, 2], [10, 10], [20, 5], [np.nan, 0]])
    height = np.array([30, 10, 20, 25, np.nan, 50, 7, 9])
    species = np.array(["fir", "Fir", "dead fir", "fir", "", "oak", "oak", "oak"])
    found = summarize_stands(stands, xy, height, species, monitor=monitor, all_covered=True)
    assert found.hectares == pytest.approx([0.03, 0.01, 0.01, 0]) and found.stem_count.tolist() == [5, 1, 0, 0]
    assert found.top_height == pytest.approx([25, 7, np.nan, np.nan], nan_ok=True)
    assert found.classes == ("dead fir", "fir", "oak") and found.shares[0].tolist() == [0.25, 0.75, 0]
    assert found.dead_share[:2].tolist() == [0.25, 0] and "2 trees stand in no stand" in monitor.log
    assert summarize_stands(stands, xy, height, species, ["OAK"]).dead_share[:2].tolist() == [0, 1]
