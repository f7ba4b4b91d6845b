"""`simulate`."""

from concurrent.futures import Executor
from contextlib import nullcontext

import numpy as np

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import BusList, Model, meters_of, model_of, nodes_of, seed_of, whole
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, saved_move
from gridmtd.api.output import Target, check_targets, save
from gridmtd.detection.detector import AlarmRule
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList
from gridmtd.formats.tables.writer import row_writer
from gridmtd.studies.parallel import Workers
from gridmtd.studies.simulation import Simulation, run_experiment
from gridmtd.studies.trials import Experiment


@documented(*parameters.SIMULATE_COMMAND)
def simulate(
    case: Case,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    known: PlanSource = None,
    known_move: int | None = None,
    trials: int = defaults.TRIALS,
    attack_buses: int | None = None,
    buses: BusList | None = None,
    bias_rad: float = defaults.BIAS_RAD,
    fixed_bias: bool = False,
    model: Model = defaults.MODEL,
    meters: "MeterList | None" = None,
    sigma_mw: float = defaults.SIGMA_MW,
    alpha: float = defaults.ALPHA,
    detector: str = defaults.DETECTOR,
    seed: int | None = None,
    workers: int = defaults.WORKERS,
    executor: Executor | None = None,
    scheduler: str | None = None,
    readings: Target = None,
    out: Target = None,
) -> Simulation:
    """How often attacks built on a stale model raise an alarm, by Monte Carlo.

    The result depends on the seed alone, however the trials are shared out.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Simulation
        The alarm rate with its confidence interval, and the closed form where there is one.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.
    NoAnswerError
        If the meters cannot observe the grid, or no AC estimate converges.

    Examples
    --------
    >>> run = gridmtd.simulate("case14", gridmtd.plan("case14"), trials=5000, seed=1)
    >>> abs(run.alarm_rate - run.expected_rate) < 0.03
    True
    """
    check_targets((case, plan, known, meters), out, readings=readings)
    worker_pool = Workers(whole("workers", workers, 1), executor, scheduler)
    grid = load(case)
    pool = np.arange(grid.network.nodes) if buses is None else np.array(nodes_of(grid, buses))
    usual = 1 if buses is None else len(pool)
    experiment = Experiment(
        meters=meters_of(grid, meters, sigma_mw),
        ratios=saved_move(grid, plan, move).move.line_ratios(grid),
        known=saved_move(grid, known, known_move).move.line_ratios(grid),
        alarm=AlarmRule(detector, alpha, noiseless=sigma_mw == 0),
        model=model_of(model),
        trials=whole("trials", trials, 1),
        pool=pool,
        attacked=usual if attack_buses is None else whole("attack_buses", attack_buses),
        bias_rad=bias_rad,
        fixed_bias=fixed_bias,
        seed=seed_of(seed),
        keep_readings=readings is not None,
    )
    with nullcontext() if readings is None else row_writer(readings, "readings") as add_rows:
        result = run_experiment(experiment, worker_pool, add_rows)
    if out is not None:
        save(result, out)
    return result
