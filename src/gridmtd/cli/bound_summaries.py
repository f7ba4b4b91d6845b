"""How `plan`, `assess` and `schedule` open their summaries: the bound, and what to do next."""

from pathlib import Path
from typing import Any

from gridmtd.cli.next_commands import Typed, command_line
from gridmtd.cli.terminal import aligned, wrapped
from gridmtd.detection.assessment import Assessment
from gridmtd.model.plain_names import meter_in_words
from gridmtd.planning.planner import Plan
from gridmtd.planning.schedules.move_sequence import Schedule
from gridmtd.report.bound_wording import GIVEN, NEW, SUGGESTED, BoundWording

_METERS = 10  # that are listed, unless there are at most twice as many
_MOVES_FOR_EACH_BOUND = 10  # a suggested schedule is so many times as long as the bound takes
_NOISE = ("sigma_mw", "model_error", "meter_error")
# The arguments that say what the grid, its meters and its trust are, which a new plan needs too.
_CIRCUMSTANCES = (
    *("meters", "protected_meters", "zero_injection", *_NOISE),
    *("within", "costs", "max_cost_increase", "range", "candidates", "installed", "lines_only"),
    *("device_price", "meter_price", "protect", "load"),
)


def opening(wording: BoundWording, typed: Typed) -> str:
    """The statement, what goes with it, and the next command."""
    statement = wording.statement
    sentences = wrapped("", " ".join(statement.sentences()))
    # Where most lines have no bound, the promise for the rest is left to the page.
    is_brief = wording.result.false_flow["median_mw"] is None and not wording.is_the_aim
    facts = aligned(wording.scaling_facts() if is_brief else wording.facts())
    if statement.unbounded:
        parts = [f"{sentences}\n{_closing_command(wording, typed)}".rstrip(), facts]
    else:
        parts = [sentences, facts, _operating_commands(wording, typed)]
    return "\n\n".join(part for part in parts if part)


def meter_lists(wording: BoundWording) -> str:
    """The meters that are still to be protected, by name and in words."""
    given = len(wording.meters_that_are(GIVEN))
    besides = f", besides the {given:,} given" * bool(given)
    headings = {
        NEW: "Meters to protect: {:,}" + besides,
        SUGGESTED: "Meters that would close every attack on the old model: {:,}" + besides,
    }
    lines = []
    for part, heading in headings.items():
        if names := wording.meters_that_are(part):
            shown, grid = (
                names if len(names) <= 2 * _METERS else names[:_METERS],
                wording.result.grid,
            )
            size = max(map(len, shown))
            lines.append(heading.format(len(names)))
            lines += [wrapped(f"  {name:<{size}}  ", meter_in_words(grid, name)) for name in shown]
            if more := len(names) - len(shown):
                lines.append(f"  and {more:,} more; --report, or --out as .json or .xlsx, has all")
    return "\n".join(lines)


def _closing_command(wording: BoundWording, typed: Typed) -> str:
    result = wording.result
    if not result.false_flow["meters_to_close"]:
        return ""
    arguments = {name: typed[name] for name in _CIRCUMSTANCES if name in typed}
    if isinstance(result, Plan):
        lead = "To choose the devices and the meters together, for the least bound, run:"
    else:
        lead = "To choose them for the least bound, run:"
        installed = "PLAN" if "move" in typed else typed.get("plan")  # which cannot be a schedule
        arguments |= _recalled(result, typed) | {"installed": installed}
    line = command_line("plan", _case(result, typed), **wording.closing_flags(), **arguments)
    return f"{wrapped('', lead)}\n{line}"


def _recalled(result: Assessment | Schedule, typed: Typed) -> dict[str, Any]:
    """What the result took from its plan, and `--installed` would not. LIST is for a long list."""
    names = (name for name in _CIRCUMSTANCES if name not in (*typed, "meters"))
    recalled = {name: result.made_under.get(name) for name in names}
    if meters := recalled.get("protected_meters"):
        recalled["protected_meters"] = ",".join(meters) if len(meters) <= _METERS else "LIST"
    return recalled


def _operating_commands(wording: BoundWording, typed: Typed) -> str:
    """How a saved plan or schedule is put to work. An assessment changes nothing, so has none."""
    result, case = wording.result, _case(wording.result, typed)
    has_noise = result.made_under.get("sigma_mw") != 0  # without which monitor does not run
    if not (isinstance(result, Plan | Schedule) and wording.statement.lines and has_noise):
        return ""
    saved, lead = str(typed.get("out", "")), "Next, run:"
    if Path(saved).suffix.lower() != ".json":
        saved = "plan.json" if isinstance(result, Plan) else "moves.json"
        lead = f"Next, run this again with --out {saved} to save it, and then:"
    lines = []
    if isinstance(result, Plan) and len(result.move):
        moves = _MOVES_FOR_EACH_BOUND * result.false_flow["moves"]
        out = "moves.json" if Path(saved).name != "moves.json" else "schedule.json"
        same = {name: typed.get(name) for name in ("sigma_mw", "costs", "max_cost_increase")}
        lines.append(command_line("schedule", case, plan=saved, moves=moves, **same, out=out))
        saved = out
    assumed = {name: result.made_under.get(name) for name in _NOISE}
    lines.append(command_line("monitor", case, "READINGS", plan=saved, **assumed))
    return "\n".join([wrapped("", lead), *lines])


def _case(result: Assessment | Schedule, typed: Typed) -> str:
    return str(typed.get("case", result.grid.name))
