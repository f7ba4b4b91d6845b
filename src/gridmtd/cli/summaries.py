"""Each result as a short summary for a terminal. Long lists are cut; `--out` has them whole."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gridmtd.cli.terminal import aligned, table, with_notes, wrapped
from gridmtd.errors import listed
from gridmtd.report.wording import (
    FIXED_PLAN,
    ac_facts,
    branch_name,
    bus_list,
    cost_change,
    cost_claim,
    counted,
    coverage_claim,
    detection_terms,
    detection_text,
    dimension_claim,
    group_text,
    masked_text,
    outage_counts,
    pace_text,
    watched_terms,
    watched_text,
)

if TYPE_CHECKING:
    from gridmtd.detection.assessment import Assessment
    from gridmtd.paper.findings import Reproduction
    from gridmtd.planning.move_sequence import Schedule
    from gridmtd.planning.planner import Plan
    from gridmtd.stealth.survey import Info
    from gridmtd.studies.pricing import Cost
    from gridmtd.studies.simulation import Simulation

_DEVICES, _ROWS = 72, 10


def info_text(info: "Info") -> str:
    facts = [
        (
            "Least dimension",
            f"{info.least_stealthy_dimension:,} of {info.states:,}, with devices anywhere (proven)",
        ),
        ("Fewest devices", f"{info.fewest_devices:,} reach it"),
        ("Protectable buses", f"{info.protectable_buses:,} of {info.buses:,}"),
        ("Bridges", f"{info.bridges:,}"),
        ("Complete defence", "possible" if info.complete_possible else "not possible"),
    ]
    if state := info.solved_state:
        facts += _solved_state_facts(info, state)
    reasons = [wrapped("  - ", each["reason"]) for each in info.obstacles]
    if info.single_branch_buses:
        reasons.append(
            aligned([("Single-branch buses", bus_list(info.grid, info.single_branch_buses, 10))])
        )
    return with_notes(
        f"{info.case}: {counted(info.buses, 'bus')}, {counted(info.branches, 'branch')}, "
        f"{counted(info.islands, 'island')}, {info.load_mw:,.1f} MW of load",
        aligned(facts),
        "\n".join(["Why not", *reasons]) if reasons else "",
        notices=info.notices,
    )


def _solved_state_facts(info: "Info", state: dict[str, Any]) -> list[tuple[str, str]]:
    def mismatch(mw: float, mvar: float | None) -> str:
        return f"{mw:,.2f} MW" + ("" if mvar is None else f" and {mvar:,.2f} MVAr")

    verdict = "reproduced" if state["reproduced"] else "NOT reproduced"
    text = f"{verdict} in {state['model'].upper()}; no bus is off by more than "
    text += mismatch(state["largest_mismatch_mw"], state["largest_mismatch_mvar"])
    if not state["reproduced"]:
        text += ". It may be stale, or the model may lack something; see any notes"
    worst = "; ".join(
        f"{info.grid.bus_label(bus['bus'])}: {mismatch(bus['mismatch_mw'], bus['mismatch_mvar'])}"
        for bus in state["worst_buses"][:3]
    )
    return [("Saved solution", text), ("Worst buses", worst)]


def plan_text(plan: "Plan") -> str:
    dimension, protection = dimension_claim(plan), coverage_claim(plan)
    extra = []
    if plan.cost_lower_bound is not None and plan.cost_after:
        gap = (plan.cost_after - plan.cost_lower_bound) / abs(plan.cost_after)
        extra = [("Cost bound", f"{cost_claim(plan)} (gap {gap:.2%})")]
    how = f"objective {plan.objective}" if plan.method == "best" else f"paper, seed {plan.seed}"
    title = f"Plan for {plan.grid.name}: {counted(len(plan.move), 'device')} ({how})"
    return _move_text(
        plan, title, f", {dimension}", protection and f"; {protection}", extra, FIXED_PLAN
    )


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
    if flow and abs(flow["after_mw"] - flow["before_mw"]) > 0.005:
        change = f"from {flow['before_mw']:,.2f} to {flow['after_mw']:,.2f} MW"
        extra.append(
            ("Largest flow change", f"{result.grid.branch_label(flow['branch'])}, {change}")
        )
    extra += ac_facts(result.ac) if result.ac else []
    return _move_text(result, title, ", a complete defence" * result.complete, "", extra)


def _move_text(
    result: "Assessment",
    title: str,
    dimension: str,
    protection: str,
    extra: list[tuple[str, str]],
    closing_words: str = "",
) -> str:
    from gridmtd.detection.scoring import EXPOSURES

    network = result.grid.network
    facts = [
        ("Stealthy dimension", f"{result.stealthy_dimension:,} of {result.states:,}{dimension}"),
        ("Protected buses", f"{result.protected_buses:,} of {network.nodes:,}{protection}"),
    ]
    caught = [
        (
            "On an earlier move" if result.scoring.known else "On the old model",
            detection_text(result),
        ),
        ("After watching", watched_text(result) + watched_terms(result)),
        ("As whole groups", group_text(result)),
    ]
    if pace := pace_text(result):
        facts.append(("Moving", pace))
    if result.weakest_angle_rad is not None:
        facts.append(("Weakest angle", f"{result.weakest_angle_rad:.3g} rad"))
    if result.cost_before is not None:
        facts.append(("Cost", cost_change(result.cost_before, result.cost_after)))
    devices = [
        (each["branch"], branch_name(each, result.grid), f"{each['ratio']:.4f}")
        for each in result.devices[: _DEVICES if len(result.move) <= _DEVICES else 24]
    ]
    exposed = [
        wrapped("  - ", f"{EXPOSURES[reason]}: {bus_list(result.grid, buses, 15)}")
        for reason, buses in result.exposed_by_reason.items()
    ]
    if groups := result.shiftable_groups:
        some = "; ".join(listed(group, 5) for group in groups[:3]) + "; ..." * (len(groups) > 3)
        exposed.append(
            wrapped("  ", f"Groups that shift together unseen ({len(groups):,}): {some}")
        )
    weakest = [
        f"{result.grid.bus_label(each['bus'])}: {each['min_bias_deg']:.3g} deg or "
        f"{each['min_false_flow_mw']:,.0f} MW"
        for each in result.weakest_buses[:3]
        if each["min_bias_deg"]
    ]
    closing = [f"{each['meter']} ({each['buses']:,})" for each in result.closing_ranking or ()]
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
        "\n".join([f"Exposed buses: {len(result.exposed_buses):,}", *exposed]),
        "Weakest protected buses, with the least bias caught 95% of the time\n"
        + wrapped("  ", "; ".join(weakest))
        if weakest
        else "",
        f"Tamper-proof meters that close the rest: {len(closing):,} (and the buses each adds)\n"
        + wrapped("  ", listed(closing, 40))
        if closing
        else "",
        _outage_text(result),
        notices=result.notices,
    )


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
    shown = table(wrapped("", outage_counts(result)), headings, rows, len(result.outages))
    return f"{shown}\n\n{wrapped('', masked_text(result))}"


def simulation_text(result: "Simulation") -> str:
    low, high = result.interval
    facts = [
        ("Alarm rate", f"{result.alarm_rate:.2%} (95% interval {low:.2%} to {high:.2%})"),
        ("Alarms", f"{result.alarms:,}"),
        ("Failed solves", f"{result.failed_solves:,}"),
    ]
    if result.expected_rate is not None:
        facts.insert(1, ("Closed form", f"{result.expected_rate:.2%}"))
    if result.by_estimator and result.watch is not None:
        each = ", ".join(f"{name} {rate:.1%}" for name, rate in result.by_estimator.items())
        read = f"read {counted(result.watch, 'snapshot')} of each secret move"
        facts.append(("Attacker", f"{read}, and takes the best of its estimators: {each}"))
    attack = (
        f"{counted(result.attack_buses, 'bus')} attacked"
        if result.attack_buses
        else "no random attack"
    )
    return with_notes(
        f"{result.case}: {counted(result.trials, 'trial')}, {attack} ({result.model.upper()} "
        f"model, {result.detector} detector, seed {result.seed})",
        aligned(facts),
        notices=result.notices,
    )


def cost_text(result: "Cost") -> str:
    def limits(title: str, binding: Sequence[dict[str, Any]]) -> str:
        rows = [
            (
                b["branch"],
                branch_name(b),
                b["kind"],
                f"{b['flow_mw']:,.1f}",
                f"{b['shadow_price']:,.2f}",
            )
            for b in binding[:_ROWS]
        ]
        return table(title, "branch|buses|limit|flow MW|shadow price", rows, len(binding))

    units = sorted(
        result.dispatch,
        key=lambda u: (-round(abs(u["after_mw"] - u["before_mw"]), 2), -u["after_mw"]),
    )
    dispatch = [
        (
            u["generator"],
            u["bus"],
            f"{u['before_mw']:,.2f}",
            f"{u['after_mw']:,.2f}",
            u["limit_after"] or "",
        )
        for u in units[:_ROWS]
    ]
    false = [
        (
            f["bus"],
            f"{f['load_mw']:,.2f}",
            f"{f['reported_mw']:,.2f}",
            "-" if f["cost_change"] is None else f"{f['cost_change']:+,.2f}",
            f["kind"],
        )
        for f in (result.false_loads or ())[:_ROWS]
    ]
    unmoved = result.binding_before == result.binding_after
    return with_notes(
        f"{result.case}: {cost_change(result.cost_before, result.cost_after)}",
        table("Dispatch", "generator|bus|before MW|after MW|at limit", dispatch, len(units)),
        "" if unmoved else limits("Binding branch limits before the move", result.binding_before),
        limits("Binding branch limits" + " after it" * (not unmoved), result.binding_after)
        or "No branch limit binds" + (" after the move." if not unmoved else "."),
        table(
            "False loads, costliest first",
            "bus|load MW|reported MW|change $/h|figure",
            false,
            len(result.false_loads or ()),
        ),
        notices=result.notices,
    )


def schedule_text(result: "Schedule") -> str:
    worst = result.worst_pair
    draws = "away from the recent moves"
    if result.watch is not None:
        draws = f"independent, to suit a watch of {counted(result.watch, 'snapshot')}"
    facts = [
        ("Draws", draws),
        ("Caught if watched", watched_text(result)),
        *([("Moving", pace)] if (pace := pace_text(result)) else []),
        (
            "Stealthy dimension",
            f"{result.stealthy_dimension:,} against nominal and the last {result.memory} moves",
        ),
        ("Across all moves", f"{result.persistent_dimension:,} left to an attack that persists"),
        (
            "Worst detection",
            f"move {worst['move']} against {worst['against']}: {worst['detection_rate']:.1%}",
        ),
    ]
    rows = [
        (
            each["move"],
            each["period"] or "-",
            f"{each['detection_rate']:.1%}",
            f"{each['worst_detection_rate']:.1%}",
            "-" if each["cost_after"] is None else f"{each['cost_after']:,.2f}",
        )
        for each in result.details[:24]
    ]
    return with_notes(
        f"Schedule for {result.grid.name}: {counted(len(result.moves), 'move')} of "
        f"{counted(len(result.moves[0]), 'device')}",
        aligned(facts),
        table("Moves", "move|period|against nominal|worst|cost $/h", rows, len(result.moves)),
        "The ratios are secret, so they are not shown here; --out and --json have them.",
        notices=result.notices,
    )


def reproduction_text(result: "Reproduction") -> str:
    lines = [f"  {each.verdict:<10}{each.title}" for each in result.findings]
    return with_notes("\n".join(lines), f"Open {result.index} to read them.", notices=())
