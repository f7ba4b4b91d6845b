"""The `gridmtd` command. Each command's arguments go to the public function of the same name."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

import gridmtd
from gridmtd.api import parameters
from gridmtd.cli import calibration_summary, move_summaries, reading_summaries, summaries
from gridmtd.cli.commands import add_command
from gridmtd.cli.running import fail
from gridmtd.cli.standard_output import GuardedOutput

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

    Exit codes: 0 done; 1 an alarm or an event; 2 bad input or lost output; 3 no answer exists.
    """


def _check_exit_code(result: "gridmtd.Check") -> int:
    if result.unanswered == len(result.snapshots):
        fail(f"no snapshot could be tested; {result.snapshots[0]['problem']}", 3)
    return 1 if result.alarms else 0


def _monitor_exit_code(result: "gridmtd.Monitoring") -> int:
    """An event that was over by the end of an earlier part has had its exit code."""
    return int(any(event["last"] > result.earlier_snapshots for event in result.events))


add_command(app, parameters.INFO_COMMAND, summaries.info_text)
add_command(app, parameters.PLAN_COMMAND, move_summaries.plan_text)
add_command(app, parameters.ASSESS_COMMAND, move_summaries.assessment_text)
add_command(app, parameters.SIMULATE_COMMAND, summaries.simulation_text)
add_command(app, parameters.CHECK_COMMAND, reading_summaries.check_text, _check_exit_code)
add_command(app, parameters.CALIBRATE_COMMAND, calibration_summary.calibration_text)
add_command(
    app,
    parameters.MONITOR_COMMAND,
    reading_summaries.monitoring_text,
    _monitor_exit_code,
    on_event=reading_summaries.print_event,
)
add_command(app, parameters.COST_COMMAND, summaries.cost_text)
add_command(app, parameters.SCHEDULE_COMMAND, summaries.schedule_text)
add_command(app, parameters.REPRODUCE_COMMAND, summaries.reproduction_text)


def main() -> None:
    # The dense blocks are small, so BLAS threads only contend; and the exact algebra makes
    # millions of containers that form no cycles, so the collector need seldom look.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000, 50, 100)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    sys.stdout = output = GuardedOutput(sys.stdout)
    try:
        app(prog_name="gridmtd")
    except SystemExit as end:
        output.flush()
        raise SystemExit(output.exit_code(end.code)) from None
    except OSError:  # standard error failed too, while it was given a fault in the flags
        os._exit(2)
