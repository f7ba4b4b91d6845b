"""A plan or an assessment as a short summary for a terminal."""

from typing import TYPE_CHECKING

from gridmtd.cli.terminal import aligned, table, with_notes, wrapped
from gridmtd.errors import listed
from gridmtd.report import wording
from gridmtd.report.wording import Facts, branch_name, bus_list, counted, detection_terms

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment
    from gridmtd.planning.planner import Plan

_DEVICES, _ROWS = 72, 10


def plan_text(plan: "Plan") -> str:
    extra = []
    if plan.cost_lower_bound is not None and plan.cost_after:
        gap = (plan.cost_after - plan.cost_lower_bound) / abs(plan.cost_after)
        extra = [("Cost bound", f"{wording.cost_claim(plan)} (gap {gap:.2%})")]
    if plan.is_mix:
        extra.append(("Price", wording.mix_text(plan)))
        extra += [("Devices alone", wording.devices_alone_text(plan))] * bool(len(plan.move))
    elif plan.price is not None:
        extra.append(("Price", wording.price_text(plan)))
        extra += [("To close it all", wording.mix_text(plan))] if plan.closing_mix else []
    if plan.critical_buses:
        count, *exposed = wording.critical_text(plan.as_bought)
        extra += [("Critical buses", count), *(("", each) for each in exposed[:_ROWS])]
        extra += [("", f"and {len(exposed) - _ROWS:,} more")] * (len(exposed) > _ROWS)
    how = f"objective {plan.objective}" if plan.method == "best" else f"paper, seed {plan.seed}"
    if plan.is_mix:
        title = f"Plan for {plan.grid.name}: {wording.purchase_text(plan)} ({how})"
        title += f"\n{wording.mix_outcome(plan)}"
        fixed = wording.FIXED_PLAN * bool(len(plan.move))
        return _move_text(plan.as_bought, title, ", a complete defence", "", extra, fixed, plan)
    title = f"Plan for {plan.grid.name}: {counted(len(plan.move), 'device')} ({how})"
    dimension, protection = f", {wording.dimension_claim(plan)}", wording.coverage_claim(plan)
    protection = protection and f"; {protection}"
    return _move_text(plan, title, dimension, protection, extra, wording.FIXED_PLAN)


def assessment_text(result: "Assessment") -> str:
    title = f"{result.grid.name} with {counted(len(result.move), 'device')}"
    extra = [
        ("Security factor", f"{result.security_factor:,} of {2 * result.states:,}"),
        ("Covered buses", f"{result.covered_buses:,}"),
    ]
    if result.detection_rate_if_exact is not None:
        lost = 100 * (result.detection_rate_if_exact - result.detection_rate)
        cost = f"{result.detection_rate_if_exact:.1%}, so the errors cost {lost:.1f} points"
        extra.insert(0, ("With exact data", cost))
    flow = max(result.flows, key=lambda f: abs(f["after_mw"] - f["before_mw"]), default=None)
    if flow and abs(flow["after_mw"] - flow["before_mw"]) > 0.005 and not result.is_secret:
        change = f"from {flow['before_mw']:,.2f} to {flow['after_mw']:,.2f} MW"
        branch = result.grid.branch_label(flow["branch"])
        extra.append(("Largest flow change", f"{branch}, {change}"))
    extra += wording.ac_facts(result.ac) if result.ac else []
    return _move_text(result, title, ", a complete defence" * result.complete, "", extra)


def _move_text(
    result: "Assessment",
    title: str,
    dimension: str,
    protection: str,
    extra: Facts,
    closing_words: str = "",
    mix: "Plan | None" = None,
) -> str:
    """The layout of `plan` and `assess`. A `mix` is a plan that buys `result`'s secured meters."""
    from gridmtd.detection.scoring import EXPOSURES

    network = result.grid.network
    facts = [
        ("Stealthy dimension", f"{result.stealthy_dimension:,} of {result.states:,}{dimension}"),
        ("Protected buses", f"{result.protected_buses:,} of {network.nodes:,}{protection}"),
    ]
    learnt = "On an earlier move" if result.scoring.known else "On the old model"
    watched = wording.watched_text(result) + wording.watched_terms(result)
    if wording.rests_on_meters(result):
        watched = "the same, since there is no move to learn"
    caught = [
        (learnt, wording.detection_text(result)),
        ("After watching", watched),
        ("As whole groups", wording.group_text(result)),
    ]
    if pace := wording.pace_text(result):
        facts.append(("Moving", pace))
    if result.weakest_angle_rad is not None:
        facts.append(("Weakest angle", f"{result.weakest_angle_rad:.3g} rad"))
    if result.cost_before is not None:
        facts.append(("Cost", wording.cost_change(result.cost_before, result.cost_after)))
    devices = [
        (
            each["branch"],
            branch_name(each, result.grid),
            "secret" if result.is_secret else f"{each['ratio']:.4f}",
        )
        for each in result.devices[: _DEVICES if len(result.move) <= _DEVICES else 24]
    ]
    exposed = [
        wrapped("  - ", f"{EXPOSURES[reason]}: {bus_list(result.grid, buses, 15)}")
        for reason, buses in result.exposed_by_reason.items()
    ]
    if groups := result.shiftable_groups:
        some = "; ".join(listed(group, 5) for group in groups[:3]) + "; ..." * (len(groups) > 3)
        heading = f"Groups that shift together unseen ({len(groups):,})"
        exposed.append(wrapped("  ", f"{heading}: {some}"))
    weakest = [
        f"{result.grid.bus_label(each['bus'])}: {each['min_bias_deg']:.3g} deg or "
        f"{each['min_false_flow_mw']:,.0f} MW"
        for each in result.weakest_buses[:3]
        if each["min_bias_deg"]
    ]
    ranking = (mix or result).closing_ranking or ()
    closing = [f"{each['meter']} ({each['buses']:,})" for each in ranking]
    which = "Meters to make tamper-proof" if mix else "Tamper-proof meters that close the rest"
    return with_notes(
        title,
        wrapped("", f"One-bus attacks caught ({detection_terms(result)})") + "\n" + aligned(caught),
        aligned(facts + extra),
        closing_words,
        table(
            "Devices" + " (T is a transformer)" * bool(result.devices_on_transformers),
            f"branch|{'name' if result.grid.branches.name else 'buses'}|ratio",
            devices,
            len(result.move),
            across=True,
        ),
        wording.SECRET_RATIOS * result.is_secret,
        "\n".join([f"Exposed buses: {len(result.exposed_buses):,}", *exposed]),
        _section(
            "Weakest protected buses, with the least bias caught 95% of the time",
            "; ".join(weakest),
        ),
        _section(f"{which}: {len(closing):,} (and the buses each adds)", listed(closing, 40)),
        _outage_text(result),
        notices=result.notices,
    )


def _section(heading: str, text: str) -> str:
    return f"{heading}\n{wrapped('  ', text)}" if text else ""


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
