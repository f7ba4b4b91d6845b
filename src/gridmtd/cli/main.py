"""The `gridmtd` command. Each command's arguments go to the public function of the same name."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

import gridmtd
from gridmtd.cli import options as flag
from gridmtd.cli import summaries
from gridmtd.cli.options import option, switch
from gridmtd.cli.running import run

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"gridmtd {gridmtd.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Plan moving target defence for power grids. Start with: gridmtd plan case118

    Exit codes: 0 done; 1 check raised an alarm; 2 bad input; 3 no answer exists.
    """


@app.command()
def info(
    case: flag.Case, meters: flag.Meters = None, out: flag.Out = None, json: flag.Json = False
) -> None:
    """The grid, and the best that any move can do on it."""
    run("info", summaries.info_text, locals())


@app.command()
def plan(
    case: flag.Case,
    devices: Annotated[
        int | None, option("At most K. Default: the fewest that reach the least dimension.", "K")
    ] = None,
    candidates: Annotated[
        str | None, option("Branches that may get a device: 1,3,7-9, or a file.", "LIST")
    ] = None,
    installed: Annotated[
        str | None, option("Branches that have one, counted in K: a list, file or plan.", "LIST")
    ] = None,
    range: Annotated[str, option("Ratio limits.", "LO:HI")] = "0.8:1.2",
    method: Annotated[
        str, option("paper is the published Algorithms 1 and 2.", "best|paper")
    ] = "best",
    objective: Annotated[
        str,
        option("What comes second to the dimension.", "coverage|detection|worst-case|cost|hidden"),
    ] = "coverage",
    min_move: Annotated[
        float | None, option("Least distance of a ratio from 1. Default: 0.1 for cost.", "X")
    ] = None,
    max_cost_increase: flag.CostCap = None,
    costs: flag.Costs = None,
    meters: flag.Meters = None,
    sigma_mw: flag.Sigma = 1.0,
    alpha: flag.Alpha = 0.05,
    closing_meters: flag.Closing = False,
    seed: flag.Seed = None,
    out: flag.MoveOut = None,
    report: flag.Report = None,
    coordinates: flag.Coordinates = None,
    json: flag.Json = False,
) -> None:
    """Where the devices go, and how they are set."""
    run("plan", summaries.plan_text, locals())


@app.command()
def assess(
    case: flag.Case,
    plan: flag.Plan = None,
    move: flag.Move = None,
    known: flag.Known = None,
    known_move: flag.KnownMove = None,
    meters: flag.Meters = None,
    protected_meters: Annotated[
        str | None, option("Tamper-proof meters: from:7,bus:4, or a file.", "LIST")
    ] = None,
    sigma_mw: flag.Sigma = 1.0,
    alpha: flag.Alpha = 0.05,
    detector: flag.Detector = "chi2",
    closing_meters: flag.Closing = False,
    costs: flag.Costs = None,
    model: flag.Model = "dc",
    outages: Annotated[
        bool, switch("--outages", "Take each branch out, and fail each device, in turn.")
    ] = False,
    workers: flag.Workers = 1,
    scheduler: flag.Scheduler = None,
    out: flag.MoveOut = None,
    report: flag.Report = None,
    coordinates: flag.Coordinates = None,
    json: flag.Json = False,
) -> None:
    """What a move achieves. Without --plan: no move."""
    run("assess", summaries.assessment_text, locals())


@app.command()
def simulate(
    case: flag.Case,
    plan: flag.Plan = None,
    move: flag.Move = None,
    known: flag.Known = None,
    known_move: flag.KnownMove = None,
    trials: Annotated[int, option("How many trials.", "T")] = 1000,
    attack_buses: Annotated[
        int | None,
        option("Buses attacked per trial; 0 for none. Default: 1, or all of --buses.", "J"),
    ] = None,
    buses: Annotated[str | None, option("Attack only these buses: 2,3,7-9.", "LIST")] = None,
    bias_rad: Annotated[float, option("Each bias is uniform in plus or minus this.", "X")] = 0.1,
    fixed_bias: Annotated[bool, switch("--fixed-bias", "Each bias is exactly --bias-rad.")] = False,
    model: flag.Model = "dc",
    meters: flag.Meters = None,
    sigma_mw: flag.Sigma = 1.0,
    alpha: flag.Alpha = 0.05,
    detector: flag.Detector = "chi2",
    seed: flag.Seed = None,
    workers: flag.Workers = 1,
    scheduler: flag.Scheduler = None,
    readings: Annotated[
        str | None, option("Write each trial's readings, for check.", "FILE")
    ] = None,
    out: flag.Out = None,
    json: flag.Json = False,
) -> None:
    """How often attacks are caught, by Monte Carlo."""
    run("simulate", summaries.simulation_text, locals())


@app.command()
def check(
    case: flag.Case,
    readings: Annotated[
        str, typer.Argument(metavar="READINGS", help="A row per snapshot and a column per meter.")
    ],
    plan: flag.Plan = None,
    move: flag.Move = None,
    known: flag.Known = None,
    known_move: flag.KnownMove = None,
    meters: flag.Meters = None,
    sigma_mw: flag.Sigma = 1.0,
    alpha: flag.Alpha = 0.05,
    detector: flag.Detector = "chi2",
    out: flag.Out = None,
    json: flag.Json = False,
) -> None:
    """Whether readings were tampered with, and where."""
    result = run("check", summaries.check_text, locals())
    if result.unanswered == len(result.snapshots):
        problem = result.snapshots[0]["problem"]
        print(f"gridmtd: error: no snapshot could be tested; {problem}", file=sys.stderr)
        raise typer.Exit(3)
    raise typer.Exit(1 if result.alarms else 0)


@app.command()
def cost(
    case: flag.Case,
    plan: flag.Plan = None,
    move: flag.Move = None,
    costs: flag.Costs = None,
    rank_exposed: Annotated[
        bool, switch("--rank-exposed", "Rank the exposed buses by the cost of a false load.")
    ] = False,
    buses: Annotated[str | None, option("Price a false load at each of these.", "LIST")] = None,
    load_factor: Annotated[float, option("A false load is this times the true one.", "X")] = 2.0,
    meters: flag.Meters = None,
    out: flag.Out = None,
    json: flag.Json = False,
) -> None:
    """What dispatch costs, before a move and after it."""
    run("cost", summaries.cost_text, locals())


@app.command()
def schedule(
    case: flag.Case,
    plan: Annotated[str, option("The plan whose devices are installed.", "P")],
    moves: Annotated[
        int | None, option("How many moves. Default: one per --load row.", "T")
    ] = None,
    move: flag.Move = None,
    memory: Annotated[int, option("Recent moves that the attacker may know.", "N")] = 3,
    min_detection: Annotated[
        float, option("The detection rate to keep against nominal and those moves.", "RATE")
    ] = 0.0,
    min_move: Annotated[float, option("Least distance of a ratio from 1.", "X")] = 0.0,
    range: Annotated[str | None, option("Narrow the plan's ratio limits.", "LO:HI")] = None,
    max_cost_increase: flag.CostCap = None,
    load: Annotated[
        str | None, option("A table of load, with a row for each move.", "FILE")
    ] = None,
    costs: flag.Costs = None,
    meters: flag.Meters = None,
    sigma_mw: flag.Sigma = 1.0,
    alpha: flag.Alpha = 0.05,
    seed: flag.Seed = None,
    out: flag.Out = None,
    json: flag.Json = False,
) -> None:
    """The next secret moves for a plan's devices."""
    run("schedule", summaries.schedule_text, locals())


@app.command()
def reproduce(
    out: Annotated[str, option("The folder for the figures, tables and index page.", "DIR")],
    seed: Annotated[int, option("The same output for the same seed.", "S")] = 0,
    json: flag.Json = False,
) -> None:
    """Recompute the paper's tables and figures."""
    run("reproduce", summaries.reproduction_text, locals())


def main() -> None:
    # The dense blocks are small, so BLAS threads only contend; and the exact algebra makes
    # millions of containers that form no cycles, so the collector need seldom look.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000, 50, 100)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="gridmtd")
