"""The false angle that each device seems to have when nobody attacks.

A line's true flow follows the secret, so some errors do too: those in proportion to it, the gain of
a steady misfit, and the lag of a meter that reports only large changes. Each is bounded. Within
that bound the slope of a device's product on its ratio is learnt, so a slow ramp cannot be.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.secret.device_products import DROP, DeviceProducts, DeviceReading

# Of the angle across a device: where only the device's accuracy is left, and where nothing is known
# of the branch data. Under a stated error it is half of that.
_IF_CALIBRATED, _IF_UNKNOWN = 0.005, 0.01
_OF_STEADY_MISFIT = 0.3  # as an angle across the device. The slope is at most all of it
_MEMORY = 400  # moves
_WANDERS = 0.2  # the share of the prior's σ that changes with the load, and so cannot be learnt
_MOST_LEARNT = 3.5  # times the prior's σ


def slope_prior(
    options: EstimatorOptions,
    flows: DeviceProducts,
    reading: DeviceReading,
    steady: Floats | float,
    lag_sigmas: float,
) -> Floats:
    """Its σ in rad, given the devices' `steady` products and the noise's `lag_sigmas`."""
    share = _IF_CALIBRATED if options.is_calibrated else _IF_UNKNOWN
    share = max(share, (options.errors or options.assumed_errors).model / 2)
    variance = np.where(flows.variance > 0, flows.variance, np.inf)
    drops = reading.values[DROP] ** 2  # a light line has the errors of its loops all the same
    squares = share**2 * (drops + drops.mean()) + (_OF_STEADY_MISFIT * steady / variance) ** 2
    return np.asarray(np.sqrt(squares + lag_sigmas**2 / (variance * options.draws.variance)))


@dataclass(frozen=True, eq=False)
class SoundSlopes:
    """Sums for each device, which fade: of δ·u and of S·δ², both over the variance of the noise."""

    products: Floats | float = 0.0
    information: Floats | float = 0.0

    def after(self, products: Floats, information: Floats) -> Self:
        kept = np.where(information > 0, 1 - 1 / _MEMORY, 1)
        return type(self)(kept * self.products + products, kept * self.information + information)

    def posterior(self, prior: Floats) -> Floats:
        """The mean and the σ, in rows."""
        variance = prior**2 / (1 + prior**2 * self.information)
        mean = np.clip(self.products * variance, -_MOST_LEARNT * prior, _MOST_LEARNT * prior)
        return np.array([mean, np.sqrt(variance + (_WANDERS * prior) ** 2)])
