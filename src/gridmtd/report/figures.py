"""The report's figures. Each function returns a Plotly figure, to show, restyle or save."""

from html import escape
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from gridmtd.arrays import Flags, Floats
from gridmtd.defaults import BIAS_RAD
from gridmtd.detection.assessment import Assessment
from gridmtd.detection.scoring import EXPOSURES
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.report.canvas import MapCanvas, require, styled
from gridmtd.report.event_figures import event_map, event_timeline
from gridmtd.report.palette import BLUE, GREEN, GREY, INK, VERMILION
from gridmtd.studies.increments import increments
from gridmtd.studies.tradeoff import CostCurve

__all__ = [
    "detection_by_bias",
    "detection_by_cost",
    "event_map",
    "event_timeline",
    "gain_by_devices",
    "grid_map",
    "weakest_buses",
]

_LABELLED = 130  # buses


def grid_map(result: Assessment, coordinates: "TableSource | Floats | None" = None) -> Any:
    """The grid with its devices, and its protected and exposed buses.

    Parameters
    ----------
    result : Plan or Assessment
        The move to draw.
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
    require(result, Assessment)
    grid, network = result.grid, result.grid.network
    canvas = MapCanvas(grid, coordinates)
    point, size, scatter, lines = canvas.point, canvas.size, canvas.scatter, canvas.lines

    def buses(chosen: Flags, name: str, colour: str, symbol: str) -> Any:
        records = [result.detectability[node] for node in np.flatnonzero(chosen)]
        labelled = network.nodes <= _LABELLED
        return scatter(
            x=point[chosen, 0].tolist(),
            y=point[chosen, 1].tolist(),
            mode="markers+text" if labelled else "markers",
            name=f"{name} ({len(records):,})",
            marker={"color": colour, "size": size, "symbol": symbol},
            text=[str(each["bus"]) for each in records] if labelled else None,
            textposition="top right",
            textfont={"size": 12 if network.nodes < 40 else 9},
            customdata=[
                [each["bus"], escape(each.get("name", ""), quote=False)] for each in records
            ],
            hovertext=list(map(_about_bus, records)),
            hoverinfo="text",
        )

    moved = result.move.lines(grid)
    fitted = np.isin(np.arange(network.lines), moved)
    middle = canvas.middle[moved]
    protected = result.scoring.protected
    return canvas.figure(
        [
            lines(~fitted, "Branch", GREY, max(size / 9, 0.6)),
            lines(fitted, f"Branch with a device ({len(moved):,})", INK, max(size / 4, 1.1)),
            scatter(
                x=middle[:, 0],
                y=middle[:, 1],
                mode="markers",
                marker={"opacity": 0, "size": size, "color": INK},
                hovertext=[
                    f"{escape(grid.branch_label(branch), quote=False)}<br>ratio {ratio:.4f}"
                    for branch, ratio in result.move.items()
                ],
                hoverinfo="text",
                showlegend=False,
            ),
            buses(protected, "Protected bus", BLUE, "circle"),
            buses(~protected, "Exposed bus", VERMILION, "diamond"),
        ]
    )


def _about_bus(record: dict[str, Any]) -> str:
    title = f"Bus {record['bus']} {escape(record.get('name', ''), quote=False)}"
    if record["exposure"]:
        return f"{title}<br>exposed: {EXPOSURES[record['exposure']]}"
    return f"{title}<br>{record['detection_rate']:.0%} of attacks caught"


def gain_by_devices(result: Assessment) -> Any:
    """Dimension, protected buses and detection as devices are added one at a time.

    Parameters
    ----------
    result : Plan or Assessment
        The move to draw.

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
    require(result, Assessment)
    points = increments(result)
    panels = {
        "stealthy_dimension": ("Stealthy dimension", VERMILION),
        "protected_buses": ("Protected buses", BLUE),
        "detection_rate": ("Attacks caught", GREEN),
    }
    figure = make_subplots(1, 3, subplot_titles=[title for title, _ in panels.values()])
    for column, (key, (title, colour)) in enumerate(panels.items(), start=1):
        x, y = ([each[name] for each in points] for name in ("devices", key))
        trace = go.Scatter(
            x=x, y=y, name=title, mode="lines+markers", marker={"size": 4}, line={"color": colour}
        )
        figure.add_trace(trace, 1, column)
    figure.add_vline(
        sum(ratio != 1 for ratio in result.move.values()),
        line={"dash": "dot", "color": INK, "width": 1.5},
        opacity=1,
    )
    figure.update_xaxes(title="Devices").update_yaxes(rangemode="tozero")
    figure.update_yaxes(tickformat=".0%", col=3).update_annotations(font_size=14)
    return styled(figure, 320, showlegend=False)


def detection_by_bias(result: Assessment) -> Any:
    """The chance of an alarm against the size of a one-bus attack.

    Parameters
    ----------
    result : Plan or Assessment
        The move to draw.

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
    require(result, Assessment)
    scoring = result.scoring
    strength, protected = scoring.strength, scoring.protected
    share = (np.arange(min(len(strength), 2000)) + 0.5) / min(len(strength), 2000)
    groups = {
        "Average over all buses": (
            np.quantile(strength, share, method="inverted_cdf"),
            BLUE,
            "solid",
        )
    }
    if protected.any():
        groups["Median protected bus"] = (
            np.atleast_1d(np.median(strength[protected])),
            GREEN,
            "dash",
        )
        groups["Weakest protected bus"] = (strength[protected].min(keepdims=True), VERMILION, "dot")
    bias = np.linspace(0, 2 * BIAS_RAD, 61)
    figure = go.Figure()
    for name, (values, colour, dash) in groups.items():
        seen = np.outer(bias, values)
        rates = (seen > 0 if scoring.alarm.noiseless else scoring.curve.power(seen)).mean(axis=1)
        figure.add_scatter(
            x=np.degrees(bias), y=rates, name=name, line={"color": colour, "dash": dash}
        )
    figure.update_xaxes(title="False shift of one bus's angle (degrees)")
    figure.update_yaxes(title="Chance of an alarm", tickformat=".0%", range=[0, 1.02])
    return styled(figure, 360)


def weakest_buses(result: Assessment) -> Any:
    """The protected buses at which the largest attack is needed to raise an alarm.

    Parameters
    ----------
    result : Plan or Assessment
        The move to draw.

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
    require(result, Assessment)
    records = [each for each in result.weakest_buses if each["min_bias_deg"] is not None]
    bars = go.Bar(
        y=[f"Bus {escape(result.grid.bus_label(each['bus']), quote=False)}" for each in records],
        x=[each["min_bias_deg"] for each in records],
        text=[f"{each['min_false_flow_mw']:,.0f} MW of false flow" for each in records],
        orientation="h",
        marker={"color": BLUE},
    )
    figure = go.Figure(bars).update_yaxes(autorange="reversed")
    figure.update_xaxes(title="Least shift that is caught 95% of the time (degrees)")
    return styled(figure, 110 + 25 * len(records))


def detection_by_cost(curve: CostCurve) -> Any:
    """Detection against the change in dispatch cost.

    Parameters
    ----------
    curve : CostCurve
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
    require(curve, CostCurve)
    x, y = (
        [each[key] for each in curve.points] for key in ("cost_change_percent", "detection_rate")
    )
    figure = go.Figure(go.Scatter(x=x, y=y, mode="lines+markers", line={"color": BLUE}))
    figure.update_xaxes(title="Change in dispatch cost", ticksuffix="%")
    return styled(figure.update_yaxes(title="Attacks caught", tickformat=".0%"), 360)
