"""Damages files as transfers, disks and faulty writers do, in ways that a seed repeats."""

import io
import json
import struct
import zipfile

import numpy as np

EXTREMES = (
    *(struct.pack("<B", value) for value in (0, 1, 127, 255)),
    *(struct.pack("<H", value) for value in (0, 60_000, 2**16 - 1)),
    *(struct.pack("<I", value) for value in (0, 60_000, 2**31 - 1, 4_000_000_000, 2**32 - 1)),
    *(struct.pack("<q", value) for value in (0, -1, 5_000_000_000, 2**63 - 1, -(2**63))),
    *(struct.pack("<f", value) for value in (np.nan, np.inf, -3e38, 1e-40)),
    *(struct.pack("<d", value) for value in (np.nan, -np.inf, 1e300, 1e-300, 1e11)),
)
_SIGNS = (*b'" , ; \t \n \r \0 # . - e999 1e308 nan inf \xff \xef\xbb\xbf ( [ { } / \\u0000 \\ud800'.split(b" "), b" ")
_JSON_VALUES = (None, True, -1, 0, 2, 10**30, 1e308, float("nan"), "", "a", "\0", "a" * 5000, [], [[]], {}, {"a": 1})


def overwritten(data, place, new):
    return (data[:place] + new + data[place + len(new) :])[: len(data)]


def damage_bytes(data, rng):
    """Mostly near the ends, where the headers and tables are."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        size = len(data)
        low, high = ((0, min(size, 400)), (0, min(size, 1500)), (max(size - 40, 0), size), (0, size))[rng.integers(4)]
        place, length = int(rng.integers(low, max(high, 1))), int(rng.choice([1, 2, 8, 300]))
        extreme = overwritten(data, place, _any_of(EXTREMES, rng))
        noisy = overwritten(data, place, rng.bytes(length))
        moved = (data[:place] + data[place + length :], data[:place] + rng.bytes(length) + data[place:])
        data = _any_of((*[extreme] * 5, *[noisy] * 3, *moved, data[:place], data[:place].ljust(size, b"\0")), rng)
    return data


def damage_text(data, rng):
    if rng.random() < 0.3:
        return damage_bytes(data, rng)
    for _ in range(rng.choice([1, 3, 30])):
        place = int(rng.integers(min(len(data), rng.choice([60, 10**9])) + 1))
        data = data[:place] + _any_of(_SIGNS, rng) * rng.choice([1, 1, 1, 3, 2000]) + data[place + rng.integers(9) :]
    return data[: rng.choice([len(data), len(data), rng.integers(200)])]


def damage_json(data, rng):
    """Mostly leaves valid JSON with one value changed or gone."""
    if rng.random() < 0.2:
        return damage_text(data, rng)
    document = json.loads(data)
    owner, key = _any_of(list(_places(document)), rng)
    if rng.random() < 0.2:
        del owner[key]
    else:
        owner[key] = _any_of(_JSON_VALUES, rng)
    return json.dumps(document).encode()


def damage_archive(data, rng):
    """Mostly changes one member and keeps the checksums right, as a faulty writer would."""
    if rng.random() < 0.3:
        return damage_bytes(data, rng)
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result, "w") as new:
        names = old.namelist()
        chosen = names[0] if rng.random() < 0.4 else _any_of(names, rng)
        damage = damage_json if chosen.endswith(".json") else damage_bytes
        for name in names:
            new.writestr(name, damage(old.read(name), rng) if name == chosen else old.read(name))
    return result.getvalue()


def _any_of(choices, rng):
    return choices[rng.integers(len(choices))]


def _places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from _places(value[key])
