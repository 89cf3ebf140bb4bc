"""What a map that the user has corrected can teach, and what may still test the result."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from ..field.species_names import leaf_type_of
from ..notes import Notes
from ..species.estimates import LEAF_TYPES, Species
from ..tables.labels import clean_labels, is_dead
from ..text import listed
from .training_labels import BY_STEMS, Knowledge

_FEWEST_FOR_A_LEAF_TYPE = 5


def knowledge_of_map(
    earlier: Species, corrected: np.ndarray, field: np.ndarray, plots: np.ndarray | None, taught_by: str, notes: Notes
) -> Knowledge:
    """`field` are the species of field stems, and `taught_by` says what the `earlier` map has learned from.

    A map's probabilities carry all that it has learned, but a stem that it has seen cannot test what learns from them.
    """
    stems = np.count_nonzero(field != "")
    notes.say(f"{np.count_nonzero(corrected != ''):,} trees are corrected. They teach the model, and never test it.")
    if stems and taught_by == BY_STEMS:
        notes.say(f"The map's {stems:,} field stems teach it again, and test it as before.")
        return Knowledge(field, plots, corrected=corrected)
    notes.say("All other trees keep the model near the map as it was.")
    earlier = _with_species_for_leaf_types(earlier, corrected, notes)
    if stems and BY_STEMS in taught_by:
        notes.say("The map has learned from its field stems and from more, so they cannot test the new one.")
        return Knowledge(corrected=np.where(corrected == "", field, corrected), earlier=earlier)
    return Knowledge(field, plots, corrected=corrected, earlier=earlier)


def _with_species_for_leaf_types(earlier: Species, corrected: np.ndarray, notes: Notes) -> Species:
    """Conifer and broadleaf give way to the species that the user names, or would win against them."""
    if not set(earlier.classes) & set(LEAF_TYPES):
        return earlier
    counts = Counter(name for name in corrected.tolist() if name)
    probabilities = dict(zip(earlier.classes, earlier.probabilities.T))
    for leaf_type in (leaf_type for leaf_type in LEAF_TYPES if leaf_type in probabilities):
        species = sorted(
            name for name in counts if leaf_type_of(name) == leaf_type and name != leaf_type and not is_dead(name)
        )
        if not species:
            continue
        # One odd species among the conifers does not make all of them that.
        if leaf_type in counts or len(counts) < 2 or sum(counts[name] for name in species) < _FEWEST_FOR_A_LEAF_TYPE:
            notes.warn(
                f"The class {leaf_type} stays beside {listed(species)}, and keeps most of its trees.",
                f"To replace it, correct {_FEWEST_FOR_A_LEAF_TYPE} or more of them, to two species or more on the map "
                f"and none to {leaf_type}.",
                code="leaf_type_stays",
            )
            continue
        notes.warn(
            f"Every {leaf_type} is now taken to be one of {listed(species)}.",
            "Correct some trees of any other too.",
            code="leaf_type_replaced",
        )
        share = probabilities.pop(leaf_type) / len(species)
        probabilities |= {name: probabilities.get(name, 0) + share for name in species}
    return replace(earlier, classes=tuple(probabilities), probabilities=np.column_stack(list(probabilities.values())))


def with_corrections(species: Species, corrected: np.ndarray) -> Species:
    """A corrected tree is surely what the user says, whatever the model makes of it."""
    corrected, probabilities = clean_labels(corrected, known=species.classes), species.probabilities.copy()
    is_class = corrected[:, None] == np.array(species.classes)
    rows = is_class.any(axis=1)
    probabilities[rows] = is_class[rows]
    return replace(species, probabilities=probabilities)
