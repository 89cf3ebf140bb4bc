"""Class names are recognised as people write them, and doubtful ones are not guessed."""

import pytest

from fw_species.core.field.species_names import genus_of, leaf_type_of, taxa_in

GENERA = {
    ("conifer", "Picea"): "PIAB, Picea abies (L.) H. Karst., P. abies, picea_abies, Fichte, Rottanne, Épicéa, gran, "
    "kuusi, Rødgran, dead spruce, PISI, PICABI, Fi, PIAB + PISI",
    ("conifer", "Abies"): "ABAL, silver fir, Weißtanne, sapin pectiné, Ædelgran, firs, Abies grandis (Douglas) Lindl.",
    ("conifer", "Pinus"): "PIPA2, PISY, PIUN, PIEL, PITA, PINUS, Pinus sp., Föhre, pin sylvestre, tall, mänty",
    ("conifer", "Pseudotsuga"): "PSME, Douglas-fir, Douglasie, Pseudotsuga menziesii",
    ("conifer", "Larix"): "larches, Lärche, mélèze, lehtikuusi",
    ("conifer", "Tsuga"): "TSHE, TSCA, western hemlock",
    ("conifer", "Taxus"): "TABA, if",
    ("conifer", ""): "conifer, Other conifers, Nadelholz, résineux, PIAB+ABAL, spruce-fir, cedar, PIsp",
    ("broadleaf", "Fagus"): "FASY, FAGR, Rotbuche, hêtre, bøk, Buchen",
    ("broadleaf", "Carpinus"): "Hainbuche, Carpinus betulus",
    ("broadleaf", "Quercus"): "QURU, QULA3, QUERC, pin oak, chestnut oak, Quercus ilex, Traubeneiche, chênes",
    ("broadleaf", "Acer"): "ACRU, ACPS, ACSA3, ACOP, ACCI, Bergahorn, érable plane, sycamore maple",
    ("broadleaf", "Sorbus"): "SOAU, SOAR, mountain ash, Eberesche",
    ("broadleaf", "Betula"): "BEsp, BETUL, BEPE, björk, rauduskoivu",
    ("broadleaf", "Liriodendron"): "LITU, yellow-poplar",
    ("broadleaf", ""): "broadleaf, broad-leaved, Laubholz, feuillus, FASY + ACPS, sycamore",
    ("", ""): "other, dead, 12, , class 3, tall shrubs, spruce + beech, PIAB + other, non-conifer, CADE, ZZZZ, 云杉",
}


@pytest.mark.parametrize("meaning", GENERA)
def test_names_give_their_kind_and_genus(meaning):
    names = GENERA[meaning].split(", ")
    assert {name: (leaf_type_of(name), genus_of(name)) for name in names} == dict.fromkeys(names, meaning)


def test_a_species_is_named_only_where_the_name_tells_it():
    assert taxa_in("QURU + Quercus rubra L. + northern red oak") == {("broadleaf", "Quercus", "rubra")}
    assert taxa_in("oak + Quercus sp.") == {("broadleaf", "Quercus", "")}
    assert {taxon.epithet for taxon in taxa_in("POTR")} == {"tremula", "tremuloides", "trichocarpa"}
