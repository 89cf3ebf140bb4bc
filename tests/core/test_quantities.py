"""A further quantity takes one entry."""

from dataclasses import replace

import numpy as np
import pytest
from inventories import layered_forest, rectangle

from fw_species.core import Quantity, estimate_sizes, estimate_stands
from fw_species.core.inventory.basis import read_basis
from fw_species.core.inventory.quantities import QUANTITIES, LearnedTotal
from fw_species.core.inventory.stand_fields import stand_aliases
from fw_species.core.reports.plan.writing import write_plan

WOOD = Quantity(
    name="stem wood",
    title="Stem wood (t/ha)",
    of_stem=lambda stems: 400 * stems.volume,
    follows=LearnedTotal.CYLINDER_VOLUME,
    tree_field="wood",
    tree_alias="Stem wood, with hidden stems (kg)",
    tree_decimals=1,
    stand_field="wood_ha",
    visible_field="seen_wood_ha",
    species_prefix="w_ha_",
    visible_prefix="seen_w_",
    limits_prefix="wood",
    decimals=1,
    stand_unit=1000,
)


@pytest.fixture
def with_wood():
    QUANTITIES.append(WOOD)
    yield
    QUANTITIES.remove(WOOD)


def test_one_entry_reaches_the_trees_the_stands_and_their_pages(with_wood, tmp_path):
    forest = layered_forest()
    trees = forest.crowns.as_tree_table()
    sizes = estimate_sizes(trees, composition=forest.tally())
    assert sizes.columns["wood"] == pytest.approx(400 * sizes.volume_all, abs=0.06)
    # What released models and maps store stays as it is.
    sizes.model.check()
    assert len(read_basis(str(sizes.basis)).precision.between_stands) == 3

    trees = sizes.added_to(replace(trees, species=np.full(trees.count, "fir")))
    stands = estimate_stands([rectangle(0, 0, 240, 480)], trees)
    columns = stands.columns
    for ours, of_volume in (("wood_ha", "volume_ha"), ("wood_low", "volume_low"), ("w_ha_fir", "v_ha_fir")):
        assert columns[ours] == pytest.approx(0.4 * columns[of_volume], abs=0.1)
    assert stand_aliases(stands)["wood_ha"] == "Stem wood (t/ha), hidden stems included"
    write_plan(tmp_path / "stands.html", stands, trees)
    assert (tmp_path / "stands.html").read_text("utf-8").count("Stem wood (t/ha)") == 2
