"""The shares of species in held-out plots, against those of the field."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..field.field_data import CompositionKind
from ..training.share_errors import ShareErrors
from .colours import PALETTE
from .figures import embedded, literal
from .page import subsection, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN = 4


def shares_subsection(shares: ShareErrors) -> str:
    order = np.argsort(-shares.true.mean(axis=0), kind="stable").tolist()
    if shares.kind == CompositionKind.MAIN_SPECIES:
        true, mapped = shares.true.argmax(axis=1), shares.mapped.argmax(axis=1)
        rows = [
            [shares.classes[label], f"{np.sum(true == label):,}", f"{np.sum((true == label) & (mapped == label)):,}"]
            for label in order
        ]
        return subsection("Main species of held-out stands", shares.summary, table(["", "Stands", "Right"], rows))
    errors = [np.sqrt(((guess - shares.true) ** 2).mean(axis=0)) for guess in (shares.mapped, shares.usual)]
    columns = np.array([shares.true.mean(axis=0), shares.mapped.mean(axis=0), *errors])
    rows = [[shares.classes[label], *(f"{value:.1%}" for value in columns[:, label])] for label in order]
    drawn = order[:_MOST_DRAWN]
    return subsection(
        "Shares in held-out plots",
        f"{shares.summary} A tally's shares are of basal area, if it has diameters.",
        table(["", "In the field", "On the map", "Error in a plot (RMSE)", "That of the usual mix"], rows),
        embedded(
            "Shares in held-out plots", (0.4 + 2.1 * len(drawn), 2.6), partial(_draw, shares=shares, labels=drawn)
        ),
    )


def _draw(figure: Figure, shares: ShareErrors, labels: list[int]) -> None:
    for axes, label in zip(figure.subplots(1, len(labels), sharey=True), labels):
        axes.plot([0, 100], [0, 100], color="#999999", linewidth=1)
        axes.plot(100 * shares.mapped[:, label], 100 * shares.true[:, label], ".", color=PALETTE[0])
        axes.set(title=literal(shares.classes[label], 20), xlabel="On the map (%)", aspect=1)
    figure.axes[0].set(ylabel="In the field (%)")
