"""Notices of any argument of `simulate` that has no effect, given the other arguments."""

import numpy as np

from gridmtd import defaults
from gridmtd.model.meter_names import Quantity
from gridmtd.model.readings import Noise
from gridmtd.studies.day_script import Day
from gridmtd.studies.own_trials import OwnCallables
from gridmtd.studies.trials import Experiment


def unused_arguments(
    experiment: Experiment,
    own: OwnCallables,
    day: Day | None,
    noise: Noise,
    *,
    watch: int | None,
    jitter: float,
    wear_seed: int,
    has_load: bool,
    has_buses: bool,
    has_protected: bool,
) -> list[str]:
    """A notice for each argument that is not at its default, and yet plays no part in this run."""
    alarm, meters = experiment.alarm, experiment.meters
    is_scripted = day and any(each.is_attack for each in day.incidents)
    is_attacked = experiment.attacked or own.attack or is_scripted

    def why_no_noise(sigma: float, *quantities: Quantity) -> str:
        if alarm.noiseless:
            return "--sigma-mw 0 takes the noise off every meter"
        sigmas = meters.sigma_mw[np.isin(meters.quantity, quantities)]
        if not sigmas.size:
            return "no such meter is read" if experiment.model == "ac" else "the model is DC"
        return "" if np.isclose(sigmas, sigma).any() else "those meters have noise of their own"

    no_draw = "no bus is attacked at random; give --attack-buses" * (not experiment.attacked)
    no_test = "with no noise, any residual is an alarm" * (alarm.noiseless and not own.detector)
    no_test = "nothing is tested" if day and not day.is_tested else no_test
    no_jitter = "the load is steady; give --load too" * (watch is None and not has_load)
    reasons = {  # whether each is given, and why it is not used or else ''
        "--jitter": (
            not isinstance(jitter, defaults.LeftOut) and jitter > 0,
            "the attacker reads no snapshot" if watch == 0 else no_jitter,
        ),
        "--wear-seed": (
            wear_seed != defaults.SEED and not (day and day.errors),
            "the grid is not worn; give --model-error or --meter-error too",
        ),
        "--buses": (has_buses, no_draw),
        "--bias-rad": (experiment.bias_rad != defaults.BIAS_RAD, no_draw),
        "--fixed-bias": (experiment.fixed_bias, no_draw),
        "--known": (
            bool((experiment.known != 1).any()) and alarm.detector == "chi2" and not is_attacked,
            "nothing is attacked",
        ),
        "--protected-meters": (
            has_protected
            and bool(experiment.secured)
            and alarm.detector == "chi2"
            and not is_attacked,
            "nothing is attacked",
        ),
        "--alpha": (
            alarm.alpha != defaults.ALPHA,
            no_test if own.threshold is None else "your own threshold decides the alarms",
        ),
        "--detector": (alarm.detector != defaults.DETECTOR, no_test),
        "--sigma-mw": (
            noise.mw != defaults.SIGMA_MW and Quantity.CURRENT not in meters.quantity,
            why_no_noise(noise.mw, Quantity.MW, Quantity.MVAR),
        ),
        "--sigma-pu": (noise.pu != defaults.SIGMA_PU, why_no_noise(noise.pu, Quantity.VOLTAGE)),
        "--sigma-deg": (noise.deg != defaults.SIGMA_DEG, why_no_noise(noise.deg, Quantity.ANGLE)),
    }
    notices = [
        f"{flag} is not used, since {why}."
        for flag, (given, why) in reasons.items()
        if given and why
    ]
    return notices + (_misfits(day) if day else [])


def _misfits(day: Day) -> list[str]:
    """Notices that the trials are too few for the moves or periods, or outlast the secret holds."""
    notices, shared = [], len(day.moves) if day.holds is None else 0
    if day.trials < (needed := max(shared, len(day.periods or ()))):
        notices.append(f"Some moves or periods get no trial; raise --trials to {needed:,} or more.")
    if day.holds is not None and day.trials > sum(day.holds):
        notices.append(
            "The trials outlast the schedule's holds, so its last move stays in force to the end; "
            "draw more moves, or lower --trials."
        )
    if day.holds is not None and day.trials <= day.move_starts[-1]:
        notices.append("The trials end before the schedule's holds do, so its last moves get none.")
    return notices
