"""Figures of how a defence fares against one attacker or another."""

from typing import Any

from plotly import graph_objects as go

from gridmtd.detection.assessment import Assessment
from gridmtd.errors import InputError
from gridmtd.planning.schedules.move_sequence import Schedule
from gridmtd.report.canvas import Several, named, series, styled
from gridmtd.report.palette import GREY
from gridmtd.report.wording import WATCHERS, best_watcher, headline_watch
from gridmtd.studies.simulation import Simulation


def detection_by_watch(result: Several[Assessment | Schedule]) -> Any:
    """The watched detection rate against the snapshots that the attacker has read.

    One result has a curve for each kind of watcher. Of several, each has only its lower curve.

    Parameters
    ----------
    result : Plan, Assessment or Schedule, or a list or dict of them
        The devices to draw, or several sets to compare. A dict's keys are their labels.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is none of those, or has no watched rate.

    Examples
    --------
    >>> gridmtd.figures.detection_by_watch(gridmtd.plan("case14")).data[0].x
    ('0', '1', '10', '100')
    """
    results: dict[str, Any] = named(result, (Assessment, Schedule))
    figure, watches = go.Figure(), set[int]()
    for index, (label, each) in enumerate(results.items()):
        if not each.watched:
            raise InputError(f"{label} has no watched rate; its notices say why")
        watches.update(entry["snapshots"] for entry in each.watched)
        lower = best_watcher(headline_watch(each.watched, each.watch))
        others = [key for key in WATCHERS if key != lower and each.watched[0][key] is not None]
        keys = [lower, *others] if len(results) == 1 else [lower]
        for offset, key in enumerate(keys):
            figure.add_scatter(
                x=[f"{entry['snapshots']:,}" for entry in each.watched],
                y=[entry[key] for entry in each.watched],
                name=f"Reads {WATCHERS[key]}" if len(keys) > 1 else label,
                mode="lines+markers",
                line=series(index + offset),
            )
    figure.add_hline(
        each.watching.drawing.alarm.alpha,
        line={"color": GREY, "width": 1.5},
        opacity=1,
        annotation={"text": "false alarms: no defence at all"},
        annotation_position="bottom left",
    )
    figure.update_xaxes(
        title="Snapshots that the attacker has read under a secret move",
        type="category",
        categoryarray=[f"{watch:,}" for watch in sorted(watches)],
    )
    figure.update_yaxes(title="Attacks caught", tickformat=".0%", rangemode="tozero")
    return styled(figure, 360)


def roc_curve(result: Several[Simulation]) -> Any:
    """Detection against false alarms, as the threshold falls.

    Parameters
    ----------
    result : Simulation, or a list or dict of them
        Runs that kept their statistics. A dict's keys are their labels.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If `result` is not a simulation, or has no statistics.

    Examples
    --------
    >>> run = gridmtd.simulate("case14", {1: 0.8}, trials=200, statistics=True)
    >>> len(gridmtd.figures.roc_curve({"one device": run}).data[0].x)
    201
    """
    figure = go.Figure()
    for index, (label, each) in enumerate(named(result, Simulation).items()):
        if each.roc is None:
            raise InputError(f"{label} kept no statistics; simulate with statistics=True")
        x, y = ([p[key] for p in each.roc] + [1] for key in ("false_alarm_rate", "detection_rate"))
        figure.add_scatter(x=x, y=y, name=label, mode="lines", line=series(index))
    figure.add_shape(
        type="line", x0=0, y0=0, x1=1, y1=1, line={"color": GREY, "width": 1}, opacity=1
    )
    figure.update_xaxes(title="False alarms", tickformat=".0%", range=[0, 1])
    figure.update_yaxes(title="Attacks caught", tickformat=".0%", range=[0, 1.02])
    return styled(figure, 420)
