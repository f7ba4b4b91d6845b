"""What `check` and `monitor` print."""

from collections import Counter
from itertools import islice
from typing import TYPE_CHECKING, Any

from gridmtd.cli.terminal import aligned, printable, rows_left_out, table, with_notes, wrapped
from gridmtd.cli.truth_summary import truth_text
from gridmtd.errors import listed
from gridmtd.model.units import error_text, meter_label
from gridmtd.report.event_groups import EventGroups, Numbered, event_kind
from gridmtd.report.event_wording import attack_count, event_line, noise_condition, vouching
from gridmtd.report.wording import Facts, counted, snapshot_label

if TYPE_CHECKING:
    from gridmtd.monitoring.checking.check_result import Check
    from gridmtd.monitoring.sequential.monitor_result import Monitoring

_ROWS = 20
_URGENT_ROWS, _ROWS_BESIDE_THOSE, _ELEMENTS = 100, 8, 6  # so that those stay on the screen


def check_text(result: "Check") -> str:
    facts = [
        ("Test", f"{result.detector} detector on the {result.model.upper()} model"),
        ("Expected by chance", f"{result.expected_alarms:,.1f} alarms"),
    ]
    if result.causes:
        facts.append(("Causes", ", ".join(f"{c} {n:,}" for c, n in result.causes.items())))
    flagged = result.alarms + result.unanswered
    unclear = (
        s for s in result.snapshots if s["status"] not in ("clear", "settling") or s["alarm"]
    )
    shown = islice(unclear, min(_ROWS, flagged))
    lines = [wrapped(f"  {s['time'] or 'row ' + str(s['row'])}: ", _finding(s)) for s in shown]
    lines += rows_left_out(flagged - _ROWS)
    found, parts = counted(result.alarms, "alarm"), ("\n".join(lines), _blind_spots(result))
    return _summary(result, found, len(result.snapshots), facts, *parts)


def _summary(
    result: "Check | Monitoring", found: str, snapshots: int, facts: Facts, *parts: str
) -> str:
    """The layout of `check` and `monitor`. A warning is the first notice, and goes on top."""
    title = f"{result.case}: {found} in {counted(snapshots, 'snapshot')}"
    if result.unanswered:
        title += f"; {result.unanswered:,} could not be tested"
    warning = wrapped("WARNING: ", result.warning) if result.warning else ""
    parts = wrapped("", title), aligned(facts), *parts
    return with_notes(warning, *parts, notices=result.notices[bool(warning) :])


def _finding(snapshot: dict[str, Any]) -> str:
    if snapshot["alarm"] is None:
        return f"{snapshot['status']}: {snapshot['problem']}"
    buses = [f"bus {s['bus']} ({s['bias_rad']:+.4f} rad)" for s in snapshot["suspects"]]
    faulty = [each for each in snapshot["suspect_meters"] if not each.get("protected")]
    meters = [f"{meter_label(each)} ({error_text(each)})" for each in faulty]
    causes = [snapshot["problem"]] * bool(snapshot["problem"])
    if snapshot["cause"] == "attack" and not buses:
        causes.insert(0, "attack")
    if buses:
        is_device = snapshot["cause"] == "device"
        kind = "or an attack of just that size on" if is_device else "attack; suspects"
        causes.append(f"{kind} {listed(buses, 4)}")
    if meters:
        kind = "or faulty meter" if snapshot["cause"] == "ambiguous" else "faulty meter"
        causes.append(f"{kind} {listed(meters)}")
    cause = "; ".join(causes) or "no bus or meter stands out; it may be noise"
    return f"ALARM ({snapshot['statistic']:,.4g} against {snapshot['threshold']:,.4g}): {cause}"


def _blind_spots(result: "Check | Monitoring") -> str:
    if not result.stealthy_dimension:
        return ""
    alone = f" Exposed buses: {listed(result.exposed_buses)}." * bool(result.exposed_buses)
    return wrapped(
        "",
        f"On the DC model, attacks in a space of dimension {result.stealthy_dimension:,} can be "
        f"neither seen nor identified.{alone}",
    )


def print_event(event: dict[str, Any]) -> None:
    """Print an event as soon as the monitor raises it, or changes its cause."""
    when = snapshot_label(event["last"], event["last_time"])
    print(printable(wrapped(f"EVENT at {when}: ", event_line(event))), flush=True)


def monitoring_text(result: "Monitoring") -> str:
    data = "calibrated" if result.calibrated else "not calibrated"
    false_events = f"at most 1 in {result.false_event_every:,} snapshots, {noise_condition(result)}"
    facts = [("Test", f"{result.model.upper()} model, {data}"), ("False events", false_events)]
    if result.events:
        facts.insert(0, ("Attacks", attack_count(result.events)))
    if protected := len(result.protected_meters):
        facts.append(("Protected meters", f"{protected:,}"))
    if unseen := result.unobservable_buses:
        facts.append(("Unobservable buses", f"{listed(unseen)}, at some time"))
    if result.interrupted:
        facts.insert(0, ("Interrupted", f"after snapshot {result.snapshots:,}"))
    shown = [each for each in result.events if each["last"] > result.earlier_snapshots]
    if earlier := result.earlier_snapshots:
        over = counted(len(result.events) - len(shown), "event")
        facts.append(("Earlier runs", f"{counted(earlier, 'snapshot')}; {over} ended in them"))
    lines = _event_lists(EventGroups.of(result.grid, result.events, result.earlier_snapshots))
    found = counted(len(result.events), "event")
    parts = [*lines, truth_text(result.truth), wrapped("", " ".join(vouching(result)))]
    if not result.false_flow["fresh_moves"]:  # the dimension is that of one move
        parts.append(_blind_spots(result))
    return "\n" * bool(lines) + _summary(result, found, result.snapshots, facts, *parts)


def _event_lists(groups: EventGroups) -> list[str]:
    """Attacks come first, and taps and banks are counted by element."""
    title, most = ("Other events", _ROWS_BESIDE_THOSE) if groups.urgent else ("Events", _ROWS)
    rows = [
        (each.cause, each.element, f"{len(each.events):,}", each.events[-1][1]["first"])
        for each in groups.routine[:_ELEMENTS]
    ]
    routine = (
        f"Taps and banks: {counted(groups.operations, 'operation')} that the readings did not give"
    )
    lists = (
        _event_list("Attacks and ambiguous events", groups.urgent, _URGENT_ROWS),
        _event_list(title, groups.others, most),
        table(routine, "cause|element|operations|latest at", rows, len(groups.routine)),
    )
    return list(filter(None, lists))


def _event_list(title: str, events: list[Numbered], most: int) -> str:
    """Where some must be left out, the rarest kinds are kept."""
    counts = Counter(event_kind(each) for _, each in events)
    by_rarity = sorted(events, key=lambda e: e[1]["cause"] != "attack" and counts[event_kind(e[1])])
    kept = {number for number, _ in by_rarity[:most]}
    lines = [
        wrapped(f"  {each['first']} to {each['last']}".ljust(22), event_line(each))
        for number, each in events
        if number in kept
    ]
    return "\n".join([f"{title}, by snapshot", *lines, *rows_left_out(len(events) - most)]) * bool(
        lines
    )
