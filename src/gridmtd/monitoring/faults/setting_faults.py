"""A tap, a phase shift or a bank that is not where the file or the readings have it."""

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.hypotheses import Hypothesis
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.faults.regression import Causes
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import AS_IN_FILE, Configuration
from gridmtd.power.settings import SettingKind, Settings

# The least change that is an operation and no drift: half the finest step of a tap changer or a
# phase shifter, and a share of a bank.
_LEAST_TAP, _LEAST_SHIFT_DEG, _LEAST_OF_BANK = 0.003, 0.1, 0.15
# How far from the file's each can be: a ratio, an angle, times the bank, and a logarithm.
_MOST_TAP, _MOST_SHIFT_DEG, _MOST_BANKS, _MOST_DRIFT = 0.3, 45.0, 3.0, 0.5
_DOUBT = 3.0  # standard errors by which an estimate may lie outside those limits
_UNSEEN = 1e-6  # of a pattern's length; a residual that is shorter is rounding


def setting_causes(linear: Linearisation) -> Causes:
    """A row for each of the options' `adjustable` settings."""
    estimator, settings = linear.estimator, linear.options.adjustable
    rows = settings.patterns(linear.equations, estimator.point, estimator.derivatives)
    rows = estimator.weighted(rows)
    strength = estimator.solver.residual_norms(rows)
    strength[strength**2 < _UNSEEN * rows.power(2).sum(axis=1)] = 0
    return Causes(linear.signatures, rows, strength)


def least_steps(settings: Settings) -> Floats:
    """For each setting, the least change that is an event. Resistance raises none."""
    banks = abs(settings.values(AS_IN_FILE))
    return np.choose(settings.kind, [_LEAST_TAP, _LEAST_SHIFT_DEG, _LEAST_OF_BANK * banks, np.inf])


def are_possible(linear: Linearisation, places: Ints, steps: Floats, errors: Floats) -> Flags:
    """Whether each of some settings could have moved by a step that has a standard error.

    A bank keeps its sign.
    """
    settings = linear.options.adjustable
    kind, on_file = settings.kind[places], settings.values(AS_IN_FILE)[places]
    after, slack = settings.values(linear.configuration)[places] + steps, _DOUBT * errors
    reach = np.choose(kind, [_MOST_TAP, _MOST_SHIFT_DEG, _MOST_BANKS * abs(on_file), _MOST_DRIFT])
    is_reversed = -after * np.sign(on_file) > slack + _LEAST_OF_BANK * abs(on_file)
    return np.asarray(
        (abs(after - on_file) < reach + slack) & ~(is_reversed & (kind == SettingKind.SHUNT))
    )


def setting_gains(fit: Fit, residual: Floats, unit: float = 1.0) -> tuple[Floats, Floats]:
    """What each setting explains of a residual over its σ, the `unit`; and its step.

    It is 0 for a step that is impossible, or too small to be an operation.
    """
    linear, settings = fit.linearisation, fit.linearisation.options.adjustable
    causes = linear.derived(setting_causes)
    shows = causes.strength > 0
    products, variance = np.asarray(causes.patterns @ residual), np.where(shows, causes.variance, 1)
    steps = unit * products / np.where(shows, causes.strength**2, np.inf)
    errors = unit * np.sqrt(variance) / np.where(shows, causes.strength**2, np.inf)
    counts = are_possible(linear, np.arange(len(settings)), steps, errors)
    counts &= (abs(steps) >= least_steps(settings)) | (settings.kind == SettingKind.RESISTANCE)
    return shows * counts * products**2 / variance, steps


def tie_margins(settings: Settings) -> Floats:
    """In chi-square: what each may explain less than a meter, and still be the likelier cause.

    Taps and banks are switched every day. Few transformers can shift the phase at all.
    """
    is_routine = np.isin(settings.kind, (SettingKind.TAP, SettingKind.SHUNT))
    return np.where(is_routine, MARGIN, -MARGIN)


def setting_hypothesis(linear: Linearisation, place: int, step: float) -> Hypothesis:
    settings, network = linear.options.adjustable, linear.network
    kind, row = settings.kind[place], int(settings.row[place])
    per_rad = network.base_mva * abs(network.susceptance_pu[network.branch == row + 1]).sum()
    return Hypothesis(
        "shunt" if kind == SettingKind.SHUNT else "tap",
        row,
        settings.moved(linear.configuration, {place: step}),
        float(per_rad * np.radians(abs(step))) if kind == SettingKind.SHIFT else 0.0,
        setting=(place, step),
    )


def setting_text(options: EstimatorOptions, place: int, after: Configuration) -> str:
    settings, grid = options.adjustable, options.grid
    kind, row = SettingKind(settings.kind[place]), int(settings.row[place])
    value, on_file = settings.values(after)[place], settings.values(AS_IN_FILE)[place]
    if kind == SettingKind.SHUNT:
        element, form = (
            f"the shunt at bus {grid.bus_label(int(grid.buses.id[row]))}",
            "{:z.1f} MVAr",
        )
    elif kind == SettingKind.SHIFT:
        element, form = f"the phase shift of {grid.branch_label(row + 1)}", "{:z.2f}°"
    else:
        element, form = f"the tap of {grid.branch_label(row + 1)}", "{:.4f}"
    tag = options.setting_tags.get((kind.name.lower(), row))
    stated = f"{tag} does not show that" if tag else f"the file has {form.format(on_file)}"
    return f"{element} has moved to {form.format(value)} ({stated})"
