"""A phase shift of any size as a split's rival, estimated in full.

A busbar whose only line is a transformer looks like that transformer's shift. But a shift leaves
the voltages of the two busbars equal, and its angle is the same in every snapshot.
"""

from collections.abc import Sequence

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.setting_faults import are_possible, setting_causes, setting_gains
from gridmtd.power.configuration import Configuration
from gridmtd.power.settings import SettingKind

_ROUNDS = 2  # of Gauss-Newton
_PROMISING = 0.5  # of a split's gain, which a shift must explain to be estimated in full


def shifted_fits(
    fitter: Fitter, fit: Fit, grids: Sequence[Configuration], values: Floats, gain: float
) -> list[Fit]:
    """Some snapshots under the one steady shift that best explains the `fit` of the last.

    There are none unless it may come near to the `gain` of a split in that snapshot.
    """
    linear, settings = fit.linearisation, fit.linearisation.options.adjustable
    likely, steps = setting_gains(fit, fit.projected)
    squares = linear.derived(setting_causes).strength ** 2
    gains = np.where((settings.kind == SettingKind.SHIFT) & (likely > 0), steps**2 * squares, 0)
    if gains.max(initial=0) <= max(_PROMISING * gain, 0):
        return []
    place = int(gains.argmax())
    step, fits = float(steps[place]), list[Fit]()
    for _ in range(_ROUNDS):
        if not are_possible(linear, np.array([place]), np.array([step]), np.zeros(1)).all():
            return []
        trials = fitter.fit([settings.moved(each, {place: step}) for each in grids], values)
        fits = [each for each in trials if isinstance(each, Fit) and each.converged]
        if len(fits) < len(grids):
            return []
        patterns = (each.linearisation.derived(setting_causes).patterns for each in fits)
        pulls = [rows @ each.projected for rows, each in zip(patterns, fits, strict=True)]
        step += float(np.array(pulls)[:, place].mean() / squares[place])
    return fits
