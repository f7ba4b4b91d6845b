"""Static figures of the reproduction's tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridmtd.model.grid import Grid
from gridmtd.model.result import Records
from gridmtd.report.layout import positions
from gridmtd.report.palette import BLUE, GREY, INK, SERIES, VERMILION


def curves(rows: Records, x: str, panels: Mapping[str, str], x_label: str) -> Figure:
    """A panel for each column in `panels`, with a line for each value in the column `series`."""
    figure = Figure((3 + 3.2 * len(panels), 3.6), layout="constrained")
    names = list(dict.fromkeys(row.get("series", "") for row in rows))
    every_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (y, y_label) in zip(every_axes, panels.items(), strict=True):
        for index, name in enumerate(names):
            points = np.array([(row[x], row[y]) for row in rows if row.get("series", "") == name])
            style = {"marker": "os^vDx"[index], "linestyle": ("-", "--", ":")[index // 2 % 3]}
            axes.plot(
                *points.T, label=name, color=SERIES[index], markersize=5, fillstyle="none", **style
            )
        axes.set(xlabel=x_label, ylabel=y_label)
        if "detect" in y:
            axes.set_ylim(-0.03, 1.03)
        elif y == "ms":
            axes.set_ylim(0, 1.15 * max(row[y] for row in rows))
        for axis, column in ((axes.xaxis, x), (axes.yaxis, y)):
            if all(isinstance(row[column], int) for row in rows):
                axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    if len(names) > 1:
        legend = axes.get_legend_handles_labels()
        figure.legend(
            *legend, loc="outside upper center", ncols=min(3, len(names)), frameon=False, fontsize=9
        )
    return figure


def placements(grid: Grid, moves: Mapping[str, Mapping[int, float]]) -> Figure:
    """The network once for each move, with its devices and the buses that they cover."""
    network, point = grid.network, positions(grid.network)
    segments = np.stack([point[network.from_index], point[network.to_index]], axis=1)
    figure = Figure((4.8 * len(moves), 4.4), layout="constrained")
    axes: Any
    for axes, (title, move) in zip(figure.subplots(1, len(moves)), moves.items(), strict=True):
        fitted = np.isin(network.branch, list(move))
        covered = network.ends(fitted)
        axes.add_collection(LineCollection(list(segments[~fitted]), color=GREY, label="no device"))
        axes.add_collection(LineCollection(list(segments[fitted]), color=INK, lw=3, label="device"))
        axes.scatter(*point[covered].T, 260, BLUE, zorder=3, label="covered bus")
        axes.scatter(*point[~covered].T, 220, VERMILION, marker="D", zorder=3, label="not covered")
        for bus, place in zip(network.bus_id, point, strict=True):
            axes.text(*place, bus, color="white", ha="center", va="center_baseline", size=9)
        box = {"color": "white", "pad": 0.5}
        for branch, ends in zip(network.branch[fitted], segments[fitted], strict=True):
            axes.text(*ends.mean(axis=0), f"k{branch}", ha="center", va="center", size=7, bbox=box)
        axes.set(title=title, aspect="equal")
        axes.margins(0.08)
        axes.axis("off")
    legend = axes.get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False, markerscale=0.6)
    return figure
