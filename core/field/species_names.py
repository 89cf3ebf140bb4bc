"""Which tree a class name stands for: scientific names, common names, and the codes made from them."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

CONIFER, BROADLEAF = "conifer", "broadleaf"

# A genus with its common names, and after each | a species with its own. The names are English, German, French and
# Nordic, without accents. One that starts with - also ends compounds, and one that starts with = counts only alone.
# A name that is listed twice means either.
_CONIFERS = """
Abies: fir, -tanne, sapin, -adelgran, -edelgran, -pihta, =ta | alba: silver fir, weisstanne, sapin pectine, =wta
    | amabilis: pacific silver fir | balsamea: balsam fir, sapin baumier | concolor: white fir | fraseri
    | grandis: grand fir, kustentanne | lasiocarpa: subalpine fir | magnifica: red fir | nordmanniana
    | procera: noble fir | sibirica
Calocedrus: | decurrens: incense cedar
Cedrus: cedar, -zeder, cedre | atlantica: atlas cedar | deodara | libani
Chamaecyparis: cypress, -scheinzypresse | lawsoniana: port orford cedar, lawson cypress
    | nootkatensis: yellow cedar, alaska cedar | obtusa: hinoki | thyoides: atlantic white cedar
Cryptomeria: | japonica: sugi, japanese cedar
Cupressus: cypress, -zypresse, cypres | macrocarpa | sempervirens
Juniperus: juniper, -wacholder, genevrier, kataja, einer | communis | occidentalis | osteosperma | scopulorum
    | virginiana: eastern redcedar, eastern red cedar
Larix: larch, -larche, -laerche, meleze, =lark, lerk, laerk, -lehtikuusi, =la, =lae
    | decidua: european larch, europaische larche, =ela | kaempferi: japanese larch, japanische larche, =jla
    | laricina: tamarack | occidentalis: western larch | sibirica
Picea: spruce, -fichte, epicea, epinette, =gran, -kuusi, =fi
    | abies: norway spruce, rottanne, rodgran, epicea commun | engelmannii: engelmann spruce
    | glauca: white spruce, epinette blanche | mariana: black spruce, epinette noire | omorika | pungens: blue spruce
    | rubens: red spruce | sitchensis: sitka spruce, sitkafichte, sitkagran, epicea de sitka
Pinus: pine, -kiefer, -fohre, -foehre, pin, =tall, -furu, fyr, -manty, pinyon, =ki, =kie
    | sylvestris: scots pine, scotch pine, waldkiefer, waldfohre, pin sylvestre, skovfyr | albicaulis: whitebark pine
    | banksiana: jack pine, pin gris | cembra: swiss stone pine, arve, zirbe, zirbelkiefer, arolle
    | contorta: lodgepole pine, lodgepole, contorta, contortatall | echinata: shortleaf pine | edulis
    | elliottii: slash pine | flexilis: limber pine | halepensis: aleppo pine, pin d alep | jeffreyi: jeffrey pine
    | lambertiana: sugar pine | monticola: western white pine | mugo: latsche
    | nigra: black pine, corsican pine, schwarzkiefer, pin noir, pin laricio | palustris: longleaf pine, longleaf
    | pinaster: maritime pine, pin maritime | pinea: pin parasol | ponderosa: ponderosa pine, ponderosa
    | radiata: radiata pine, monterey pine | resinosa: red pine | rigida: pitch pine | sabiniana
    | strobus: eastern white pine, white pine, strobe, weymouthskiefer | taeda: loblolly pine, loblolly
    | uncinata: pin a crochets | virginiana: virginia pine
Pseudotsuga: | menziesii: douglas fir, douglas, douglasfir, douglasie, douglastanne, douglasgran, douglaskuusi,
    sapin de douglas, doug fir, =dgl, =df
Sequoia: | sempervirens: redwood
Sequoiadendron: | giganteum: giant sequoia, mammutbaum
Taxodium: | ascendens: pond cypress, pondcypress | distichum: bald cypress, baldcypress, sumpfzypresse
Taxus: yew, eibe, =if, idegran, barlind, taks, marjakuusi | baccata | brevifolia
Thuja: cedar, cedre, thuya, arborvitae, -lebensbaum | occidentalis: northern white cedar, eastern white cedar
    | plicata: western redcedar, western red cedar, redcedar
Tsuga: hemlock, hemlocktanne, pruche | canadensis: eastern hemlock | heterophylla: western hemlock, =wh
    | mertensiana: mountain hemlock
"""
_BROADLEAVES = """
Acer: maple, sycamore, -ahorn, erable, -lonn, -vaahtera, =ah
    | pseudoplatanus: sycamore maple, bergahorn, erable sycomore, sycomore, =bah
    | campestre: field maple, feldahorn, erable champetre | circinatum: vine maple | macrophyllum: bigleaf maple
    | negundo: boxelder, box elder | opalus | pensylvanicum: striped maple
    | platanoides: norway maple, spitzahorn, erable plane | rubrum: red maple, erable rouge
    | saccharinum: silver maple | saccharum: sugar maple, erable a sucre
Aesculus: horse chestnut, buckeye, rosskastanie, marronnier | hippocastanum
Alnus: alder, -erle, aulne, aune, =al, =or, =el, -leppa, =er
    | glutinosa: black alder, schwarzerle, roterle, aulne glutineux, klibbal, svartor, rodel, tervaleppa
    | incana: grey alder, gray alder, grauerle, graal, graor, harmaaleppa | rubra: red alder | viridis
Amelanchier: serviceberry, felsenbirne | arborea | laevis
Arbutus: madrone, arbousier | menziesii | unedo
Betula: birch, -birke, bouleau, -bjork, birk, -koivu, =bi
    | pendula: silver birch, sandbirke, hangebirke, bouleau verruqueux, vartbjork, rauduskoivu
    | alleghaniensis: yellow birch, bouleau jaune | lenta: sweet birch | nigra: river birch | papyrifera: paper birch
    | pubescens: downy birch, moorbirke, glasbjork, hieskoivu
Carpinus: hornbeam, hainbuche, weissbuche, hagebuche, charme, avenbok, agnbok, avnbog, =hbu | betulus | caroliniana
Carya: hickory, pecan, caryer | cordiformis | glabra: pignut hickory | ovata: shagbark hickory
    | tomentosa: mockernut hickory
Castanea: chestnut, -kastanie, chataignier | dentata | sativa: sweet chestnut, edelkastanie, esskastanie
Celtis: hackberry, sugarberry, micocoulier | australis | laevigata | occidentalis
Cornus: dogwood, hartriegel, cornouiller | florida | nuttallii
Corylus: hazel, hasel, noisetier, coudrier, hassel | avellana
Crataegus: hawthorn, weissdorn, aubepine | monogyna
Eucalyptus: eucalypt, eukalyptus, blue gum | globulus | nitens
Fagus: beech, -buche, hetre, =bok, =bog, pyokki, =bu | sylvatica: european beech, rotbuche, =rbu
    | grandifolia: american beech | orientalis
Frangula: faulbaum, bourdaine, alder buckthorn | alnus | purshiana: cascara
Fraxinus: ash, -esche, frene, =ask, saarni, =es | excelsior: european ash | americana: white ash | angustifolia
    | latifolia | nigra: black ash | ornus | pennsylvanica: green ash
Gordonia: | lasianthus: loblolly bay
Ilex: holly, stechpalme, houx | aquifolium | opaca
Juglans: walnut, butternut, -walnuss, nussbaum, noyer | cinerea | nigra: black walnut, schwarznuss | regia
Liquidambar: | styraciflua: sweetgum, sweet gum
Liriodendron: | tulipifera: tulip tree, tuliptree, tulip poplar, yellow poplar, tulpenbaum, tulipier
Lyonia: fetterbush | ferruginea | lucida
Magnolia: magnolie, sweetbay | acuminata | fraseri | grandiflora | virginiana
Malus: apple, -apfel, pommier | sylvestris
Notholithocarpus: | densiflorus: tanoak
Nyssa: tupelo | aquatica | biflora | sylvatica: blackgum, black gum
Olea: olive, olivier | europaea
Ostrya: hop hornbeam, hophornbeam, hopfenbuche, charme houblon | carpinifolia | virginiana
Oxydendrum: | arboreum: sourwood
Persea: redbay, swamp bay | borbonia | palustris
Platanus: sycamore, plane, platane | occidentalis: american sycamore | orientalis
Populus: poplar, cottonwood, aspen, -pappel, peuplier, -poppel
    | tremula: european aspen, aspe, espe, zitterpappel, tremble, =asp, =osp, haapa | alba | balsamifera | deltoides
    | grandidentata | nigra | tremuloides: trembling aspen, quaking aspen | trichocarpa
Prunus: cherry, -kirsche, cerisier, -korsbar, -kirsebaer, hagg, tuomi | avium: wild cherry, vogelkirsche, merisier
    | padus | pensylvanica: pin cherry | serotina: black cherry
Pyrus: pear, wildbirne, poirier | communis | pyraster
Quercus: oak, -eiche, chene, =ek, eik, =eg, tammi, =ei
    | robur: pedunculate oak, english oak, stieleiche, chene pedoncule, =sei | agrifolia | alba: white oak
    | cerris: zerreiche | chrysolepis | coccinea: scarlet oak | douglasii: blue oak | falcata: southern red oak
    | garryana: oregon white oak | geminata: sand live oak | hemisphaerica | ilex: holm oak, chene vert | kelloggii
    | laevis | laurifolia | macrocarpa: bur oak | montana: chestnut oak | nigra: water oak | palustris: pin oak
    | petraea: sessile oak, traubeneiche, chene sessile, chene rouvre, =tei | phellos: willow oak
    | pubescens: downy oak, flaumeiche, chene pubescent | pyrenaica | rubra: red oak, roteiche, chene rouge, =rei
    | stellata: post oak | suber: cork oak, chene liege | velutina: black oak | virginiana | wislizeni
Rhamnus: buckthorn, kreuzdorn | cathartica | purshiana
Robinia: | pseudoacacia: black locust, robinie, robinier
Salix: willow, -weide, saule, salg, selje, =pil, paju, raita | alba | caprea | fragilis | nigra
Sassafras: | albidum
Sorbus: alisier, sorbier | aucuparia: rowan, mountain ash, eberesche, vogelbeere, ronn, rogn, =ron, pihlaja
    | aria: whitebeam, mehlbeere, alisier blanc | domestica: speierling | intermedia: oxel | torminalis: elsbeere
Tilia: lime, linden, basswood, -linde, tilleul, lind, -lehmus, =li | americana | cordata: winterlinde
    | platyphyllos: sommerlinde
Ulmus: elm, -ulme, orme, =alm, -jalava | americana | glabra: wych elm, bergulme | laevis | minor | rubra
"""
_KIND_WORDS = {
    CONIFER: r"conifer\w*|softwoods?|needle ?lea[fv]\w*|nadel\w*|ndh|resineux|barr(trad|skog)?|bartr\w+|naletr\w+"
    r"|havu(puu\w*)?",
    BROADLEAF: r"broad ?lea[fv]\w*|hardwoods?|deciduous|\w*laub(baum\w*|holz\w*|wald)?|lbh|feuillus?|lov(tr\w+|skog)?"
    r"|lauv\w*|lehti(puu\w*)?",
}
_DENIAL = re.compile(r"\b(non|not|no|nicht|kein\w*|sauf|except|without|ohne)\b")
_LETTERS = str.maketrans({"ø": "o", "æ": "ae"})
_LONGEST_NAME = 3
# The first name of each other genus is its English one.
_WITHOUT_ENGLISH_NAME = ("Frangula", "Magnolia", "Platanus", "Sorbus", "Thuja")


class Taxon(NamedTuple):
    """What a name does not tell is empty."""

    kind: str
    genus: str = ""
    epithet: str = ""


def leaf_type_of(name: str) -> str:
    """Gives "conifer" or "broadleaf", and empty text for a name that is unknown or may be either.

    Example:
        >>> leaf_type_of("PIAB + Weißtanne"), leaf_type_of("spruce + beech")
        ('conifer', '')
    """
    return _taxon_of(name).kind


def genus_of(name: str) -> str:
    """The Latin genus, and empty text for a name that is unknown or may mean several."""
    return _taxon_of(name).genus


def full_name(name: str) -> str:
    """For a code such as PIAB, "Spruce (Picea abies)". Any other name stays as it is."""
    taxon = _taxon_of(name)
    if not taxon.genus or "".join(_plain_words(name)) not in _codes(taxon):
        return name
    of_genus = next(names for one, names in _listed() if one == Taxon(taxon.kind, taxon.genus))
    english = of_genus[0].lstrip("-=") if of_genus and taxon.genus not in _WITHOUT_ENGLISH_NAME else ""
    latin = f"{taxon.genus} {taxon.epithet}".strip()
    return f"{english.capitalize()} ({latin})" if english else latin


def taxa_in(name: str) -> set[Taxon]:
    """All that a name joins or may mean. An unknown part is a taxon without a kind."""
    return {taxon for part in re.split(r"[+/&]", name) for taxon in _meanings(_plain_words(part)) or {Taxon("")}}


@lru_cache(maxsize=4096)
def _taxon_of(name: str) -> Taxon:
    """What all that the name may mean have in common."""
    shared = []
    for values in zip(*taxa_in(name)):
        if len(set(values)) > 1:
            break
        shared.append(values[0])
    return Taxon(*shared) if shared else Taxon("")


def _plain_words(text: str) -> list[str]:
    """Without accents or digits, which also drops the number that tells equal codes apart, as in PIPA2."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
    return re.findall(r"[^\W\d_]+", "".join(sign for sign in letters if not unicodedata.combining(sign)))


def _meanings(words: list[str]) -> set[Taxon]:
    text, index = " ".join(words), _index()
    if _DENIAL.search(text):
        return set()
    found = index.get(f"={text}") or set(_named_in(words))
    scientific = {taxon for taxon in found if taxon.genus.lower() in words}
    # What follows a scientific name is its author, who may be called Douglas.
    if any(taxon.genus.lower() == words[0] for taxon in scientific):
        return scientific
    kinds = {kind for kind, pattern in _KIND_WORDS.items() if re.search(rf"\b({pattern})\b", text)}
    # A deciduous conifer is a larch.
    if "deciduous conifer" in text:
        kinds = {CONIFER}
    return found | {Taxon(kind) for kind in kinds - {taxon.kind for taxon in found}}


def _named_in(words: list[str]) -> Iterator[Taxon]:
    """The longest names first, since a Douglas fir is no fir."""
    index = _index()
    while words:
        sizes = range(min(_LONGEST_NAME, len(words)), 0, -1)
        keys = [(" ".join(words[:size]), size) for size in sizes]
        keys += [(key.removesuffix(plural), size) for plural in ("s", "es", "n") for key, size in keys]
        keys.sort(key=lambda key: -key[1])
        keys += [(f"-{words[0][start:]}", 1) for start in range(len(words[0]))]
        key, size = next((key for key in keys if key[0] in index), ("", 1))
        yield from index.get(key, ())
        words = words[size:]


@lru_cache(maxsize=1)
def _index() -> dict[str, set[Taxon]]:
    names: dict[str, set[Taxon]] = defaultdict(set)
    codes: dict[str, set[Taxon]] = defaultdict(set)
    for taxon, common in _listed():
        for name in (f"{taxon.genus.lower()} {taxon.epithet}".strip(), *common):
            names[name].add(taxon)
            names[name.lstrip("-")].add(taxon)
        for code in _codes(taxon):
            codes[code].add(taxon)
    return {**codes, **names}


def _listed() -> Iterator[tuple[Taxon, list[str]]]:
    for kind, table in ((CONIFER, _CONIFERS), (BROADLEAF, _BROADLEAVES)):
        for line in re.split(r"\n(?=\w)", table.strip()):
            genus = line.partition(":")[0]
            for entry in line.split("|"):
                latin, _, common = (part.strip() for part in entry.partition(":"))
                names = [name.strip() for name in common.split(",") if name]
                yield Taxon(kind, genus, "" if latin == genus else latin), names


def _codes(taxon: Taxon) -> list[str]:
    """Such as QUERC and QUsp for a genus, and QURU, QUERUB and Q. rubra for a species."""
    genus, epithet = taxon.genus.lower(), taxon.epithet
    if not epithet:
        return [genus[:5], f"{genus[:2]}sp", f"{genus[:3]}sp", f"{genus[:3]}spp"]
    return [f"{genus[0]} {epithet}", *(genus[:size] + epithet[:size] for size in (2, 3, 4))]
