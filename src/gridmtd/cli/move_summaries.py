"""A plan or an assessment as a short summary for a terminal."""

from typing import TYPE_CHECKING

from gridmtd.cli.next_commands import Typed
from gridmtd.cli.terminal import aligned, table, with_notes, wrapped
from gridmtd.errors import listed
from gridmtd.report import wording
from gridmtd.report.wording import Facts, branch_name, bus_list, counted, detection_terms

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment
    from gridmtd.planning.planner import Plan

_DEVICES, _ROWS = 72, 10


def plan_text(plan: "Plan", typed: Typed) -> str:
    how = f"objective {plan.objective}" if plan.method == "best" else f"paper, seed {plan.seed}"
    bought, is_for_bound = plan.as_bought, plan.objective == "guarantee"
    purchase = counted(len(plan.move), "device")
    facts = []
    if is_for_bound:
        purchase = wording.purchase_text(plan)
        facts += [("Price", wording.price_shares(plan))] * bool(plan.price and plan.move)
    elif plan.is_mix:
        purchase = wording.purchase_text(plan)
        facts += [*_reach(bought), ("Price", wording.mix_text(plan))]
        facts += [("Devices alone", wording.devices_alone_text(plan))] * bool(len(plan.move))
    else:
        facts += _reach(plan, wording.dimension_claim(plan), wording.coverage_claim(plan))
        facts += [("Price", wording.price_text(plan))] * (plan.price is not None)
        facts += [("To close it all", wording.mix_text(plan))] if plan.closing_mix else []
    facts += _cost(plan)
    if plan.cost_lower_bound is not None and plan.cost_after:
        gap = (plan.cost_after - plan.cost_lower_bound) / abs(plan.cost_after)
        facts.append(("Cost bound", f"{wording.cost_claim(plan)} (gap {gap:.2%})"))
    if plan.critical_buses:
        count, *exposed = wording.critical_text(bought)
        facts += [("Critical buses", count), *(("", each) for each in exposed[:_ROWS])]
        facts += [("", f"and {len(exposed) - _ROWS:,} more")] * (len(exposed) > _ROWS)
    title = f"Plan for {plan.grid.name}: {purchase} ({how})"
    return _move_text(bought, typed, title, facts, wording.FIXED_PLAN * bool(len(plan.move)))


def assessment_text(result: "Assessment", typed: Typed) -> str:
    facts = _reach(result) + _cost(result)
    if result.detection_rate_if_exact is not None:
        lost = 100 * (result.detection_rate_if_exact - result.detection_rate)
        cost = f"{result.detection_rate_if_exact:.1%}, so the errors cost {lost:.1f} points"
        facts.append(("With exact data", cost))
    facts += [
        ("Security factor", f"{result.security_factor:,} of {2 * result.states:,}"),
        ("Covered buses", f"{result.covered_buses:,}"),
    ]
    flow = max(result.flows, key=lambda f: abs(f["after_mw"] - f["before_mw"]), default=None)
    if flow and abs(flow["after_mw"] - flow["before_mw"]) > 0.005 and not result.is_secret:
        change = f"from {flow['before_mw']:,.2f} to {flow['after_mw']:,.2f} MW"
        branch = result.grid.branch_label(flow["branch"])
        facts.append(("Largest flow change", f"{branch}, {change}"))
    facts += wording.ac_facts(result.ac) if result.ac else []
    title = f"{result.grid.name} with {counted(len(result.move), 'device')}"
    return _move_text(result, typed, title, facts)


def _reach(result: "Assessment", dimension_claim: str = "", coverage_claim: str = "") -> Facts:
    """What this one move exposes, of the attacks on the old model."""
    dimension = f"{result.stealthy_dimension:,} of {result.states:,}"
    protected = f"{result.protected_buses:,} of {result.grid.network.nodes:,}"
    facts = [
        ("Stealthy dimension", dimension + f", {dimension_claim}" * bool(dimension_claim)),
        ("Protected buses", protected + f"; {coverage_claim}" * bool(coverage_claim)),
    ]
    if result.weakest_angle_rad is not None:
        facts.append(("Weakest angle", f"{result.weakest_angle_rad:.3g} rad"))
    return facts


def _cost(result: "Assessment") -> Facts:
    if result.cost_before is None:
        return []
    return [("Dispatch cost", wording.cost_change(result.cost_before, result.cost_after))]


def _move_text(
    result: "Assessment", typed: Typed, title: str, facts: Facts, closing_words: str = ""
) -> str:
    """The layout of `plan` and `assess`. A plan for the bound leaves out the figures by bus."""
    from gridmtd.cli.bound_summaries import meter_lists, opening
    from gridmtd.report.bound_wording import BoundWording

    bounds = BoundWording(result)
    return with_notes(
        title,
        opening(bounds, typed),
        _one_bus_text(result),
        aligned(facts + bounds.search_facts()),
        closing_words * bool(bounds.statement.unbounded and not bounds.is_the_aim),
        meter_lists(bounds),
        _device_table(result),
        wording.SECRET_RATIOS * result.is_secret,
        *([] if bounds.is_the_aim else [_exposed_text(result), _weakest_text(result)]),
        _outage_text(result),
        notices=[*bounds.cautions(), *result.notices],
    )


def _one_bus_text(result: "Assessment") -> str:
    if not (result.move or result.scoring.known):
        caught = [("With no move", wording.detection_text(result))]
    else:
        learnt = "On an earlier move" if result.scoring.known else "On the old model"
        caught = [
            (learnt, wording.detection_text(result)),
            ("After watching", wording.watched_text(result) + wording.watched_terms(result)),
        ]
        caught += [("Moving", pace)] if (pace := wording.pace_text(result)) else []
    heading = f"One-bus attacks caught at once ({detection_terms(result)})"
    return f"{wrapped('', heading)}\n{aligned(caught)}"


def _device_table(result: "Assessment") -> str:
    devices = [
        (
            each["branch"],
            branch_name(each, result.grid),
            "secret" if result.is_secret else f"{each['ratio']:.4f}",
        )
        for each in result.devices[: _DEVICES if len(result.move) <= _DEVICES else 24]
    ]
    return table(
        "Devices" + " (T is a transformer)" * bool(result.devices_on_transformers),
        f"branch|{'name' if result.grid.branches.name else 'buses'}|ratio",
        devices,
        len(result.move),
        across=True,
    )


def _exposed_text(result: "Assessment") -> str:
    from gridmtd.detection.scoring import EXPOSURES

    exposed = [
        wrapped("  - ", f"{EXPOSURES[reason]}: {bus_list(result.grid, buses, 15)}")
        for reason, buses in result.exposed_by_reason.items()
    ]
    return "\n".join([f"Exposed buses: {len(result.exposed_buses):,}", *exposed])


def _weakest_text(result: "Assessment") -> str:
    weakest = "; ".join(
        f"{result.grid.bus_label(each['bus'])}: {each['min_bias_deg']:.3g} deg or "
        f"{each['min_false_flow_mw']:,.0f} MW"
        for each in result.weakest_buses[:3]
        if each["min_bias_deg"]
    )
    heading = "Weakest protected buses, with the least bias caught 95% of the time"
    return f"{heading}\n{wrapped('  ', weakest)}" if weakest else ""


def _outage_text(result: "Assessment") -> str:
    if not result.outages:
        return ""
    rows = [
        (
            each["kind"],
            f"{each['branch']} ({branch_name(each, result.grid)})",
            each["stealthy_dimension"] if each["observable"] else "unobservable",
            listed(each["newly_exposed_buses"], 4) or "-",
            f"{each['added_overload_mw']:,.1f}",
        )
        for each in result.outages[:_ROWS]
    ]
    headings = "lost|branch|dimension|newly exposed|added overload MW"
    shown = table(wrapped("", wording.outage_counts(result)), headings, rows, len(result.outages))
    return f"{shown}\n\n{wrapped('', wording.masked_text(result))}"
