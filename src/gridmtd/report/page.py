"""The report: one HTML file that works offline."""

import json
import os
from importlib.metadata import version
from itertools import pairwise
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.assessment import Assessment, closing_meter_names
from gridmtd.detection.scoring import EXPOSURES
from gridmtd.errors import listed
from gridmtd.formats.atomic import write_text
from gridmtd.model.result import Result
from gridmtd.planning.planner import Plan
from gridmtd.power.observability import Observability
from gridmtd.progress import announce
from gridmtd.report import figures, wording
from gridmtd.report.templating import render
from gridmtd.report.wording import counted
from gridmtd.stealth.cores import largest_core
from gridmtd.stealth.equations import StealthEquations

MOST_DRAWN = 20_000  # buses; a larger grid gets a table of areas in place of the map
_MOST_ROWS = 4000
_GROUP_SIZES = (1, 2, 3, 4, 6, 11, 51, np.inf)


def write_report(result: Assessment, path: str | os.PathLike[str], position: Floats | None) -> None:
    announce("Drawing the report")
    grid, network, scoring = result.grid, result.grid.network, result.scoring
    observability = scoring.model.observability
    closing = result.closing_meters
    if closing is None:
        moves = result.move.line_ratios(grid), scoring.known.line_ratios(grid)
        closing = closing_meter_names(
            StealthEquations(observability, *moves, secured=scoring.secured)
        )
    drawn = {"bias": figures.detection_by_bias(result)}
    bought = result.as_bought if isinstance(result, Plan) else result
    if bought.protected_buses and not scoring.alarm.noiseless:
        drawn["weakest"] = figures.weakest_buses(result)
    if result.watched and len(result.move):
        drawn["watch"] = figures.detection_by_watch(result)
    if isinstance(result, Plan) and result.price_curve:
        drawn["price"] = figures.dimension_by_price(result)
    if network.nodes <= MOST_DRAWN:
        drawn["map"] = figures.grid_map(result, position)
        if not network.bridges.all():
            drawn["gain"] = figures.gain_by_devices(result)
    flows = {each["branch"]: each for each in result.flows}
    write_page(
        path,
        "report.html",
        drawn,
        result=result,
        plan=result if isinstance(result, Plan) else None,
        network=network,
        verdict=_verdict(result, observability, len(closing)),
        areas=None if "map" in drawn else _areas(result),
        devices=[flows[each["branch"]] | each for each in result.devices[:_MOST_ROWS]],
        closing=scoring.shifts.ranked(closing),
        groups=_group_sizes(result),
        exposures=EXPOSURES,
    )


def write_page(
    path: str | os.PathLike[str],
    template: str,
    drawn: dict[str, Any],
    result: Result,
    **values: Any,
) -> None:
    page = render(
        template,
        figures={name: json.loads(figure.to_json()) for name, figure in drawn.items()},
        result=result,
        most_rows=_MOST_ROWS,
        wording=wording,
        listed=listed,
        plotly=get_plotlyjs(),
        version=version("gridmtd"),
        **values,
    )
    write_text(path, page, private=result.is_secret)


def _verdict(result: Assessment, observability: Observability, closing: int) -> list[str]:
    """The sentences that open the page, the headline first. `closing` counts the closing meters."""
    network, exposed = result.grid.network, len(result.exposed_buses)
    protected = f"{result.protected_buses:,} of the {counted(network.nodes, 'bus')}"
    caught = f"{wording.detection_share(result)} of attacks on a single bus raise an alarm"
    caught += " if they are built on the old model"
    if result.watched:
        entry = wording.headline_watch(result.watched, result.watch)
        caught += (
            f", and {entry['detection_rate']:.1%} once the attacker has read "
            f"{counted(entry['snapshots'], 'snapshot')} of a secret move"
        )
    if not result.protected_buses:
        caught = "an attack raises no more alarms than noise does"
    lead = f"With {counted(len(result.move), 'device')}, {protected} are protected, and {caught}."
    if result.group_attack["buses"] and result.protected_buses:
        lead += " One who shifts whole groups of buses is never caught."
    sentences = [lead]
    if result.complete:
        sentences.append("The defence is complete: every attack on the old model leaves a trace.")
    else:
        if isinstance(result, Plan):
            least, terms = result.least_stealthy_dimension, wording.bound_terms(result)
        else:
            least = network.states - largest_core(network, observability, network.movable).size
            terms = "any branches"
        room = result.stealthy_dimension - least
        sentences += [
            f"The defence is not complete. {counted(exposed, 'bus').capitalize()} can still be "
            f"attacked alone without a trace, and {result.stealthy_dimension:,} of the "
            f"{result.states:,} independent ways to falsify the grid's state stay hidden.",
            f"More or better placed devices on {terms} could close {room:,} of those."
            if room > 0
            else f"No number of devices on {terms} can do better on that count.",
            f"Making {counted(closing, 'meter')} tamper-proof would close all of them.",
        ]
    if result.cost_before is not None:
        change = wording.cost_change(result.cost_before, result.cost_after)
        sentences.append(f"Dispatch costs {change}.")
    return sentences


def _group_sizes(result: Assessment) -> list[dict[str, Any]]:
    """The buses by the size of their group, with the meters that a shift takes."""
    sizes, meters = result.scoring.shifts.at_nodes
    rows = []
    for least, most in pairwise(_GROUP_SIZES):
        if (chosen := (least <= sizes) & (sizes < most)).any():
            size, altered = _span(sizes[chosen]), _span(meters[chosen])
            buses = result.grid.network.bus_id[chosen].tolist()
            rows.append({"size": size, "meters": altered, "buses": buses})
    return rows


def _span(counts: Ints) -> str:
    low, high = counts.min(), counts.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _areas(result: Assessment) -> list[dict[str, Any]]:
    buses, network = result.grid.buses, result.grid.network
    names, area = np.unique(buses.area[network.bus_row], return_inverse=True)
    count, device_area = np.bincount(area), area[network.from_index[result.move.lines(result.grid)]]
    columns = {
        "area": names,
        "buses": count,
        "devices": np.bincount(device_area, minlength=len(names)),
        "protected": np.bincount(area, result.scoring.protected) / count,
        "detection": np.bincount(area, result.scoring.rates) / count,
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return sorted(rows, key=lambda row: row["detection"])[:_MOST_ROWS]
