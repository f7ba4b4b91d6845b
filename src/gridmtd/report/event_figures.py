"""The figures of a monitored period: when its events were, and where."""

from html import escape
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from gridmtd.arrays import Floats
from gridmtd.errors import counted
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.meter_names import Terminal, parse_meter
from gridmtd.model.result import Record
from gridmtd.monitoring.sequential.monitor_result import Monitoring
from gridmtd.report.canvas import MapCanvas, plain, require, styled
from gridmtd.report.event_groups import ROUTINE, EventGroups, Numbered, event_kind
from gridmtd.report.event_wording import event_line
from gridmtd.report.palette import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, SLATE, VERMILION

# By the kind of event, in the order of the timeline's rows. Any other kind goes before the taps.
_MARKS = {
    "attack": (VERMILION, "diamond"),
    "ambiguous": (ORANGE, "diamond-open"),
    "split bus": (BLUE, "cross"),
    "topology": (BLUE, "x"),
    "device": (PURPLE, "square"),
    "meter": (GREEN, "triangle-up"),
    "lost unit": (INK, "circle"),
    "frozen unit": (INK, "star"),
    "late unit": (INK, "triangle-right"),
    "tap": (SLATE, "circle-open"),
    "shunt": (SLATE, "square-open"),
}
_OTHER = (INK, "pentagon")
_TICKS = 6
_MOST_NUMBERED = 40  # events of one kind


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
    kinds = _by_kind(result)
    bars = 20 + 34 * len(kinds)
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
    for kind, events in kinds.items():
        figure.add_trace(
            _operations(kind, events) if kind in ROUTINE else _bars(kind, events), 1, 1
        )
    dotted = {"dash": "dot", "color": VERMILION, "width": 1.5}
    figure.add_hline(result.threshold, row=2, col=1, line=dotted, opacity=1)
    figure.update_yaxes(
        title="Evidence, in σ", type="log", dtick="D2", minorloglabels="complete", row=2
    )
    figure.update_yaxes(autorange="reversed", visible=bool(kinds), showgrid=True, row=1)
    ticks = np.unique(np.linspace(0, len(points), _TICKS, endpoint=False).astype(int)).tolist()
    labels = [f"{x[i]}<br>{times[i]}" if times[i] != str(x[i]) else str(x[i]) for i in ticks]
    figure.update_xaxes(tickvals=[x[i] for i in ticks], ticktext=labels)
    figure.update_xaxes(title="Snapshot", row=2)
    return styled(figure, bars + 350, showlegend=False)


def _by_kind(result: Monitoring) -> dict[str, list[Numbered]]:
    kinds: dict[str, list[Numbered]] = {kind: [] for kind in _MARKS}
    for number, event in enumerate(result.events, start=1):
        kinds.setdefault(event_kind(event), []).append((number, event))
    return {kind: kinds[kind] for kind in sorted(kinds, key=ROUTINE.__contains__) if kinds[kind]}


def _bars(kind: str, events: list[Numbered]) -> Any:
    """Each event has three points, and a gap before the next."""
    colour, symbol = _MARKS.get(kind, _OTHER)
    return go.Scatter(
        x=[at for _, e in events for at in (e["first"], e["raised"], e["last"], None)],
        y=[kind, kind, kind, None] * len(events),
        mode="lines+markers+text" if len(events) <= _MOST_NUMBERED else "lines+markers",
        text=[text for n, _ in events for text in (f"{n}&nbsp;&nbsp;&nbsp;", "", "", "")],
        textposition="middle left",
        line={"color": colour, "width": 6},
        marker={
            "color": colour,
            "symbol": symbol,
            "size": [0, 13, 0, 0] * len(events),
            "opacity": 1,
        },
        hovertext=[_about(*each) for each in events for _ in range(4)],
        hoverinfo="text",
    )


def _operations(kind: str, events: list[Numbered]) -> Any:
    """A thin tick for each, since there may be hundreds."""
    return go.Scatter(
        x=[event["first"] for _, event in events],
        y=[kind] * len(events),
        mode="markers",
        marker={"symbol": "line-ns", "size": 10, "line": {"color": SLATE, "width": 1}},
        hovertext=[_about(*each) for each in events],
        hoverinfo="text",
    )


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
    if unseen := list(result.unobservable_buses):
        about = [f"Bus {bus} was unobservable at some time" for bus in unseen]
        style = {"color": INK, "symbol": "hourglass-open", "size": 12}
        places = canvas.point[grid.nodes_of(np.array(unseen))]
        traces.append(_marks(canvas, "unobservable bus", places, style, about))
    routine = EventGroups.of(grid, result.events).routine
    for kind, events in reversed(_by_kind(result).items()):  # so that attacks are drawn on top
        colour, symbol = _MARKS.get(kind, _OTHER)
        style, numbers = {"color": colour, "symbol": symbol, "size": 16}, None
        if kind in ROUTINE:
            elements = [each for each in routine if each.cause == kind]
            events, style["size"] = [each.events[-1] for each in elements], 9
            about = [f"{plain(e.element)}: {counted(len(e.events), 'operation')}" for e in elements]
        else:
            events = [(number, each) for number, each in events if len(_nodes(result, each))]
            about = [_about(*each) for each in events]
            numbers = [str(n) for n, _ in events] if len(events) <= _MOST_NUMBERED else None
        if events:
            places = np.array([canvas.point[_nodes(result, e)].mean(axis=0) for _, e in events])
            traces.append(_marks(canvas, kind, places, style, about, numbers))
    return canvas.figure(traces).update_layout(showlegend=True)


def _marks(
    canvas: MapCanvas,
    name: str,
    places: Floats,
    style: Record,
    about: list[str],
    numbers: list[str] | None = None,
) -> Any:
    return canvas.scatter(
        x=places[:, 0].tolist(),
        y=places[:, 1].tolist(),
        name=name,
        mode="markers+text" if numbers else "markers",
        marker=style,
        text=numbers,
        textposition="top right",
        textfont={"size": 15},
        hovertext=about,
        hoverinfo="text",
    )


def _nodes(result: Monitoring, event: Record) -> Any:
    """The nodes of an event's branch, bus or meter; none if it is of the readings as a whole."""
    grid = result.grid
    if event["suspect_branches"] and event_kind(event) != "split bus":
        terminal, row = Terminal.FROM, event["suspect_branches"][0] - 1
    elif event["suspect_buses"]:
        terminal, row = Terminal.BUS, grid.bus_row(event["suspect_buses"][0])
    elif event["suspect_meters"]:
        _, terminal, row = parse_meter(grid, event["suspect_meters"][0]["meter"])
    else:
        return []
    if terminal == Terminal.BUS:
        return grid.network.node_of_row[[row]]
    return grid.nodes_of(np.array([grid.branches.from_bus[row], grid.branches.to_bus[row]]))


def _about(number: int, event: Record) -> str:
    text = plain(event_line(event))
    return f"Event {number}, snapshots {event['first']} to {event['last']}<br>{text}"
