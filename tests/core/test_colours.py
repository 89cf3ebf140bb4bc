"""A species keeps its colour from map to map, and readers without red or green cones can tell the colours apart."""

from itertools import combinations

import numpy as np
import pytest

from fw_species.core.reports.colours import GREY, MOST_COLOURS, class_colours

# Another simulation than the one that chose the colours: that of Viénot, Brettel and Mollon (1999).
SIGHTS = {
    "normal": np.eye(3),
    "protanopia": [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
    "deuteranopia": [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
}
FORESTS = [
    "PIAB ABAL FASY ACPS PISY PIUN SOAR SOAU FREX other dead",
    "gran tall björk asp al ek dead",
    "TSHE PSME RHPU ALRU PISI ACCI THPL",
    "QURU ACRU QUAL QUCO2 NYSY AMLA LITU MAGNO dead",
    "PIPA2 QULA2 QUGE2 PIEL PITA QUNI other",
    "conifer broadleaf spruce fir pine larch beech oak birch",
    "1 2 3 4 5 6 7 8",
]


def colours_of(*names):
    return class_colours(dict.fromkeys(names, 1))


def cielab(colour, sight):
    stored = np.array(list(bytes.fromhex(colour[1:]))) / 255
    linear = np.where(stored <= 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)
    to_xyz = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])
    x, y, z = np.cbrt(to_xyz @ np.clip(np.dot(sight, linear), 0, 1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("forest", FORESTS)
def test_classes_of_a_forest_differ_for_every_reader(forest):
    colours = colours_of(*forest.split()) | {"none": GREY}
    for reader, sight in SIGHTS.items():
        for one, other in combinations(colours, 2):
            gap = np.linalg.norm(cielab(colours[one], sight) - cielab(colours[other], sight))
            assert gap > 10, (reader, one, other)


@pytest.mark.parametrize(
    "names",
    [
        ("beech", "FASY", "Fagus sylvatica", "Rotbuche", "hêtre"),
        ("PIAB+ABAL", "fir + spruce", "PIAB_ABAL"),
        ("white oak", "QUAL"),
    ],
)
def test_a_class_keeps_its_colour_whatever_its_name_and_company(names):
    companies = ((), ("ACPS",), ("Pinus", "larch"))
    assert len({colours_of(name, *company)[name] for name in names for company in companies}) == 1


def test_a_class_without_a_fixed_colour_mostly_keeps_its_own():
    assert len({colours_of(name)[name] for name in ("Ulmus glabra", "ULGL", "Bergulme")}) == 1
    names = [f"kind {number}" for number in range(60)]
    kept = [colours_of(name)[name] == colours_of(name, "beech", "spruce", "kauri")[name] for name in names]
    assert np.mean(kept) > 0.7


def test_dead_trees_alone_are_grey_and_no_colour_is_shared():
    dead = ["dead", "dead spruce", "Totholz", "dead FASY"]
    living = ["spruce", "PIAB", "PISI", "PIAB+ABAL", "fir + dead fir", *(f"kind {n}" for n in range(15))]
    colours = colours_of(*dead, *living)
    assert len({*colours.values(), GREY}) == len(dead + living) + 1
    assert {name for name, colour in colours.items() if colour[1:3] == colour[3:5] == colour[5:]} == set(dead)


def test_only_the_most_common_classes_get_a_colour():
    colours = class_colours({f"species {number:02}": number for number in range(MOST_COLOURS + 4)})
    assert list(colours) == [f"species {number:02}" for number in range(4, MOST_COLOURS + 4)]
