"""What `monitor` and `simulate` print of the true incidents, and of how many were caught."""

from collections.abc import Sequence
from typing import Any

from gridmtd.cli.terminal import aligned, table
from gridmtd.errors import listed
from gridmtd.report.wording import counted

_ROWS = 20
_LONGEST_PLACE = 14  # characters of a list of buses


def truth_text(score: dict[str, Any] | None) -> str:
    """The misses come first, the largest false flow at their head."""
    if score is None:
        return ""
    incidents, false = score["incidents"], score["false_events"]
    caught = f"{score['caught']:,} of {counted(len(incidents), 'incident')}"
    if named := [each for each in incidents if each["cause"]]:
        causes, places = (sum(e[key] for e in named) for key in ("right_cause", "right_place"))
        caught += f"; {causes:,} with the right cause, and {places:,} at the right place"
        if doubtful := sum(each["cause"] == "ambiguous" for each in named):
            caught += f"; {doubtful:,} only as ambiguous"
    raised = f", raised at snapshot {listed((each['raised'] for each in false), 5)}" * bool(false)
    facts = [("Caught", caught), ("False events", f"{len(false):,}{raised}")]
    if unscored := score.get("unscored_events"):
        counts = ", ".join(f"{cause} {count:,}" for cause, count in unscored.items())
        facts.append(("Not scored", f"{counts}, which a truth file cannot list"))
    ordered = sorted(
        incidents, key=lambda e: (e["caught"], 0 if e["caught"] else -(e["false_flow_mw"] or 0))
    )
    rows = [(*_cells(each), _delay(each), _finding(each)) for each in ordered[:_ROWS]]
    headings = "kind|where|snapshots|false MW|branch|caught in|as"
    title = "Incidents, with the delay in snapshots (and in moves)"
    parts = f"Against the truth\n{aligned(facts)}", table(title, headings, rows, len(incidents))
    return "\n\n".join(filter(None, parts))


def incidents_text(incidents: Sequence[dict[str, Any]]) -> str:
    rows = [_cells(each) for each in incidents[:_ROWS]]
    return table("Incidents", "kind|where|snapshots|false MW|branch", rows, len(incidents))


def _cells(incident: dict[str, Any]) -> tuple[object, ...]:
    where, mw = incident["where"], incident["false_flow_mw"]
    return (
        incident["kind"],
        where if len(where) <= _LONGEST_PLACE else f"{where[: _LONGEST_PLACE - 2]}..",
        f"{incident['first']}-{incident['last']}",
        "-" if mw is None else f"{mw:,.1f}",
        incident["false_flow_branch"] or "-",
    )


def _delay(incident: dict[str, Any]) -> str:
    if not incident["caught"]:
        return "MISSED"
    if incident["raised"] is None:
        return "open event"
    return f"{incident['delay_snapshots']:,} ({incident['delay_moves']:,})"


def _finding(incident: dict[str, Any]) -> str:
    return (incident["cause"] or "-") + ", misplaced" * (incident["right_place"] is False)
