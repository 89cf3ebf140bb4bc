"""Accuracy on known echoes and against RIEGL's own points; speed against gdecomp (`pip install gdecomp`)."""

from __future__ import annotations

from pathlib import Path

import laspy
import numpy as np
from harness import WAVEFORMS, process, run_parts, shared_script

STRIP = WAVEFORMS / "pulsewaves/100429_152240_2535pt_UTM.las"
METHODS = ("learned response", "Reitberger 2006")


def accuracy(folder: Path) -> None:
    known, echoes = folder / "known.las", folder / "echoes.las"
    for seed in (11, 12, 13, 14, 15):
        shared_script("known_echoes.py", "make", known, "--seed", seed)
        for method, name in enumerate(METHODS):
            process("decomposewaveforms", INPUT=known, METHOD=method, OUTPUT=echoes)
            print(f"seed {seed}, {name}:", shared_script("known_echoes.py", "score", known, echoes))
    vendor = laspy.read(STRIP)
    single = np.asarray(vendor.number_of_returns) == 1
    for method, name in enumerate(METHODS):
        process("decomposewaveforms", INPUT=STRIP, METHOD=method, OUTPUT=echoes)
        found = laspy.read(echoes)
        first, last = (np.searchsorted(found.gps_time, vendor.gps_time[single], side) for side in ("left", "right"))
        one = last - first == 1
        distance = np.linalg.norm(found.xyz[first[one]] - vendor.xyz[single][one], axis=1)
        print(
            f"RIEGL strip, {name}: one echo for {one.mean():.1%} of single returns, "
            f"median {np.median(distance) * 100:.1f} cm off"
        )


def speed(folder: Path) -> None:
    waves = folder / "waves.las"
    shared_script("large.py", "waves", waves, 144)
    for name in ("first.las", "second.las", "third.las"):
        # The peer runs for a second only, so a single timing of it varies far more than ours.
        rates = [shared_script("peer_gdecomp.py") for _ in range(2)]
        run = process("decomposewaveforms", INPUT=waves, OUTPUT=folder / name)
        peer = round(np.mean([*rates, *(shared_script("peer_gdecomp.py") for _ in range(2))]))
        pulses = run.results["PULSE_COUNT"]
        print(
            f"{pulses:,} waveforms to {name}: {run.seconds:.1f} s, {run.megabytes:.0f} MB, "
            f"{pulses / run.seconds / peer:.1f} x gdecomp ({peer}/s)"
        )


if __name__ == "__main__":
    run_parts(accuracy, speed)
