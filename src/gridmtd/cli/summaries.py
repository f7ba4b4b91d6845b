"""The other results as short summaries. Long lists are cut; `--out` has them whole."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gridmtd.cli.next_commands import Typed
from gridmtd.cli.terminal import aligned, table, with_notes, wrapped
from gridmtd.cli.truth_summary import incidents_text
from gridmtd.report import wording
from gridmtd.report.wording import Facts, branch_name, bus_list, counted

if TYPE_CHECKING:
    from gridmtd.paper.findings import Reproduction
    from gridmtd.planning.schedules.move_sequence import Schedule
    from gridmtd.stealth.survey import Info
    from gridmtd.studies.pricing import Cost
    from gridmtd.studies.simulation import Simulation

_ROWS = 10


def info_text(info: "Info") -> str:
    least = f"{info.least_stealthy_dimension:,} of {info.states:,}, with devices anywhere (proven)"
    facts = [
        ("Least dimension", least),
        ("Fewest devices", f"{info.fewest_devices:,} reach it"),
        ("Protectable buses", f"{info.protectable_buses:,} of {info.buses:,}"),
        ("Bridges", f"{info.bridges:,}"),
        ("Complete defence", "possible" if info.complete_possible else "not possible"),
    ]
    if state := info.solved_state:
        facts += _solved_state_facts(info, state)
    reasons = [wrapped("  - ", each["reason"]) for each in info.obstacles]
    if info.single_branch_buses:
        buses = bus_list(info.grid, info.single_branch_buses, 10)
        reasons.append(aligned([("Single-branch buses", buses)]))
    return with_notes(
        f"{info.case}: {counted(info.buses, 'bus')}, {counted(info.branches, 'branch')}, "
        f"{counted(info.islands, 'island')}, {info.load_mw:,.1f} MW of load",
        aligned(facts),
        "\n".join(["Why not", *reasons]) if reasons else "",
        notices=info.notices,
    )


def _solved_state_facts(info: "Info", state: dict[str, Any]) -> Facts:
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
    attacked = result.attack_buses
    attack = f"{counted(attacked, 'bus')} attacked" if attacked else "no random attack"
    detector = "no" if result.detector == "none" else result.detector
    return with_notes(
        f"{result.case}: {counted(result.trials, 'trial')}, {attack} ({result.model.upper()} "
        f"model, {detector} detector, seed {result.seed})",
        "" if result.detector == "none" else aligned(facts),
        incidents_text(result.incidents),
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
        f"{result.case}: {wording.cost_change(result.cost_before, result.cost_after)}",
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


def schedule_text(result: "Schedule", typed: Typed) -> str:
    from gridmtd.cli.bound_summaries import opening
    from gridmtd.report.bound_wording import BoundWording

    bounds = BoundWording(result)
    worst = result.worst_pair
    draws = "a new random draw for each move"
    if result.watch is not None:
        draws += f", to suit a watch of {counted(result.watch, 'snapshot')}"
    elif result.watching.drawing.either_limit:
        draws = "each device at either of its limits, at random"
    facts = [
        ("Draws", draws),
        *_hold_facts(result),
        ("Caught if watched", wording.watched_text(result)),
        *([("Moving", pace)] if (pace := wording.pace_text(result)) else []),
        *_dimension_facts(result),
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
        opening(bounds, typed),
        "The moves, and the one-bus attacks that they catch in one snapshot\n" + aligned(facts),
        table("Moves", "move|period|against nominal|worst|cost $/h", rows, len(result.moves)),
        wording.SECRET_RATIOS,
        notices=[*bounds.cautions(), *result.notices],
    )


def _dimension_facts(result: "Schedule") -> Facts:
    """None for a guarantee's moves, which repeat settings by design; the bound allows for that."""
    if result.watching.drawing.either_limit:
        return []
    recent = f"against nominal and the last {result.memory} moves"
    return [
        ("Stealthy dimension", f"{result.stealthy_dimension:,} {recent}"),
        ("Across all moves", f"{result.persistent_dimension:,} left to an attack that persists"),
    ]


def _hold_facts(result: "Schedule") -> Facts:
    """Only the mean hold, which is no secret."""
    if not result.every:
        return []
    moves = result.false_flow["moves"]
    mean = f"{result.every:,g} snapshots on average"
    total = f"{counted(moves, 'move')} last about {moves * result.every:,.0f}"
    return [("Holds", f"secret, and {mean}, so that {total}")]


def reproduction_text(result: "Reproduction") -> str:
    lines = [f"  {each.verdict:<10}{each.title}" for each in result.findings]
    return with_notes("\n".join(lines), f"Open {result.index} to read them.")
