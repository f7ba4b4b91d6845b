"""`simulate`."""

from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import Model, grid_of, model_of, noise_of, seed_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, known_move_of, saved_move, saved_moves
from gridmtd.api.output import Target, check_targets, save
from gridmtd.api.trust import Metering
from gridmtd.api.unused_arguments import unused_arguments
from gridmtd.api.watchers import watch_of, watcher_of
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.cases import Case
from gridmtd.formats.tables.bus_lists import BusList, read_nodes
from gridmtd.formats.tables.incidents import read_incidents
from gridmtd.formats.tables.lists import MeterList, meter_listings, read_meters
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_periods
from gridmtd.formats.tables.truth_tables import truth_writer
from gridmtd.formats.tables.writer import row_writer
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.incident import Incident
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.period import Period
from gridmtd.model.readings import Noise, Point
from gridmtd.power.ac_metering import with_ac_meters
from gridmtd.power.zero_injection import zero_injections
from gridmtd.studies.attackers import ATTACKERS
from gridmtd.studies.day_script import Day
from gridmtd.studies.operating_day import DayTrials
from gridmtd.studies.own_day import OwnDayTrials, with_own_attack
from gridmtd.studies.own_trials import OwnAttack, OwnCallables, OwnDetector, OwnTrials
from gridmtd.studies.parallel import Workers
from gridmtd.studies.simulation import Engine, Simulation, run_experiment
from gridmtd.studies.trials import Experiment
from gridmtd.studies.watched_trials import WatchedTrials

_MOST_TRIALS = 10**9  # hours of work on the smallest grid
_MOST_KEPT = 10**7  # trials whose statistics are held in memory
_MOST_JITTER = 30
_NO_DETECTOR = "none"
# A plan's conditions that trials do not use. Here parameter errors change the grid, not the test.
_OF_PLANNING = (
    "memory",
    "max_cost_increase",
    "costs",
    "load",
    "model_error",
    "meter_error",
    "within",
)
_OF_DRAWING = ("min_move", "watch")  # which count only where there is a watch


@documented(*parameters.SIMULATE_COMMAND)
def simulate(
    case: Case,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    known: PlanSource = None,
    known_move: int | None = None,
    watch: int | None = None,
    trials: int = defaults.TRIALS,
    attack_buses: int | None = None,
    buses: "BusList | None" = None,
    bias_rad: float = defaults.BIAS_RAD,
    fixed_bias: bool = False,
    attack: OwnAttack | None = None,
    model: Model = defaults.MODEL,
    meters: "MeterList | None" = None,
    protected_meters: "MeterList | None" = None,
    zero_injection: bool = False,
    sigma_mw: float = defaults.SIGMA_MW,
    alpha: float = defaults.ALPHA,
    detector: str | OwnDetector = defaults.DETECTOR,
    threshold: float | None = None,
    statistics: bool = False,
    sigma_pu: float = defaults.SIGMA_PU,
    sigma_deg: float = defaults.SIGMA_DEG,
    model_error: float = defaults.MODEL_ERROR,
    meter_error: float = defaults.METER_ERROR,
    wear_seed: int = defaults.SEED,
    load: "TableSource | None" = None,
    jitter: float = defaults.JITTER,
    events: "TableSource | None" = None,
    seed: int | None = None,
    workers: int = defaults.WORKERS,
    executor: Executor | None = None,
    scheduler: str | None = None,
    readings: Target = None,
    truth: Target = None,
    out: Target = None,
) -> Simulation:
    """How often attacks built on a stale model raise an alarm, by Monte Carlo.

    With `load`, `events`, a worn grid or a whole schedule, the trials are the snapshots of a
    stretch of time, for `calibrate` and `monitor`. Its attackers are those of `events`, and your
    own. The result depends on the seed alone, however the trials are shared out.

    With `watch`, the moves are a schedule's own, or are drawn for a plan's devices as `schedule`
    would. The attacker fits each to noisy snapshots, and the best of several estimators counts.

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
        If a file or an argument is unusable, or your callable returns the wrong shape. The
        message names the place and a remedy.
    NoAnswerError
        If the meters cannot observe the grid, or no AC estimate converges.

    Examples
    --------
    >>> run = gridmtd.simulate("case14", gridmtd.plan("case14"), trials=5000, seed=1)
    >>> abs(run.alarm_rate - run.expected_rate) < 0.03
    True
    >>> def shift(trial):
    ...     return trial.shift({4: 0.1})
    >>> def largest(trial):
    ...     return abs(trial.residual / trial.sigma).max()
    >>> run = gridmtd.simulate("case14", {4: 0.8, 7: 0.8}, attack=shift, detector=largest, seed=1)
    >>> len(run.statistics), run.alarm_rate > 0.9
    (1000, True)
    """
    inputs = (case, plan, known, meters, protected_meters, load, events, buses)
    check_targets(inputs, out, tables=(readings, truth))
    worker_pool = Workers(whole("workers", workers, 1), executor, scheduler)
    grid, count = grid_of(case), whole("trials", trials, 1, _MOST_TRIALS)
    saved = saved_moves(grid, plan) if move is None else [saved_move(grid, plan, move)]
    conditions, grid = Conditions(
        meters=meters,
        protected_meters=protected_meters,
        zero_injection=zero_injection,
        watch=saved[0].terms.watch,
        sigma_mw=sigma_mw,
        alpha=alpha,
        detector=str(detector),
    ).recalling(grid, saved[0], _OF_PLANNING + _OF_DRAWING * (watch is None))
    moves = {number: each.move for number, each in enumerate(saved, start=move or 1)}
    old, errors = known_move_of(grid, known, known_move), DataErrors(model_error, meter_error)
    grid, learnt = grid.noting(*old.notices), old.move
    if errors and sigma_mw == 0:
        raise InputError("a worn grid is tested against the noise; give --sigma-mw above 0")
    if not 0 <= jitter <= _MOST_JITTER:
        raise InputError(f"jitter is {jitter}; give a percentage from 0 to {_MOST_JITTER}")
    own = OwnCallables(attack, None if isinstance(detector, str) else detector, threshold)
    is_tested = detector != _NO_DETECTOR
    named = str(detector) if is_tested and not own.detector else defaults.DETECTOR
    alarm = AlarmRule(named, alpha, sigma_mw == 0)
    noise = noise_of(sigma_mw, sigma_pu, sigma_deg)
    read, unused = _meters(grid, conditions.meters, noise, model_of(model))
    scripted = watch is None and (load is not None or events is not None)
    is_day = watch is None and bool(scripted or errors or len(moves) > 1)
    secured = Metering.of(grid, replace(conditions, zero_injection=False)).protected
    if conditions.zero_injection and not is_day:  # in a day they depend on the statuses
        read, secured = _with_zero_injections(read, secured, model == "ac")
    _refuse_together(
        "--statistics",
        {"a stretch of time, or a whole schedule": statistics and is_day and not own.detector},
    )
    if statistics := statistics or bool(own.detector or (own.attack and not is_day)):
        whole("trials", trials, 1, _MOST_KEPT)
    kind: Engine = Experiment.engine
    day = None
    if (watch := watch_of(watch)) is not None:
        _refuse_together(
            "--watch",
            {
                "--known": known is not None,
                "--events": events is not None,
                "--model-error or --meter-error": bool(errors),
                "--readings": readings is not None,
                "your own attack or detector": bool(own),
            },
        )
        watcher = watcher_of(
            read.active_power(), alarm, conditions, saved, move, watch, load, jitter / 100
        )
        kind = partial(WatchedTrials, watcher=replace(watcher, secured=secured))
    elif is_day:
        day = Day(
            trials=count,
            moves=moves,
            known=learnt,
            periods=_periods(grid, load),
            jitter=0 if load is None else jitter / 100,
            incidents=_incidents(grid, events, count),
            errors=errors,
            wear_seed=whole("wear_seed", wear_seed),
            holds=[each.hold for each in saved if each.hold and len(saved) > 1] or None,
            zero_injection=conditions.zero_injection,
            is_tested=is_tested,
        )
        day = with_own_attack(day, own)
        kind = partial(OwnDayTrials, day=day, own=own) if own else partial(DayTrials, day=day)
        if own and worker_pool != Workers():
            raise InputError(
                "in a stretch of time your own attack or detector sees the snapshots in order; "
                "run without workers"
            )
    elif own:
        if own.attack and (readings or truth):
            raise InputError(
                "your own attack writes `readings` or `truth` only in a stretch of time; give "
                "`load`, `events` or a schedule too"
            )
        own.require_picklable(worker_pool)
        kind = partial(OwnTrials, own=own)
    if not is_tested and (day is None or readings is None):
        raise InputError(
            f"--detector {_NO_DETECTOR} only writes the readings of a stretch of time; give "
            "--readings, with --load, --events or a schedule"
        )
    pool = np.arange(grid.network.nodes) if buses is None else np.array(read_nodes(grid, buses))
    usual = int(not (scripted or own.attack)) if buses is None else len(pool)
    experiment = Experiment(
        meters=read,
        ratios=moves[min(moves)].line_ratios(grid),
        known=learnt.line_ratios(grid),
        alarm=alarm,
        model=model,
        trials=count,
        pool=pool,
        attacked=usual if attack_buses is None else whole("attack_buses", attack_buses),
        bias_rad=bias_rad,
        fixed_bias=fixed_bias,
        seed=seed_of(seed),
        keep_readings=readings is not None,
        keep_attacks=readings is not None or truth is not None,
        keep_statistics=statistics,
        secured=secured,
    )
    unused += unused_arguments(
        experiment,
        own,
        day,
        noise,
        watch=watch,
        jitter=jitter,
        wear_seed=wear_seed,
        has_load=load is not None,
        has_buses=buses is not None,
        has_protected=protected_meters is not None,
    )
    sources: list[Grid | Move] = [grid, learnt, *moves.values()]
    private = any(each.is_secret for each in sources)  # the readings give the move away
    with ExitStack() as files:
        add_readings = add_truth = None
        if readings is not None:
            add_readings = files.enter_context(row_writer(readings, "readings", private=private))
        if truth is not None:
            add_truth = files.enter_context(truth_writer(truth, grid, count, private=private))
        result = run_experiment(experiment, kind, worker_pool, add_readings, add_truth)
    if not is_tested:
        unused.append("The readings were only written and not tested, so there are no alarms.")
        result = replace(result, detector=_NO_DETECTOR)
    result = replace(result, notices=(*result.notices, *unused), is_secret=private)
    if out is not None:
        save(result, out)
    return result


def _refuse_together(what: str, others: dict[str, bool]) -> None:
    if clashes := [name for name, given in others.items() if given]:
        raise InputError(f"{what} does not go with {clashes[0]}; leave one out")


def _with_zero_injections(read: Meters, secured: Meters | None, ac: bool) -> tuple[Meters, Meters]:
    """The meters and the protected MW meters, each with the exact readings among them."""
    exact = zero_injections(read, ac)
    held = exact.active_power()
    return read.overlaid(exact), secured.overlaid(held) if secured else held


def _incidents(grid: Grid, events: "TableSource | None", trials: int) -> list[Incident]:
    if events is None:
        return []
    rules = {kind: ATTACKERS[kind].rule for kind in ATTACKERS}
    return read_incidents(grid, events, trials, rules)


def _periods(grid: Grid, load: "TableSource | None") -> list[Period] | None:
    if load is None:
        return [Period("", grid.network.load_mw)]
    return None if isinstance(load, str) and load == "daily" else read_periods(grid, load)


def _meters(
    grid: Grid, source: "MeterList | None", noise: Noise, model: str
) -> tuple[Meters, list[str]]:
    """The meters that the model reads, and a notice of any that it does not."""
    meters = read_meters(grid, source, noise.mw)
    others = [
        each
        for each in (() if source is None else meter_listings(grid, source))
        if isinstance(each.signal, tuple) and each.signal[0] != Quantity.MW
    ]
    if model == "dc":
        names = listed(each.name for each in others)
        return meters, [f"The DC model reads only MW meters, so not {names}."] * bool(others)
    usual = noise.of(grid, [cast(Point, each.signal) for each in others]).tolist()
    sigmas = [each.sigma or sigma for each, sigma in zip(others, usual, strict=True)]
    every = meters.joined(Meters.named(grid, [each.name for each in others], sigmas))
    return with_ac_meters(every, noise.pu), []
