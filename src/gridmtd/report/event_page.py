"""The page of what happened: one HTML file that works offline."""

import math
import os
from collections import Counter

from gridmtd.arrays import Floats
from gridmtd.model.bound_statement import rounded_up
from gridmtd.monitoring.sequential.monitor_result import Monitoring
from gridmtd.progress import announce
from gridmtd.report.event_figures import event_map, event_timeline
from gridmtd.report.event_groups import EventGroups, event_kind
from gridmtd.report.event_wording import noise_condition, vouching
from gridmtd.report.page import MOST_DRAWN, write_page


def write_event_report(
    result: Monitoring, path: str | os.PathLike[str], position: Floats | None
) -> None:
    announce("Drawing the report")
    figures = {"timeline": event_timeline(result)}
    if result.grid.network.nodes <= MOST_DRAWN:
        figures["map"] = event_map(result, position)
    causes = Counter(event["cause"] for event in result.events)
    bounds = result.false_flow["branches"]
    widest = sorted(bounds, key=lambda each: -(each["bound_mw"] or math.inf))
    write_page(
        path,
        "events.html",
        figures,
        result=result,
        causes=causes,
        groups=EventGroups.of(result.grid, result.events),
        event_kind=event_kind,
        noise_condition=noise_condition(result),
        vouching=vouching(result),
        widest=widest if result.false_flow["worst_bounded_mw"] is not None else [],
        rounded_up=rounded_up,
    )
