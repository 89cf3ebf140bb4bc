"""The names and aliases of a stand's estimates, by whether they include the hidden stems."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...core.inventory.volume import TITLES

# Figures with and without the hidden stems never share a name.
TOTALS = {True: ("all_stems_ha", "basal_area_ha", "volume_ha"), False: ("", "seen_basal_ha", "seen_volume_ha")}
BY_SPECIES = {True: ("n_ha_", "g_ha_", "v_ha_"), False: ("seen_n_", "seen_g_", "seen_v_")}
BY_DIAMETER = {True: "dbh_", False: "seen_"}
LIMITS = ("stems", "basal", "volume")

_WHOSE = {True: "hidden stems included", False: "visible trees only"}


def stand_aliases(names: Sequence[str]) -> dict[str, str]:
    """For the estimates among the fields of a stand summary."""
    whole = {
        "covered": "Share that the survey covers",
        "size_doubt": "Share of basal area outside what the size model saw",
    }
    prefixes = {"mix_": "Share of visible trees by probability:"}
    for has_hidden, whose in _WHOSE.items():
        whole |= {name: f"{words}, {whose}" for name, words in zip(TOTALS[has_hidden], TITLES)}
        prefixes |= {prefix: f"{words}, {whose}:" for prefix, words in zip(BY_SPECIES[has_hidden], TITLES)}
    for name, words in zip(LIMITS, TITLES):
        whole |= {f"{name}_low": f"{words}, lower 95 % limit", f"{name}_high": f"{words}, upper 95 % limit"}
    aliases = {name: whole[name] for name in names if name in whole}
    for prefix, words in prefixes.items():
        aliases |= {name: f"{words} {name[len(prefix) :]}" for name in names if name.startswith(prefix)}
    for has_hidden, prefix in BY_DIAMETER.items():
        for found in filter(None, (re.fullmatch(rf"{prefix}(\d+)_(\d+|up)", name) for name in names)):
            span = f"from {found[1]} cm" if found[2] == "up" else f"of {found[1]} to {found[2]} cm"
            aliases[found[0]] = f"Stems per ha {span}, {_WHOSE[has_hidden]}"
    return aliases
