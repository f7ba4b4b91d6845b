"""The sentences that the terminal and the page both use."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment


def counted(count: int, noun: str) -> str:
    """'1 bus', '2,000 buses'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun[-1] in "sh" else "s")


def branch_name(record: dict[str, Any]) -> str:
    return str(record.get("name") or f"{record['from_bus']}-{record['to_bus']}")


def snapshot_label(number: int, time: str | None) -> str:
    return time if time and time != str(number) else f"snapshot {number}"


def event_text(event: dict[str, Any]) -> str:
    size = f" ({event['mw']:,.0f} MW)" if event["mw"] and event["cause"] != "meter" else ""
    return f"{event['cause']}: {event['text']}{size}"


def cost_change(before: float, after: float | None) -> str:
    if after is None:
        return f"{before:,.2f} $/h before the move, and infeasible after it"
    if abs(after - before) < max(0.005, 1e-8 * abs(before)):
        return f"{before:,.2f} $/h, unchanged"
    share = f" ({(after - before) / abs(before):+.3%})" if before else ""
    return f"{before:,.2f} $/h before, {after:,.2f} after{share}"


def detection_terms(result: "Assessment") -> str:
    """The noise and the alarm rule behind a detection rate."""
    from gridmtd.power.zero_injection import empty_nodes

    alarm, meters = result.scoring.alarm, result.scoring.meters
    exact = set(empty_nodes(result.grid, ac=False).tolist() if result.zero_injection else ())
    sigma = meters.sigma_mw[
        [slot not in exact for slot in meters.slot.tolist()] if exact else slice(None)
    ]
    if alarm.noiseless or not sigma.size:
        return "no noise"
    low, high = sigma.min(), sigma.max()
    noise = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    errors = f"branch data {result.model_error:g}% and meters {result.meter_error:g}% off, "
    errors *= bool(result.model_error or result.meter_error)
    return (
        f"{noise} MW noise, {errors}{100 * alarm.alpha:g}% false alarms, {alarm.detector} detector"
    )


def detection_share(result: "Assessment") -> str:
    return "at least " * (not result.scoring.alarm.rate_is_exact) + f"{result.detection_rate:.1%}"


def outage_counts(result: "Assessment") -> str:
    events = result.outages or ()
    worse = sum((e["stealthy_dimension"] or 0) > result.stealthy_dimension for e in events)
    exposing = sum(bool(event["newly_exposed_buses"]) for event in events)
    overloading = sum(bool(event["added_overloads"]) for event in events)
    blind = sum(not event["observable"] for event in events)
    return (
        f"Of {len(events):,} single outages and device failures, {worse:,} raise the dimension and "
        f"{exposing:,} expose more buses. The move adds an overload in {overloading or 'none'}."
        + (f" The grid is unobservable in {blind:,}." if blind else "")
    )


def ac_facts(ac: dict[str, Any]) -> list[tuple[str, str]]:
    low, high = ac["voltage_range_after_pu"]
    added = [sum(each["added"] for each in ac[key]) for key in ("voltage_violations", "overloads")]
    return [
        (
            "AC losses",
            f"{ac['losses_before_mw']:,.2f} MW before, {ac['losses_after_mw']:,.2f} after",
        ),
        (
            "AC voltages",
            f"{low:.3f} to {high:.3f} pu; largest change {ac['largest_voltage_change_pu']:+.4f} at "
            f"bus {ac['largest_voltage_change_bus']}",
        ),
        (
            "AC violations",
            f"{counted(len(ac['voltage_violations']), 'voltage')} ({added[0]} new), "
            f"{counted(len(ac['overloads']), 'overload')} ({added[1]} new)",
        ),
    ]
