"""Figures of what a defence costs."""

from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from gridmtd.errors import InputError, counted
from gridmtd.model.result import Record
from gridmtd.planning.planner import Plan
from gridmtd.report.bound_wording import bound_text
from gridmtd.report.canvas import Several, named, series, styled
from gridmtd.report.wording import money, whole_price
from gridmtd.studies.tradeoff import CostCurve

_LOGARITHMIC = 10  # the ratio of the largest bound to the least, above which their axis is so


def false_flow_by_price(result: Several[Plan]) -> Any:
    """What each further sum buys: the worst line's false-flow bound against money.

    Sums that leave some lines with no bound are in a panel above, which counts those lines.

    Parameters
    ----------
    result : Plan, or a list or dict of them
        Made with the objective `guarantee`. A star marks the plan itself. Unless every plan has
        prices, the axis counts devices and meters instead.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not a plan, or was made with another objective.

    Examples
    --------
    >>> plan = gridmtd.plan("case14", objective="guarantee", device_price=1, meter_price=5)
    >>> gridmtd.figures.false_flow_by_price(plan).data[-1].x == (plan.price,)
    True
    """
    plans, curves = named(result, Plan), {}
    for label, plan in plans.items():
        if not (curve := plan.false_flow_curve):
            raise InputError(f"{label} has no such curve; plan with the objective guarantee")
        curves[label] = list(curve), [_own_point(plan)]
    every = [point for curve, own in curves.values() for point in curve + own]
    is_priced = all(point["price"] is not None for point in every)
    bounds = [point["worst_mw"] for point in every if point["worst_mw"] is not None]
    panels = {
        "unbounded_branches": ("Lines with<br>no bound", 1) if len(bounds) < len(every) else None,
        "worst_mw": ("Bound on the worst line (MW)", 2.5) if bounds else None,
    }
    drawn = {key: panel for key, panel in panels.items() if panel}
    heights = [height for _, height in drawn.values()]
    figure = make_subplots(
        len(drawn), shared_xaxes=True, row_heights=heights, vertical_spacing=0.05
    )
    for row, (key, (title, _)) in enumerate(drawn.items(), start=1):
        for index, (label, (curve, own)) in enumerate(curves.items()):
            name = "The best found" if len(plans) == 1 else label
            figure.add_scatter(
                **_points(curve, key, is_priced),
                name=name,
                mode="lines+markers",
                line=series(index) | {"shape": "hv"},
                legendgroup=label,
                showlegend=row == len(drawn),
                row=row,
                col=1,
            )
            if (own[0]["worst_mw"] is None) == (key == "unbounded_branches"):
                star = _star(label, index, len(plans) == 1)
                figure.add_scatter(**_points(own, key, is_priced), **star, row=row, col=1)
        figure.update_yaxes(title=title, rangemode="tozero", row=row)
    if bounds and max(bounds) > _LOGARITHMIC * min(bounds) > 0:
        figure.update_yaxes(type="log", dtick="D2", minorloglabels="complete", row=len(drawn))
    spent = "Spent on" if is_priced else "Number of"
    figure.update_xaxes(title=f"{spent} devices and tamper-proof meters", row=len(drawn))
    return styled(figure, 280 + 80 * len(drawn))


def _own_point(plan: Plan) -> Record:
    """The plan as a point of its `false_flow_curve`."""
    figures = {key: plan.false_flow[key] for key in ("worst_mw", "unbounded_branches")}
    return figures | {
        "price": plan.price,
        "devices": len(plan.move),
        "meters": len(plan.new_meters),
    }


def _points(points: list[Record], key: str, is_priced: bool) -> Record:
    """A trace's data: `key` against the price, or else the count, of each point that has it."""

    def spent(point: Record) -> float:
        return float(point["price"] if is_priced else point["devices"] + point["meters"])

    points = sorted((each for each in points if each[key] is not None), key=spent)
    return {
        "x": list(map(spent, points)),
        "y": [each[key] for each in points],
        "hovertext": list(map(_about_point, points)),
        "hoverinfo": "text",
    }


def _about_point(point: Record) -> str:
    text = f"{counted(point['devices'], 'device')} and {counted(point['meters'], 'meter')}"
    text += "" if point["price"] is None else f" for {money(point['price'])}"
    if lines := point["unbounded_branches"]:
        return f"{text}<br>no bound on {counted(lines, 'line')}"
    return f"{text}<br>every line within {bound_text(point['worst_mw'])}"


def _star(label: str, index: int, is_alone: bool) -> Record:
    """The style of the mark for a plan itself."""
    return {
        "name": "This plan" if is_alone else label,
        "mode": "markers",
        "marker": {"symbol": "star", "size": 16, "color": series(index + is_alone)["color"]},
        "showlegend": is_alone,
        "cliponaxis": False,
    }


def dimension_by_price(result: Several[Plan]) -> Any:
    """What each further sum buys: the least stealthy dimension against the price of new devices.

    Parameters
    ----------
    result : Plan, or a list or dict of them
        Made with prices. A star marks the plan itself, with any tamper-proof meters that it buys.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not a plan, or has no prices.

    Examples
    --------
    >>> plan = gridmtd.plan("case14", budget=250, device_price=100)
    >>> gridmtd.figures.dimension_by_price(plan).data[0].y
    (13, 12, 11, 10, 9, 8, 7, 6)
    """
    figure, plans = go.Figure(), named(result, Plan)
    has_meters = any(plan.is_mix for plan in plans.values())
    of_devices = ", with devices alone" * has_meters
    for index, (label, plan) in enumerate(plans.items()):
        if plan.price_curve is None:
            raise InputError(f"{label} has no prices; plan with device_price, or priced candidates")
        prices, dimensions = (
            [corner[key] for corner in plan.price_curve[::-1]]
            for key in ("price", "stealthy_dimension")
        )
        each = np.arange(dimensions[-1], dimensions[0] - 1, -1)
        figure.add_scatter(
            x=np.interp(each, dimensions, prices).tolist(),
            y=each.tolist(),
            name=f"The least for each sum{of_devices}" if len(plans) == 1 else label,
            mode="lines",
            line=series(index) | {"shape": "hv"},
        )
        star = _star(label, index, len(plans) == 1)
        figure.add_scatter(x=[whole_price(plan)], y=[plan.as_bought.stealthy_dimension], **star)
    figure.update_xaxes(title="Spent on new devices" + " and tamper-proof meters" * has_meters)
    return styled(figure.update_yaxes(title="Stealthy dimension", rangemode="tozero"), 360)


def detection_by_cost(curve: Several[CostCurve]) -> Any:
    """Detection against the change in dispatch cost.

    Parameters
    ----------
    curve : CostCurve, or a list or dict of them
        What `cost_curve` returned.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `curve` is not a cost curve.

    Examples
    --------
    >>> curve = gridmtd.cost_curve("case5", points=2)
    >>> gridmtd.figures.detection_by_cost(curve).write_html("curve.html")
    """
    figure = go.Figure()
    for index, (label, one) in enumerate(named(curve, CostCurve).items()):
        x, y = ([p[key] for p in one.points] for key in ("cost_change_percent", "detection_rate"))
        figure.add_scatter(x=x, y=y, name=label, mode="lines+markers", line=series(index))
    figure.update_xaxes(title="Change in dispatch cost", ticksuffix="%")
    return styled(figure.update_yaxes(title="Attacks caught", tickformat=".0%"), 360)
