"""What a map that the user has corrected can teach, and what may still test the result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..notes import Notes
from .estimates import Species
from .labels import clean_labels
from .lessons import BY_STEMS, Knowledge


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
    if stems and BY_STEMS in taught_by:
        notes.say("The map has learned from its field stems and from more, so they cannot test the new one.")
        return Knowledge(corrected=np.where(corrected == "", field, corrected), earlier=earlier)
    return Knowledge(field, plots, corrected=corrected, earlier=earlier)


def with_corrections(species: Species, corrected: np.ndarray) -> Species:
    """A corrected tree is surely what the user says, whatever the model makes of it."""
    corrected, chances = clean_labels(corrected, known=species.classes), species.probabilities.copy()
    is_class = corrected[:, None] == np.array(species.classes)
    rows = is_class.any(axis=1)
    chances[rows] = is_class[rows]
    return replace(species, probabilities=chances)
