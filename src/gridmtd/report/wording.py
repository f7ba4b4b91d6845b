"""The sentences that the terminal and the page both use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gridmtd import defaults
from gridmtd.errors import counted as counted
from gridmtd.errors import listed

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment
    from gridmtd.model.grid import Grid
    from gridmtd.planning.planner import Plan
    from gridmtd.planning.schedules.move_sequence import Schedule

Facts = list[tuple[str, str]]  # each a label and its text

_NAMED = 8  # branches in a sentence
_NO_NOISE = "no noise"
# Each key of a watched rate, and what that attacker reads.
WATCHERS = {"detection_rate": "MW alone (in DC)", "detection_rate_ac": "P, Q and V (in AC)"}
SECRET_RATIOS = "The ratios are secret, so they are not shown here; --out and --json have them."
FIXED_PLAN = "Anyone can recompute a fixed plan. In operation, draw secret moves with schedule."


def branch_name(record: dict[str, Any], grid: "Grid | None" = None) -> str:
    """A branch's name in its source, or else its buses. Given the grid, a transformer gets a T."""
    name = str(record.get("name") or f"{record['from_bus']}-{record['to_bus']}")
    return f"{name} T" if grid and grid.transformers[record["branch"] - 1] else name


def bus_list(grid: "Grid", buses: Sequence[int], most: int) -> str:
    """The first `most` buses or, where buses have names, about half as many with their names."""
    most = most // 2 + 1 if grid.buses.name else most
    return listed(map(grid.bus_label, buses), most)


def bound_terms(plan: "Plan") -> str:
    """What a plan's bounds take as given, besides its budget."""
    network = plan.grid.network
    restricted = (plan.sites != (network.movable & ~network.bridges)).any()
    partial = len(plan.scoring.meters) < network.terminals
    return ("these candidates" if restricted else "any branches") + " with these meters" * partial


def money(amount: float) -> str:
    """A sum with no currency sign, since the user's prices may be in any."""
    return f"{amount:,.12g}" if not 1e12 <= amount < 1e18 else f"{amount:,.0f}"


def _budget_text(plan: "Plan") -> str:
    """The limit under which a plan's bounds hold, in money or in devices; '' if it has none."""
    if plan.funds is not None:
        return f"{money(plan.funds)} spent"
    return "" if plan.budget is None else counted(plan.budget, "device")


def dimension_claim(plan: "Plan") -> str:
    least, terms = plan.least_stealthy_dimension, bound_terms(plan)
    if plan.stealthy_dimension == least:
        return f"the least possible with any number of devices on {terms} (proven)"
    given = f"{_budget_text(plan) or 'any number of devices'} on {terms}"
    given += " with the critical buses protected" * bool(plan.critical_buses)
    if plan.dimension_optimal:
        return f"the least for {given} (proven); more devices reach {least:,}"
    given_up = plan.stealthy_dimension - plan.dimension_lower_bound
    cause = f"{given_up:,} given up for secrecy: " * (plan.objective == "secrecy")
    verb = "is no less than" if plan.critical_buses else "is"
    return f"{cause}the least for {given} {verb} {plan.dimension_lower_bound:,}"


def coverage_claim(plan: "Plan") -> str:
    if plan.protected_upper_bound is None or not _budget_text(plan):
        return ""
    given = f"{_budget_text(plan)} on {bound_terms(plan)} at this dimension"
    given += ", with the critical buses" * bool(plan.critical_buses)
    if plan.coverage_optimal:
        return f"the most for {given} (proven)"
    return f"at most {plan.protected_upper_bound:,} for {given}"


def price_text(plan: "Plan") -> str:
    new = sum("price" in each for each in plan.devices)
    return f"{money(plan.price or 0)} for {counted(new, 'new device')}"


def purchase_text(plan: "Plan") -> str:
    """The devices and the tamper-proof meters that a plan buys, and their whole price if known."""
    installed = 0 if plan.price is None else sum("price" not in each for each in plan.devices)
    devices = counted(len(plan.move), "device")
    devices += f" ({installed:,} already installed)" * (installed > 0)
    meters = counted(len(plan.new_meters), "tamper-proof meter")
    bought = f"{devices} and {meters}" if len(plan.move) else meters
    price = whole_price(plan)
    return (bought if plan.new_meters else devices) + f" for {money(price or 0)}" * bool(price)


def whole_price(plan: "Plan") -> float | None:
    """Of the new devices and of any meters that the plan buys."""
    return plan.closing_mix["price"] if plan.is_mix and plan.closing_mix else plan.price


def price_shares(plan: "Plan") -> str:
    """How the whole price divides between devices and meters."""
    devices = sum(each.get("price") or 0 for each in plan.devices)
    meters = max((whole_price(plan) or 0) - devices, 0) if plan.new_meters else 0
    return f"{money(devices)} for new devices and {money(meters)} for meters"


def devices_alone_text(plan: "Plan") -> str:
    """What a plan's devices achieve before its meters are made tamper-proof."""
    return (
        f"until the meters are tamper-proof, the stealthy dimension is {plan.stealthy_dimension:,}"
        f", with {counted(plan.protected_buses, 'bus')} protected"
    )


def mix_text(plan: "Plan") -> str:
    """The cheapest way to close every attack on the old model."""
    mix = plan.closing_mix
    assert mix is not None
    meters = f"{counted(len(mix['meters']), 'tamper-proof meter')} ({money(mix['meters_price'])})"
    if mix["devices_price"] or mix["branches"]:
        devices = f"{counted(len(mix['branches']), 'device')} ({money(mix['devices_price'])})"
        parts = f"{devices} and {meters}"
    else:
        parts = f"all meters and no device: {meters}"
    claim = f"no mix on {bound_terms(plan)} costs "
    claim += "less (proven)" if mix["optimal"] else f"below {money(mix['price_lower_bound'])}"
    is_own = plan.is_mix or (set(mix["branches"]) == set(plan.move) and not mix["meters"])
    own = "" if is_own else ". It is not this plan; --out lists it"
    return f"{money(mix['price'])}, for {parts}; {claim}{own}"


def critical_text(plan: "Plan") -> list[str]:
    """A count, and then a sentence for each critical bus that is not protected."""
    named, exposed = len(plan.critical_buses or ()), plan.critical_exposed or ()
    return [f"{named - len(exposed):,} of {named:,} protected"] + [
        f"Bus {plan.grid.bus_label(each['bus'])} is not: {each['why']}."
        + (f" A tamper-proof meter {each['meter']} would do instead." if each["meter"] else "")
        for each in exposed
    ]


def cost_claim(plan: "Plan") -> str:
    given = f"{bound_terms(plan)}, within these ratio limits"
    return f"no devices on {given}, cost below {plan.cost_lower_bound:,.2f} $/h"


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


def noise_text(result: "Assessment | Schedule") -> str:
    """Such as '1 MW noise' or '0.5 to 2 MW noise'."""
    import numpy as np

    from gridmtd.power.zero_injection import empty_nodes

    source = result.scoring if hasattr(result, "scoring") else result.watching.drawing
    meters = source.model.observability.meters
    sigma = meters.sigma_mw
    if result.made_under.get("zero_injection"):  # those are exact, and no meters
        sigma = sigma[~np.isin(meters.slot, empty_nodes(result.grid, ac=False))]
    if source.alarm.noiseless or not sigma.size:
        return _NO_NOISE
    low, high = sigma.min(), sigma.max()
    return f"{low:g} MW noise" if low == high else f"{low:g} to {high:g} MW noise"


def detection_terms(result: "Assessment") -> str:
    """The noise and the alarm rule behind a detection rate."""
    alarm, noise = result.scoring.alarm, noise_text(result)
    if noise == _NO_NOISE:
        return noise
    errors = f"branch data {result.model_error:g}% and meters {result.meter_error:g}% off, "
    errors *= bool(result.model_error or result.meter_error)
    return f"{noise}, {errors}{100 * alarm.alpha:g}% false alarms, {alarm.detector} detector"


def detection_share(result: "Assessment") -> str:
    return "at least " * (not result.scoring.alarm.rate_is_exact) + f"{result.detection_rate:.1%}"


def detection_text(result: "Assessment") -> str:
    """The detection rate, or 'none' with no protected bus, where it is only the false alarms."""
    if not result.protected_buses:
        return "none: an attack raises no more alarms than noise does"
    return detection_share(result)


def headline_watch(watched: Sequence[dict[str, Any]], watch: int | None) -> dict[str, Any]:
    """The entry for an attacker who has read `watch` snapshots; for None or 0, the default."""
    return next(each for each in watched if each["snapshots"] == (watch or defaults.WATCH))


def best_watcher(entry: dict[str, Any]) -> str:
    """The key of the lower rate in an entry of `watched`, of those that were measured."""
    return min((key for key in WATCHERS if entry[key] is not None), key=entry.__getitem__)


def lower_rate(entry: dict[str, Any]) -> float:
    return float(entry[best_watcher(entry)])


def watch_text(entry: dict[str, Any]) -> str:
    """What the attacker behind `lower_rate` has read."""
    read = counted(entry["snapshots"], "snapshot")
    return f"once the attacker has read {read} of {WATCHERS[best_watcher(entry)]}"


def rests_on_meters(result: "Assessment") -> bool:
    """Whether tamper-proof meters close every attack, with no move for an attacker to learn."""
    is_unmoved = not (len(result.move) or result.scoring.known)
    return result.complete and bool(result.scoring.secured) and is_unmoved


def watched_text(result: "Assessment | Schedule") -> str:
    if not result.watched:
        return "not measured; see the notes"
    entry, unwatched = headline_watch(result.watched, result.watch), result.watched[0]
    if result.move_every is None:
        return f"{lower_rate(entry):.1%} {watch_text(entry)}; keeping the move secret adds nothing"
    return (
        f"{lower_rate(unwatched):.1%} just after a secret move, and {lower_rate(entry):.1%} "
        f"{watch_text(entry)}"
    )


def watched_terms(result: "Assessment") -> str:
    """Where the watched rate assumes other things than the rest of an assessment."""
    differ = {
        "the chi2 detector": result.detector != "chi2",
        "exact data": bool(result.model_error or result.meter_error),
    }
    terms = " and ".join(term for term, applies in differ.items() if applies)
    return f", with {terms}" if terms and result.watched else ""


def pace_text(result: "Assessment | Schedule") -> str:
    """How often to move, and what moving every snapshot would buy."""
    if not (result.watched and result.move_every):
        return ""
    rate = {each["snapshots"]: lower_rate(each) for each in result.watched}
    if result.move_every == 1:
        return f"every snapshot if you can, which keeps {rate[1]:.1%}"
    return (
        f"every {result.move_every:,} snapshots keeps {rate[result.move_every]:.1%}; every "
        f"snapshot, {rate[1]:.1%}"
    )


def masked_text(result: "Assessment") -> str:
    rates = [e["masked_detection_rate"] for e in result.outages or ()]
    if not (rates := [rate for rate in rates if rate is not None]):
        return "Every branch is a bridge, so no trip can be masked."
    never = [result.grid.branch_label(row) for row in result.maskable_branches or ()]
    mean, count = sum(rates) / len(rates), counted(len(rates), "branch")
    return (
        f"A trip that false readings on the old model cover up is caught {mean:.1%} of the time, "
        f"over the {count} on loops (chi2 detector, exact data). "
        + (f"It is never caught on {listed(never, _NAMED)}." if never else "Each leaves a trace.")
    )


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


def ac_facts(ac: dict[str, Any]) -> Facts:
    def violations(key: str, noun: str) -> str:
        return f"{counted(len(ac[key]), noun)} ({sum(each['added'] for each in ac[key])} new)"

    low, high = ac["voltage_range_after_pu"]
    losses = f"{ac['losses_before_mw']:,.2f} MW before, {ac['losses_after_mw']:,.2f} after"
    change = f"{ac['largest_voltage_change_pu']:+.4f} at bus {ac['largest_voltage_change_bus']}"
    found = violations("voltage_violations", "voltage"), violations("overloads", "overload")
    return [
        ("AC losses", losses),
        ("AC voltages", f"{low:.3f} to {high:.3f} pu; largest change {change}"),
        ("AC violations", ", ".join(found)),
    ]
