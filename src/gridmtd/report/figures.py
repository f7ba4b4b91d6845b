"""The report's figures. Each function returns a Plotly figure, to show, restyle or save."""

from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from gridmtd.arrays import Floats
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.assessment import Assessment
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.planning.planner import Plan
from gridmtd.report.attacker_figures import detection_by_watch, roc_curve
from gridmtd.report.bound_map import BoundMap, class_limits, with_scale_legend
from gridmtd.report.canvas import MapCanvas, Several, named, plain, series, styled
from gridmtd.report.event_figures import event_map, event_timeline
from gridmtd.report.money_figures import detection_by_cost, dimension_by_price, false_flow_by_price
from gridmtd.report.palette import BLUE, GREEN, INK, VERMILION
from gridmtd.studies.increments import increments

__all__ = [
    "detection_by_bias",
    "detection_by_cost",
    "detection_by_watch",
    "dimension_by_price",
    "event_map",
    "event_timeline",
    "false_flow_by_price",
    "gain_by_devices",
    "grid_map",
    "roc_curve",
    "weakest_buses",
]

_MOST_QUANTILES = 2000  # which stand for the buses of a larger grid in an average


def _defences(result: Several[Assessment]) -> dict[str, Assessment]:
    """By label. A plan that buys tamper-proof meters is drawn with them."""
    results = named(result, Assessment).items()
    return {label: each.as_bought if isinstance(each, Plan) else each for label, each in results}


def grid_map(result: Several[Assessment], coordinates: "TableSource | Floats | None" = None) -> Any:
    """The grid with each line's false-flow bound, and the devices, meters and buses.

    A larger bound is darker and thicker, and a line with none is dotted and crossed. The meters to
    protect are marked apart from those that are protected already. Several maps share one scale.

    Parameters
    ----------
    result : Plan or Assessment, or a list or dict of them
        The move to draw, or several to compare. A dict's keys are their labels.
    coordinates : path or DataFrame, optional
        A bus,x,y table. Buses that it leaves out settle among their neighbours.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not a plan or an assessment, or the coordinates cannot be read.

    Examples
    --------
    >>> gridmtd.figures.grid_map(gridmtd.plan("case14")).data[-1].name
    'Exposed bus (1)'
    """
    results = _defences(result)
    limits_mw = class_limits(results.values())
    maps = {
        label: BoundMap(each, MapCanvas(each.grid, coordinates), limits_mw).figure()
        for label, each in results.items()
    }
    if len(maps) == 1:
        return next(iter(maps.values()))
    figure = make_subplots(1, len(maps), subplot_titles=list(maps), horizontal_spacing=0.01)
    in_legend = {""}
    for column, one in enumerate(maps.values(), start=1):
        for trace in one.data:  # the legend is shared, so its names lose their counts
            kind = (trace.name or "").partition(" (")[0]
            group = kind or trace.legendgroup
            trace.update(name=kind, legendgroup=group, showlegend=kind not in in_legend)
            in_legend.add(kind)
            figure.add_trace(trace, 1, column)
        figure.update_yaxes(scaleanchor=f"x{column}" if column > 1 else "x", col=column)
    with_scale_legend(styled(figure, one.layout.height, dragmode="pan"))
    figure.update_layout(legend_y=1.06, margin_l=5)
    return figure.update_xaxes(visible=False).update_yaxes(visible=False)


def gain_by_devices(result: Several[Assessment]) -> Any:
    """Dimension, protected buses and detection as devices are added one at a time.

    Parameters
    ----------
    result : Plan or Assessment, or a list or dict of them
        The move to draw, or several to compare. A dict's keys are their labels.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not a plan or an assessment.

    Examples
    --------
    >>> gridmtd.figures.gain_by_devices(gridmtd.plan("case14")).data[0].y[:3]
    (13, 12, 11)
    """
    results = _defences(result)
    panels = {
        "stealthy_dimension": ("Stealthy dimension", VERMILION),
        "protected_buses": ("Protected buses", BLUE),
        "detection_rate": ("Attacks caught", GREEN),
    }
    figure = make_subplots(1, 3, subplot_titles=[title for title, _ in panels.values()])
    alone = len(results) == 1
    for index, (label, each) in enumerate(results.items()):
        points = increments(each)
        for column, (key, (title, colour)) in enumerate(panels.items(), start=1):
            x, y = ([point[name] for point in points] for name in ("devices", key))
            trace = go.Scatter(
                x=x,
                y=y,
                name=title if alone else label,
                mode="lines+markers" if alone else "lines",
                marker={"size": 4},
                line={"color": colour} if alone else series(index),
                legendgroup=label,
                showlegend=column == 1,
            )
            figure.add_trace(trace, 1, column)
        figure.add_vline(
            sum(ratio != 1 for ratio in each.move.values()),
            line={"dash": "dot", "color": INK if alone else series(index)["color"], "width": 1.5},
            opacity=1,
        )
    figure.update_xaxes(title="Devices").update_yaxes(rangemode="tozero")
    figure.update_yaxes(tickformat=".0%", col=3).update_annotations(font_size=14)
    return styled(figure, 320 if alone else 360, showlegend=not alone).update_layout(legend_y=1.12)


def detection_by_bias(result: Several[Assessment]) -> Any:
    """The chance of an alarm against the size of a one-bus attack.

    Parameters
    ----------
    result : Plan or Assessment, or a list or dict of them
        The move to draw, or several to compare. A dict's keys are their labels.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not a plan or an assessment.

    Examples
    --------
    >>> gridmtd.figures.detection_by_bias(gridmtd.plan("case14")).data[0].name
    'Average over all buses'
    """
    results, bias = _defences(result), np.linspace(0, 2 * BIAS_RAD, 61)
    figure = go.Figure()
    for index, (label, each) in enumerate(results.items()):
        scoring, curves = each.scoring, _strengths(each)
        if len(results) > 1:  # of several results, only the averages are drawn
            curves = [(label, curves[0][1], *series(index).values())]
        for name, strengths, colour, dash in curves:
            seen = np.outer(bias, strengths)
            rates = seen > 0 if scoring.alarm.noiseless else scoring.curve.power(seen)
            line = {"color": colour, "dash": dash}
            figure.add_scatter(x=np.degrees(bias), y=rates.mean(axis=1), name=name, line=line)
    figure.update_xaxes(title="False shift of one bus's angle (degrees)")
    figure.update_yaxes(title="Chance of an alarm", tickformat=".0%", range=[0, 1.02])
    return styled(figure, 360)


def _strengths(result: Assessment) -> list[tuple[Any, ...]]:
    """Each curve's name, the residual norms per rad of bias that it averages, colour and dash."""
    strength = result.scoring.strength
    count = min(len(strength), _MOST_QUANTILES)
    sample = np.quantile(strength, (np.arange(count) + 0.5) / count, method="inverted_cdf")
    curves: list[tuple[Any, ...]] = [("Average over all buses", sample, BLUE, "solid")]
    if (protected := strength[result.scoring.protected]).size:
        curves.append(("Median protected bus", np.median(protected), GREEN, "dash"))
        curves.append(("Weakest protected bus", protected.min(), VERMILION, "dot"))
    return curves


def weakest_buses(result: Several[Assessment]) -> Any:
    """The protected buses at which the largest attack is needed to raise an alarm.

    Parameters
    ----------
    result : Plan or Assessment, or a list or dict of them
        The move to draw, or several to compare. A dict's keys are their labels.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not a plan or an assessment.

    Examples
    --------
    >>> len(gridmtd.figures.weakest_buses(gridmtd.plan("case14")).data[0].y)
    10
    """
    results, figure = _defences(result), go.Figure()
    for index, (label, one) in enumerate(results.items()):
        records = [each for each in one.weakest_buses if each["min_bias_deg"] is not None]
        buses = [f"Bus {plain(one.grid.bus_label(each['bus']))}" for each in records]
        sizes = [f"{each['min_false_flow_mw']:,.0f} MW of false flow" for each in records]
        if len(results) > 1:  # their weakest buses differ, so they are set side by side by rank
            sizes = [f"{bus}, {size}" for bus, size in zip(buses, sizes, strict=True)]
            buses = [f"Rank {rank}" for rank in range(1, len(records) + 1)]
        figure.add_bar(
            y=buses,
            x=[each["min_bias_deg"] for each in records],
            text=sizes,
            name=label,
            orientation="h",
            marker={"color": series(index)["color"]},
        )
    figure.update_yaxes(autorange="reversed")
    figure.update_xaxes(title="Least shift that is caught 95% of the time (degrees)")
    return styled(figure, 110 + 25 * sum(len(bars.y) for bars in figure.data))
