"""The summary and the page of a run in which routine events far outnumber the attacks."""

from dataclasses import replace

import numpy as np
import pytest
from field import Field

import gridmtd
from gridmtd.cli.reading_summaries import monitoring_text
from gridmtd.monitoring.sequential.events import Event, Observation
from gridmtd.report.event_page import write_event_report

METER = [{"meter": "from:3", "error_mw": 9.0}]


@pytest.fixture(scope="module")
def week():
    found = [Observation("tap", f"step {n}", suspect_branches=[8 + n % 2]) for n in range(1201)]
    found += [Observation("shunt", "the bank is out", [9])]
    found += [Observation("meter", f"fault {n}", suspect_meters=METER) for n in range(30)]
    found += [
        Observation("readings", "no snapshot came for an hour"),
        Observation("topology", "bus 4 has split", [4], suspect_branches=[4, 8]),
        Observation("ambiguous", "bus 2 may be shifted", [2]),
        Observation("attack", "bus 5 is shifted", [5]),
    ]
    events = [Event(n, n, n, n, None, None, None, e).record() for n, e in enumerate(found, 1)]
    quiet = gridmtd.monitor("case14", Field("case14").snapshots(np.random.default_rng(0), 2))
    return replace(quiet, events=tuple(events), unobservable_buses=(8,))


def is_in_order(text, *parts):
    places = [text.index(part) for part in parts]
    return places == sorted(places)


def test_the_summary_leads_with_attacks_and_counts_operations_by_element(week):
    text = " ".join(monitoring_text(week).split())
    assert is_in_order(
        text,
        "Attacks 1, and 1 ambiguous event",
        "Unobservable buses 8",
        "bus 5 is shifted",
        "bus 2 may be shifted",
        "bus 4 has split",
        "1,202 operations",
        "tap branch 8 (4-7) 601",
    )
    assert "step 0" not in text
    assert len(monitoring_text(week).splitlines()) < 45


def test_the_page_does_likewise(week, tmp_path):
    write_event_report(week, tmp_path / "week.html", None)
    page = (tmp_path / "week.html").read_text(encoding="utf-8")
    body = page[page.index('<p class="lead">') :]
    parts = "bus 5 is shifted", "bus 2 may be shifted", "bus 4 has split", "<td>601"
    assert is_in_order(body, "1 looks like an attack and 1 more may be", *parts)


def test_the_figures_have_a_trace_for_each_kind_and_put_a_split_at_its_bus(week):
    rows = [trace.y[0] for trace in gridmtd.figures.event_timeline(week).data[1:]]
    assert rows == ["attack", "ambiguous", "split bus", "meter", "readings", "tap", "shunt"]
    traces = gridmtd.figures.event_map(week).data
    marks = {each.name: each for each in traces}
    assert (traces[-1].name, len(marks["tap"].x)) == ("attack", 2)
    assert marks["split bus"].x[0] == marks[None].x[3]
