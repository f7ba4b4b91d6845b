"""Figures of what a defence costs."""

from typing import Any

import numpy as np
from plotly import graph_objects as go

from gridmtd.errors import InputError
from gridmtd.planning.planner import Plan
from gridmtd.report.canvas import Several, named, series, styled
from gridmtd.studies.tradeoff import CostCurve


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
        mix = plan.closing_mix if plan.is_mix else None
        figure.add_scatter(
            x=[mix["price"] if mix else plan.price],
            y=[plan.as_bought.stealthy_dimension],
            cliponaxis=False,
            name="This plan" if len(plans) == 1 else label,
            mode="markers",
            marker={"symbol": "star", "size": 14, "color": series(index)["color"]},
            showlegend=len(plans) == 1,
        )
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
