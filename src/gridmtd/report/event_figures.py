"""The figures of a monitored period: when its events were, and where."""

from html import escape
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from gridmtd.arrays import Floats
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.meter_names import Terminal, parse_meter
from gridmtd.model.result import Record
from gridmtd.monitoring.sequential.monitor_result import Monitoring
from gridmtd.report.canvas import MapCanvas, plain, require, styled
from gridmtd.report.event_wording import event_line
from gridmtd.report.palette import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, VERMILION

_MARKS = {
    "attack": (VERMILION, "diamond"),
    "ambiguous": (ORANGE, "diamond-open"),
    "topology": (BLUE, "x"),
    "device": (PURPLE, "square"),
    "meter": (GREEN, "triangle-up"),
}
_OTHER = (INK, "circle")
_TICKS = 6
_MOST_NUMBERED = 40  # events


def event_timeline(result: Monitoring) -> Any:
    """The events as bars in time, above the evidence that raised them.

    Parameters
    ----------
    result : Monitoring
        What `monitor` returned.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not that.

    Examples
    --------
    >>> _ = gridmtd.simulate("case14", trials=9, attack_buses=0, readings="r.csv")
    >>> len(gridmtd.figures.event_timeline(gridmtd.monitor("case14", "r.csv")).data[0].x)
    9
    """
    require(result, Monitoring)
    causes = list(dict.fromkeys(event["cause"] for event in result.events))
    bars = 20 + 34 * len(causes)
    figure = make_subplots(2, 1, shared_xaxes=True, row_heights=[bars, 250], vertical_spacing=0.04)
    points = result.timeline
    x, times = [p["snapshot"] for p in points], [escape(p["time"] or "") for p in points]
    evidence = go.Scatter(
        x=x,
        y=[p["score"] for p in points],
        text=times,
        name="Largest score",
        mode="lines" if len(points) > 1 else "markers",
        line={"color": INK, "width": 1},
        hovertemplate="snapshot %{x}, %{text}<br>score %{y:.1f}<extra></extra>",
    )
    figure.add_trace(evidence, 2, 1)
    for number, event in enumerate(result.events, start=1):
        colour, symbol = _MARKS.get(event["cause"], _OTHER)
        bar = go.Scatter(
            x=[event["first"], event["raised"], event["last"]],
            y=[event["cause"]] * 3,
            mode="lines+markers+text" if len(result.events) <= _MOST_NUMBERED else "lines+markers",
            text=[f"{number}&nbsp;&nbsp;&nbsp;", "", ""],
            textposition="middle left",
            line={"color": colour, "width": 6},
            marker={"color": colour, "symbol": symbol, "size": [0, 13, 0], "opacity": 1},
            hovertext=_about(number, event),
            hoverinfo="text",
        )
        figure.add_trace(bar, 1, 1)
    dotted = {"dash": "dot", "color": VERMILION, "width": 1.5}
    figure.add_hline(result.threshold, row=2, col=1, line=dotted, opacity=1)
    figure.update_yaxes(
        title="Evidence, in σ", type="log", dtick="D2", minorloglabels="complete", row=2
    )
    figure.update_yaxes(autorange="reversed", visible=bool(causes), showgrid=True, row=1)
    ticks = np.unique(np.linspace(0, len(points), _TICKS, endpoint=False).astype(int)).tolist()
    labels = [f"{x[i]}<br>{times[i]}" if times[i] != str(x[i]) else str(x[i]) for i in ticks]
    figure.update_xaxes(tickvals=[x[i] for i in ticks], ticktext=labels)
    figure.update_xaxes(title="Snapshot", row=2)
    return styled(figure, bars + 350, showlegend=False)


def event_map(result: Monitoring, coordinates: "TableSource | Floats | None" = None) -> Any:
    """The grid, with each event at its likeliest place, and the lines that are not vouched for.

    Parameters
    ----------
    result : Monitoring
        What `monitor` returned.
    coordinates : path or DataFrame, optional
        A bus,x,y table. Buses that it leaves out settle among their neighbours.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not that, or the coordinates cannot be read.

    Examples
    --------
    >>> _ = gridmtd.simulate("case14", trials=9, attack_buses=0, readings="r.csv")
    >>> gridmtd.figures.event_map(gridmtd.monitor("case14", "r.csv")).write_html("map.html")
    """
    require(result, Monitoring)
    grid, network, canvas = result.grid, result.grid.network, MapCanvas(result.grid, coordinates)
    names = grid.buses.name or ("",) * len(grid.buses)
    buses = [(int(grid.buses.id[row]), plain(names[row])) for row in network.bus_row]
    vouched = np.array([each["bound_mw"] is not None for each in result.false_flow["branches"]])
    lines = [canvas.lines(np.ones(network.lines, dtype=bool), "Branch", GREY, 1, showlegend=False)]
    if vouched.any() and not vouched.all():
        lines.append(canvas.lines(~vouched, "not vouched for", ORANGE, 2))
    traces = [
        *lines,
        canvas.scatter(
            x=canvas.point[:, 0].tolist(),
            y=canvas.point[:, 1].tolist(),
            mode="markers",
            marker={"color": GREY, "size": canvas.size / 2},
            customdata=buses,
            hovertext=[f"Bus {bus} {name}" for bus, name in buses],
            hoverinfo="text",
            showlegend=False,
        ),
    ]
    for cause, (colour, symbol) in _MARKS.items():
        events = [(n, e) for n, e in enumerate(result.events, start=1) if e["cause"] == cause]
        if events:
            x, y = np.array([canvas.point[_nodes(result, e)].mean(axis=0) for _, e in events]).T
            marks = canvas.scatter(
                x=x.tolist(),
                y=y.tolist(),
                name=cause,
                mode="markers+text" if len(result.events) <= _MOST_NUMBERED else "markers",
                marker={"color": colour, "symbol": symbol, "size": 16},
                text=[str(number) for number, _ in events],
                textposition="top right",
                textfont={"size": 15},
                hovertext=[_about(*each) for each in events],
                hoverinfo="text",
            )
            traces.append(marks)
    return canvas.figure(traces).update_layout(showlegend=True)


def _nodes(result: Monitoring, event: Record) -> Any:
    """The nodes of an event's branch, bus or meter."""
    grid = result.grid
    if event["suspect_branches"]:
        terminal, row = Terminal.FROM, event["suspect_branches"][0] - 1
    elif event["suspect_buses"]:
        terminal, row = Terminal.BUS, grid.bus_row(event["suspect_buses"][0])
    else:
        _, terminal, row = parse_meter(grid, event["suspect_meters"][0]["meter"])
    if terminal == Terminal.BUS:
        return grid.network.node_of_row[[row]]
    return grid.nodes_of(np.array([grid.branches.from_bus[row], grid.branches.to_bus[row]]))


def _about(number: int, event: Record) -> str:
    text = plain(event_line(event))
    return f"Event {number}, snapshots {event['first']} to {event['last']}<br>{text}"
