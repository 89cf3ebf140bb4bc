"""Fits the crown network, and scores the default segmentation with whole sites left out. It takes about 15 minutes.

    fit_crown_network.py PYTHON_WITH_TORCH [--write]

With --write, a last fit on all sites replaces the network that the plugin ships.
"""

from __future__ import annotations

import argparse
import logging
import subprocess
import tempfile
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from crown_examples import example_of, parkland, solids, varied
from reference_plots import ReferencePlot, f1_figures, reference_plots

from fw_species.core.crowns import network
from fw_species.core.crowns.canopy import cell_for
from fw_species.core.crowns.segment import segment_tile
from fw_species.core.crowns.settings import SegmentationSettings

FOLDS = 6
_SHARES = {
    "neon": 0.38,
    "canada_als": 0.16,
    "marsh": 0.07,
    "chablais3": 0.02,
    "quatre_montagnes": 0.16,
    "simulated": 0.13,
}
# Plots of plain geometry, which every fit sees: how many of each kind, and their share.
_DRAWN = ((solids, 100, 0.02), (parkland, 200, 0.06))


def folds_of(plots: Sequence[ReferencePlot]) -> dict[str, int]:
    """By site. Each data set's sites are dealt out in turn, so that every fit sees all kinds of forest."""
    folds = {}
    for start, data_set in enumerate(dict.fromkeys(plot.data_set for plot in plots)):
        sites = dict.fromkeys(plot.site for plot in plots if plot.data_set == data_set)
        folds |= {site: number % FOLDS for number, site in enumerate(sites, start)}
    return folds


def write_examples(plots: Sequence[ReferencePlot], path: Path) -> None:
    rng, folds = np.random.default_rng(0), folds_of(plots)
    plots = [plot for plot in plots if plot.stems is None or np.isfinite(plot.stems).all()]
    plot_count, tree_count = Counter(plot.site for plot in plots), Counter[str]()
    for plot in plots:
        tree_count[plot.site] += plot.tree_count
    # A site with many trees counts for only a little more: it is still one kind of forest.
    worth = {plot.site: tree_count[plot.site] ** 0.2 for plot in plots}
    examples, shares, fold = [], [], []
    for plot in plots:
        copies = 6 if plot_count[plot.site] >= 4 or plot.data_set == "quatre_montagnes" else 16
        sites = {other.site for other in plots if other.data_set == plot.data_set}
        share = _SHARES[plot.data_set] * worth[plot.site] / sum(worth[site] for site in sites)
        examples += [example_of(plot), *(example_of(varied(plot, rng)) for _ in range(copies - 1))]
        shares += [share / plot_count[plot.site] / copies] * copies
        fold += [folds[plot.site]] * copies
    for draw, count, share in _DRAWN:
        examples += [example_of(draw(rng)) for _ in range(count)]
        shares += [share / count] * count
        fold += [FOLDS] * count
    np.savez(path, *examples, share=shares, fold=fold)


def fit(python: str, examples: Path, targets: dict[int, Path]) -> None:
    """A network without each fold, two at a time."""

    def fit_without(fold: int) -> None:
        script = Path(__file__).with_name("crown_training.py")
        subprocess.run([python, script, examples, targets[fold], str(fold)], check=True)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit_without, targets))


def left_out_figures(plots: Sequence[ReferencePlot], networks: dict[int, Path]) -> dict[str, float]:
    folds, counts = folds_of(plots), []
    for plot in plots:
        with mock.patch.object(network, "WEIGHTS_FILE", networks[folds[plot.site]]):
            network.network_weights.cache_clear()
            segments = segment_tile(plot.points, cell_for(plot.spacing), plot.spacing, SegmentationSettings())
        counts.append(plot.count_matches(segments))
    return f1_figures(plots, np.array(counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python_with_torch")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        plots = reference_plots(folder)
        write_examples(plots, folder / "examples.npz")
        networks = {fold: folder / f"without_{fold}.npz" for fold in range(FOLDS)}
        shipped = {-1: network.WEIGHTS_FILE} if arguments.write else {}
        fit(arguments.python_with_torch, folder / "examples.npz", shipped | networks)
        print("F1 with whole sites left out:", left_out_figures(plots, networks))


if __name__ == "__main__":
    main()
