"""What a run of `monitor` found and can vouch for, in the words of its summary and its page."""

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from gridmtd.errors import counted, listed
from gridmtd.model.bound_statement import rounded_up
from gridmtd.report.wording import event_text

if TYPE_CHECKING:
    from gridmtd.monitoring.sequential.monitor_result import Monitoring

_MOST_LISTED = 12  # branches
_NOISE_CONDITIONS = {
    "stated": "if noise is as stated",
    "calibration": "if noise stays as the calibration found it",
    "run": "if noise stays as this run has found it",
}


def event_line(event: dict[str, Any]) -> str:
    """The text of a false flow has its size already."""
    return event_text(event if event["false_flow_mw"] is None else event | {"mw": None})


def attack_count(events: Iterable[dict[str, Any]]) -> str:
    """Such as 'none', or '2, and 1 ambiguous event'."""
    causes = Counter(each["cause"] for each in events)
    attacks = f"{causes['attack']:,}" if causes["attack"] else "none"
    if not (doubtful := causes["ambiguous"]):
        return attacks
    return (
        f"{attacks}, {'and' if causes['attack'] else 'but'} {counted(doubtful, 'ambiguous event')}"
    )


def noise_condition(result: "Monitoring") -> str:
    """What the rate of false events rests on."""
    return _NOISE_CONDITIONS[result.noise_source]


def vouching(result: "Monitoring") -> list[str]:
    """The lines with no bound, the worst bound on the rest, and what that rests on."""
    bounds = result.false_flow
    lines, unbounded = len(bounds["branches"]), bounds["unbounded_branches"]
    if not lines:
        return []
    if unbounded == lines:
        return [
            "This run cannot vouch for any line's flow: it tests for false data that was built on "
            "a stale model, and other false data could pass. To bound each line's false flow, "
            "follow a schedule of fresh moves, or give --protected-meters."
        ]
    sentences, where = [], "any line's flow"
    if unbounded:
        branches = (each["branch"] for each in bounds["branches"] if each["bound_mw"] is None)
        sentences.append(
            f"This run cannot vouch for {unbounded:,} of the {counted(lines, 'line')}, whose flows "
            f"could be false without limit: branch {listed(branches, _MOST_LISTED)}."
        )
        where = "the flow on any other line"
    worst = result.grid.branch_label(bounds["worst_bounded_branch"])
    sentences.append(
        f"False data that put {where} out by {rounded_up(bounds['worst_bounded_mw'])} MW, through "
        f"{_duration(result)}, would have been caught 95 times in 100. That bound is the widest, "
        f"on {worst}."
    )
    return [*sentences, _condition(result)]


def _duration(result: "Monitoring") -> str:
    bounds = result.false_flow
    if fresh := bounds["fresh_moves"]:
        return counted(min(fresh, bounds["moves"]), "fresh move")
    return counted(min(result.snapshots - result.unanswered, bounds["moves"]), "snapshot")


def _condition(result: "Monitoring") -> str:
    bounds = result.false_flow
    if not bounds["fresh_moves"]:
        return "No secret move counts in this run, so it rests on the protected meters alone."
    known = [each["bound_if_move_known_mw"] for each in bounds["branches"]]
    kept = [each for each in known if each is not None]
    left = "no line has a bound"
    if kept:
        left = f"{len(kept):,} of the lines keep a bound, of at most {rounded_up(max(kept))} MW"
    return (
        "It holds if the data is added to the readings without seeing them or the move in force. "
        f"Against overwriting, replay, scaling or a known move, {left}."
    )
