"""Estimates and their intervals, one above the other."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from bayes_me.results.plots.style import COLOURS, MARKERS, literal


def forest(
    tables: Mapping[str, pd.DataFrame],
    *,
    truth: pd.Series | None = None,
    null: float = 0.0,
    ax: Any = None,
) -> Any:
    """Points and intervals from tables with one index and ``estimate``, ``lower`` and ``upper``."""
    names = next(iter(tables.values())).index
    if ax is None:
        height = 1.3 + len(names) * (0.2 + 0.11 * len(tables))
        _, ax = plt.subplots(figsize=(7, height), layout="constrained")
    rows = np.arange(len(names))
    offsets = (np.arange(len(tables)) - (len(tables) - 1) / 2) * 0.7 / len(tables)
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.axvline(null, color="0.6", linewidth=0.8, zorder=1)

    handles, labels = [], [literal(label) for label in tables]
    for table, offset, colour, marker in zip(
        tables.values(), offsets, cycle(COLOURS), cycle(MARKERS)
    ):
        ax.hlines(rows + offset, table["lower"], table["upper"], color=colour, linewidth=1.6)
        handles += ax.plot(table["estimate"], rows + offset, marker, color=colour, markersize=4.5)
    if truth is not None:
        style = {"color": "black", "linewidth": 1.2, "linestyle": ":"}
        handles.append(ax.vlines(truth, rows - 0.45, rows + 0.45, **style))
        labels.append("truth")

    ax.set_yticks(rows, [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    if len(handles) > 1:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(labels), 4)}
        ax.legend(handles, labels, frameon=False, **place)
    return ax
