"""The report: one HTML file that works offline."""

import json
import os
from importlib.metadata import version
from itertools import islice, pairwise
from typing import Any, cast

import numpy as np
from plotly.offline import get_plotlyjs

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.assessment import Assessment
from gridmtd.detection.scoring import EXPOSURES
from gridmtd.errors import listed
from gridmtd.formats.atomic import write_text
from gridmtd.model.bound_statement import rounded_up
from gridmtd.model.plain_names import line_in_words, meter_in_words
from gridmtd.model.result import Result, finite
from gridmtd.planning.placement.sites import Sites
from gridmtd.planning.planner import Plan
from gridmtd.progress import announce
from gridmtd.report import figures, wording
from gridmtd.report.bound_map import bounds_of
from gridmtd.report.bound_wording import BoundWording
from gridmtd.report.templating import render
from gridmtd.report.wording import counted

MOST_DRAWN = 20_000  # buses; a larger grid gets a table of areas in place of the map
_MOST_ROWS = 4000
_MOST_NAMED = 200  # of the worst lines, and of the regions that can be scaled
_GROUP_SIZES = (1, 2, 3, 4, 6, 11, 51, np.inf)


def write_report(result: Assessment, path: str | os.PathLike[str], position: Floats | None) -> None:
    announce("Drawing the report")
    plan = result if isinstance(result, Plan) else None
    bought = plan.as_bought if plan else result
    bounds = BoundWording(bought)
    drawn = _figures(result, bounds, position)
    adds = {each["meter"]: each["buses"] for each in result.closing_ranking or ()}.get
    flows = {each["branch"]: each for each in result.flows}
    write_page(
        path,
        "report.html",
        drawn,
        result=bought,
        plan=plan,
        network=result.grid.network,
        bounds=bounds,
        rounded_up=rounded_up,
        meter_in_words=meter_in_words,
        most_named=_MOST_NAMED,
        meters=[
            {"meter": name, "part": part, "buses": adds(name)}
            for name, part in islice(bounds.meters.items(), _MOST_ROWS)
        ],
        worst_lines=_worst_lines(result),
        one_move=[] if bounds.is_the_aim else _one_move_sentences(bought),
        areas=None if "map" in drawn else _areas(bought),
        devices=[flows[each["branch"]] | each for each in result.devices[:_MOST_ROWS]],
        groups=[] if bounds.is_the_aim or not bounds.statement.unbounded else _group_sizes(bought),
        exposures=EXPOSURES,
    )


def _figures(result: Assessment, bounds: BoundWording, position: Floats | None) -> dict[str, Any]:
    """By the id of each one's place in the page. A plan for the bound has none on coverage."""
    network, bought = result.grid.network, cast(Assessment, bounds.result)
    drawn = {"bias": figures.detection_by_bias(result)}
    if result.watched and len(result.move):
        drawn["watch"] = figures.detection_by_watch(result)
    if network.nodes <= MOST_DRAWN:
        drawn["map"] = figures.grid_map(result, position)
    if isinstance(result, Plan) and result.false_flow_curve:
        drawn["curve"] = figures.false_flow_by_price(result)
    if bounds.is_the_aim:
        return drawn
    if bought.protected_buses and not result.scoring.alarm.noiseless:
        drawn["weakest"] = figures.weakest_buses(result)
    if isinstance(result, Plan) and result.price_curve:
        drawn["price"] = figures.dimension_by_price(result)
    if "map" in drawn and not network.bridges.all():
        drawn["gain"] = figures.gain_by_devices(result)
    return drawn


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


def _worst_lines(result: Assessment) -> list[dict[str, Any]]:
    """Those with no bound first, by the flow that they carry, and then the largest bounds."""
    grid, branches = result.grid, result.false_flow["branches"]
    flow_mw = abs(np.array([each["before_mw"] for each in result.flows]))
    return [
        branches[line]
        | {
            "name": line_in_words(grid, branches[line]["branch"]),
            "flow_mw": flow_mw[line],
            "rating_mw": finite(grid.network.rating_mw[line]),
        }
        for line in np.lexsort((-flow_mw, -bounds_of(result)))[:_MOST_NAMED]
    ]


def _one_move_sentences(result: Assessment) -> list[str]:
    """What this one move exposes, of the attacks that are built on the old model."""
    network, exposed = result.grid.network, len(result.exposed_buses)
    protected = f"{result.protected_buses:,} of the {counted(network.nodes, 'bus')}"
    meters = f" and {counted(len(result.protected_meters), 'tamper-proof meter')}"
    defence = counted(len(result.move), "device") + meters * bool(result.protected_meters)
    sentences = [f"With {defence}, {protected} are protected: an attack on one leaves a trace."]
    if not result.protected_buses:
        sentences = [f"With {defence}, an attack raises no more alarms than noise does."]
    if result.complete:
        return [*sentences, "So does every attack on several buses that is built on the old model."]
    if isinstance(result, Plan):
        least, terms = result.least_stealthy_dimension, wording.bound_terms(result)
    else:
        observability, installed = result.scoring.model.observability, np.zeros(network.lines, bool)
        sites = Sites(observability, network.movable, installed, secured=result.scoring.secured)
        least, terms = sites.unmoved_dimension - sites.most_rank, "any branches"
    sentences.append(
        f"{counted(exposed, 'bus').capitalize()} can still be attacked alone without a trace, and "
        f"{result.stealthy_dimension:,} of the {result.states:,} independent ways to falsify the "
        "grid's state stay hidden from this move."
    )
    if (room := result.stealthy_dimension - least) > 0:
        sentences.append(f"More or better placed devices on {terms} could close {room:,} of those.")
    elif isinstance(result, Plan) or not result.scoring.secured:
        sentences.append(f"No number of devices on {terms} can do better on that count.")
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
    bound_mw, line_area, worst_mw = (
        bounds_of(result),
        area[network.from_index],
        np.zeros(len(names)),
    )
    np.maximum.at(worst_mw, line_area, bound_mw)
    columns = {
        "area": names,
        "unbounded": np.bincount(line_area[np.isinf(bound_mw)], minlength=len(names)),
        "worst_mw": list(map(finite, worst_mw)),
        "buses": count,
        "devices": np.bincount(device_area, minlength=len(names)),
        "protected": np.bincount(area, result.scoring.protected) / count,
        "detection": np.bincount(area, result.scoring.rates) / count,
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return sorted(rows, key=lambda row: (-row["unbounded"], -(row["worst_mw"] or 0)))[:_MOST_ROWS]
