"""The recent mean of each device's unexplained flow, which the secret test takes off.

Wrong data leaves a steady residual, and times the random move that would scatter the evidence. An
attack follows the secret, so it is not in the mean of earlier moves. A lock-in amplifier works so.
While the mean is over all the earlier snapshots, the differences are Helmert's contrasts, and so
are as independent as the noise.
"""

from dataclasses import dataclass, replace
from typing import Self

from gridmtd.arrays import Floats

_MEMORY = 30  # moves. The mean then adds 2% to the variance, and still follows the daily load


@dataclass(frozen=True, eq=False)
class LockIn:
    """`mean` has a row for the residual, and for each sample of noise and of lasting errors.

    `noise_share` is, for each line, the mean share of the planned variance that noise had. The rest
    is that of the stated errors, which the estimator takes for noise.
    """

    count: int = 0
    mean: Floats | float = 0.0
    noise_share: Floats | float = 0.0
    last: Floats | float = 0.0  # the residual's own row of the latest snapshot, less the mean
    number: int = 0  # of that snapshot

    def after(self, unexplained: Floats, noise_share: Floats) -> Self:
        """The first snapshot gives no evidence, and so has no part in `noise_share`."""
        mean = self.mean + (unexplained - self.mean) / min(self.count + 1, _MEMORY)
        share = self.noise_share + (noise_share - self.noise_share) / max(self.count, 1)
        return replace(self, count=self.count + 1, mean=mean, noise_share=share)
