import numpy as np
import pytest

from fw_species.core import (
    Classifier,
    Composition,
    CompositionKind,
    FileError,
    Knowledge,
    Monitor,
    Notes,
    Species,
    TrainingSettings,
    apply_model,
    train_classifier,
    train_from_knowledge,
)
from fw_species.core.crowns.tree_table import TreeTable
from fw_species.core.errors import FwSpeciesError
from fw_species.core.field.share_columns import columns_of_shares, mixtures_in, numbered_pairs, species_in_heading
from fw_species.core.reports.training_sections import training_sections
from fw_species.core.training.corrections import knowledge_of_map, with_corrections
from fw_species.core.training.field_checks import errors_on_plots
from fw_species.core.training.groupings import Grouping, coarser_groupings, finest_that_holds
from fw_species.core.training.plot_shares import PlotShares, StemClasses

NAMES = np.array(["beech", "fir", "spruce"])
SQUARE = np.array([[0.0, 0], [30, 0], [30, 30], [0, 30], [0, 0]])
QUICK = TrainingSettings(folds=3)


def forest(plots=18, seed=0, evenness=0.7, trees=24):
    """Plots 100 m apart, each with its own mix. The features tell the species about nine times in ten."""
    rng = np.random.default_rng(seed)
    plot = np.repeat(np.arange(plots), trees)
    label = (rng.dirichlet(np.full(3, evenness), plots).cumsum(axis=1)[plot] < rng.random((len(plot), 1))).sum(axis=1)
    values = rng.normal(size=(8, len(plot)))
    values[label, np.arange(len(plot))] += 2.4
    xy = rng.uniform(1, 29, (len(plot), 2)) + np.c_[100 * plot, 0 * plot]
    return {f"f{number}": column for number, column in enumerate(values)}, NAMES[label], plot, xy


def composition(plot, species, kind=CompositionKind.SHARES, placed=True):
    numbers, unknown = np.arange(plot.max() + 1), np.full(len(plot), np.nan)
    outlines = tuple((SQUARE + np.array([100 * number, 0]),) for number in numbers) if placed else ()
    return Composition(
        "a.csv", kind, outlines, numbers.astype(str), plot, species, np.ones(len(plot)), unknown, unknown
    )


def held_out_accuracy(training, species):
    return np.mean(training.held_out_names == species[training.examples.rows])


@pytest.mark.parametrize("placed", [True, False], ids=["by place", "by name"])
def test_shares_alone_teach_single_trees(placed, monitor):
    features, species, plot, xy = forest()
    known = Knowledge(plots=plot, composition=composition(plot, species, placed=placed))
    training = train_from_knowledge(features, known, QUICK, xy=xy if placed else None, monitor=monitor)
    assert held_out_accuracy(training, species) > 0.87 and training.accuracy is None and not monitor.warnings
    assert training.shares.error < training.shares.error_of_guessing / 2
    assert all(len(set(training.folds.fold[plot == number])) == 1 for number in range(18))
    features, species, _, _ = forest(seed=1)
    assert np.mean(apply_model(training.model, features).names == species) > 0.87
    assert "Shares in held-out plots" in "".join(training_sections(training))


def test_main_species_teach_more_than_labelling_every_tree_with_them():
    features, species, plot, xy = forest(30)
    main = np.array([max(NAMES, key=list(species[plot == number]).count) for number in range(30)])
    known = Knowledge(composition=composition(np.arange(30), main, CompositionKind.MAIN_SPECIES))
    training = train_from_knowledge(features, known, QUICK, xy=xy)
    assert held_out_accuracy(training, species) > max(0.85, np.mean(main[plot] == species))
    assert "main species is right in" in training.model.validation


def test_shuffled_shares_are_doubted_now_and_whenever_the_model_is_used(monitor):
    features, species, plot, xy = forest(30)
    shuffled = np.random.default_rng(3).permutation(30)[plot]
    training = train_from_knowledge(features, Knowledge(composition=composition(shuffled, species)), QUICK, xy=xy)
    assert training.shares.error > 0.9 * training.shares.error_of_guessing
    assert not apply_model(training.model, features, monitor).supported and "no_better_than_guessing" in monitor.codes


def test_plots_of_one_mix_are_too_alike(monitor):
    features, _, plot, xy = forest(8)
    known = Knowledge(composition=composition(plot, NAMES[np.arange(len(plot)) % 3]))
    assert train_from_knowledge(features, known, QUICK, xy=xy, monitor=monitor).model.doubts
    assert "plots_too_alike" in monitor.codes


def test_two_stands_train_but_cannot_be_held_out(monitor):
    features, species, plot, xy = forest(2, seed=2, evenness=0.1, trees=80)
    known = Knowledge(composition=composition(plot, species))
    assert held_out_accuracy(train_from_knowledge(features, known, QUICK, xy=xy, monitor=monitor), species) > 0.85
    assert "too_few_plots" in monitor.codes


def test_stems_beside_shares_test_single_trees_and_go_with_their_plots():
    features, species, plot, xy = forest()
    known = Knowledge(np.where(plot < 6, species, ""), plot // 2, composition(plot, species))
    training = train_from_knowledge(features, known, QUICK, xy=xy)
    assert training.accuracy.confusion.sum() == 6 * 24 and training.accuracy.overall[0] > 0.85 and training.shares
    assert all(len(set(training.folds.fold[plot // 2 == number])) == 1 for number in range(3))


def test_plots_that_miss_the_trees_are_counted_or_refused(monitor):
    features, species, plot, xy = forest(8)
    known = Knowledge(composition=composition(plot, species))
    train_from_knowledge(features, known, QUICK, xy=xy + np.array([200, 0]), monitor=monitor)
    assert "2 of 8 plots or stands have fewer than 3" in monitor.log
    with pytest.raises(FileError, match=r"a\.csv has no plot or stand.*CRS"):
        train_from_knowledge(features, known, QUICK, xy=xy + np.array([0, 500]))


def test_a_tally_gives_the_tall_crowns_the_species_of_its_thick_stems():
    stems = StemClasses(np.array([0, 1]), np.array([60.0, 15]), np.array([3.0, 30]))
    height = np.array([31.0, 30, 32, 13, 14, 12, 13, 14, 13])
    plots = PlotShares(CompositionKind.TALLY, np.zeros(9, np.int64), height, np.array([[0.6, 0.4]]), (stems,))
    probabilities = plots.soft_labels(np.zeros((9, 2)), np.arange(9))
    assert (probabilities[:3, 0] > 0.7).all() and (probabilities[3:, 1] > 0.9).all()


@pytest.fixture
def blind_map():
    """Mapped by the model of a forest without firs."""
    features, species, plot, _ = forest(8, seed=1, evenness=5)
    settings = TrainingSettings(Classifier.QDA_BY_F_TEST, folds=2, repeats=0)
    model = train_classifier(features, np.where(species == "fir", "", species), settings, plots=plot).model
    features, species, plot, xy = forest(12, evenness=5)
    return features, species, plot, xy, apply_model(model, features)


def test_corrections_spread_to_like_trees_and_test_nothing(blind_map, monitor):
    features, species, _, xy, earlier = blind_map
    corrected = np.where((species == "fir") & (np.arange(len(species)) % 3 == 0), "fir", "")
    known = knowledge_of_map(earlier, corrected, np.full(len(species), ""), None, "", Notes(monitor))
    training = train_from_knowledge(features, known, QUICK, xy=xy)
    names = with_corrections(apply_model(training.model, features), corrected).names
    assert training.accuracy is None and (names[corrected != ""] == "fir").all()
    assert np.mean((names == species)[corrected == ""]) > np.mean((earlier.names == species)[corrected == ""]) + 0.08


def test_correcting_field_trees_does_not_raise_their_accuracy(blind_map, monitor):
    features, species, plot, xy, earlier = blind_map
    field = np.random.default_rng(0).permutation(species)
    known = knowledge_of_map(earlier, field, field, plot, "field stems", Notes(monitor))
    accuracy = train_from_knowledge(features, known, QUICK, xy=xy).accuracy
    assert accuracy.confusion.sum() == len(field) and accuracy.overall[0] < accuracy.majority + 0.05
    seen_by_the_map = knowledge_of_map(earlier, field, field, plot, "field stems, plots", Notes(monitor))
    assert seen_by_the_map.species is None


def test_groups_rename_join_drop_and_pool(monitor):
    features, species, plot, _ = forest(8)
    species = species.astype("U12")
    species[:4], species[4:7], species[7:9] = "birch", "oak", "holly"
    groups = (("FIR", "conifer"), ("spruce", "conifer"), ("holly", ""))
    settings = TrainingSettings(Classifier.NEAREST_CENTRE, folds=2, groups=groups, pool_below=10)
    training = train_classifier(features, species, settings, plots=plot, monitor=monitor)
    assert training.model.classes == ("beech", "conifer", "other broadleaf") and len(training.true) == len(plot) - 2
    assert ("oak", "other broadleaf") in training.model.groups and "no class: holly" in monitor.log
    with pytest.raises(FwSpeciesError, match="lists none of the field's codes"):
        train_classifier(features, species, TrainingSettings(groups=(("PIAB", "conifer"),)))


def test_the_finest_grouping_that_holds_joins_only_what_is_confused():
    rng = np.random.default_rng(0)
    label = np.arange(400) % 4
    probabilities = np.eye(4)[np.where(label >= 2, rng.integers(2, 4, 400), label)] * 0.9 + 0.025
    groupings = coarser_groupings(("PIAB", "ABAL", "FASY", "ACPS"), label, probabilities)
    proposed = finest_that_holds(groupings)
    assert not groupings[0].holds and proposed.accuracy == 1
    assert sorted(map(sorted, proposed.groups)) == [["ABAL"], ["ACPS", "FASY"], ["PIAB"]]
    assert groupings[-1].title == "Conifer or broadleaf"


def test_the_ways_in_which_registers_write_shares():
    assert mixtures_in(["7S3B", "10B"]) == [[("S", 7), ("B", 3)], [("B", 10)]]
    assert mixtures_in(["Norway spruce 70%, beech 30%", "oak"]) == [
        [("Norway spruce", 70), ("beech", 30)],
        [("oak", 1)],
    ]
    assert mixtures_in(["PIPA2", "QULA2"]) is None and mixtures_in(["10", "100"]) is None
    assert numbered_pairs(["stand", "BA1", "Anteil1", "BA2", "Anteil2"]) == [(1, 2), (3, 4)]
    assert numbered_pairs(["sp1", "sp1_pct", "sp2", "sp2_pct", "d13"]) == [(0, 1), (2, 3)]
    values = np.array([[80.0, 40], [60, 10], [40, 90]])
    assert (
        columns_of_shares(["age", "spruce", "beech"], values)
        == columns_of_shares(["age", "A_pct", "B %"], values)
        == [1, 2]
    )
    assert columns_of_shares(["age", "site", "height"], values) == []


def test_a_unit_is_no_part_of_a_species():
    headings = ["spruce (m³/ha)", "spruce [-]", "share_spruce (m2)", "spruce (%)", "oak (red)"]
    assert [*map(species_in_heading, headings)] == ["spruce"] * 4 + ["oak (red)"]


def test_the_proposed_groups_are_of_the_fields_own_codes():
    proposed = Grouping("", (("FASY",), ("spruce", "ABAL")), 0.9, 0.8, 0.5)
    rows = proposed.as_table((("PIAB", "spruce"), ("PISI", "spruce"), ("TABA", "")))
    assert rows == [("FASY", "FASY"), ("spruce, PIAB, PISI, ABAL", "spruce and others"), ("TABA", "")]


@pytest.mark.parametrize("is_right", [True, False])
def test_a_model_that_fails_on_plots_is_doubted(is_right):
    _, species, plot, xy = forest()
    probabilities = 1.0 * (species[:, None] == (NAMES if is_right else np.roll(NAMES, 1)))
    mapped = Species(tuple(NAMES), probabilities, True, Notes(Monitor()))
    errors_on_plots(composition(plot, species).as_field_data(), TreeTable(xy, np.full(len(plot), 20.0)), mapped, ())
    assert mapped.supported == is_right


@pytest.mark.parametrize(
    "more",
    [
        {"conifer": [83, 79, 100], "broadleaf": [17, 21, 0]},
        {"under_fir": [0, 20, 40], "under_beech": [100, 80, 60]},
        {"u fir": [0, 20, 40], "u beech": [100, 80, 60]},
    ],
)
def test_subtotals_and_lower_storeys_are_no_species(more):
    columns = {"spruce": [32, 27, 59], "pine": [51, 52, 41], "beech": [17, 21, 0]} | more
    assert columns_of_shares(list(columns), np.array(list(columns.values()), float)) == [0, 1, 2]


def test_a_column_of_the_other_broadleaves_is_no_subtotal():
    columns = {"spruce": [100] * 8 + [50, 60], "beech": [0] * 8 + [40, 10], "broadleaf": [0] * 8 + [10, 30]}
    assert columns_of_shares(list(columns), np.array(list(columns.values()), float)) == [0, 1, 2]


def test_a_slash_parts_species_or_storeys():
    assert mixtures_in(["7S3B / 10F", "5S5B"]) == [[("S", 7), ("B", 3)], [("S", 5), ("B", 5)]]
    assert mixtures_in(["fir 70/oak 30", "fir 20/oak 80"]) == [[("fir", 70), ("oak", 30)], [("fir", 20), ("oak", 80)]]


def test_corrected_species_replace_their_kinds_but_one_odd_tree_does_not():
    features, species, _, _ = forest()
    conifer = np.where(species == "beech", 0.1, 0.9)
    notes, empty = Notes(Monitor()), np.full(len(species), "")
    kinds = Species(("conifer", "broadleaf"), np.c_[conifer, 1 - conifer], True, notes)
    corrected = np.where(np.arange(len(species)) % 12 == 0, species, "")
    training = train_from_knowledge(features, knowledge_of_map(kinds, corrected, empty, None, "", notes), QUICK)
    assert training.model.classes == tuple(NAMES)
    assert np.mean(apply_model(training.model, features).names == species) > 0.85
    odd = knowledge_of_map(kinds, np.where(np.arange(len(species)) < 9, "larch", ""), empty, None, "", notes)
    assert odd.earlier.classes == kinds.classes and "The class conifer stays beside larch" in notes.warnings[-1]
