"""Where devices may go, and what the meters can see of them there."""

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import largest_core


class Sites:
    """The lines that may take a device, whatever the budget.

    Attributes
    ----------
    allowed, useful : Flags
        The lines on loops that may take a device, and those on which the meters see a lone one.
    dense : Flags
        Lines that every largest core spans, so that it has as many devices among them.
    required : Flags
        The nodes that must be protected, of those that a useful line can protect.
    most_rank : int
        The size of the largest core.
    """

    def __init__(
        self,
        observability: Observability,
        allowed: Flags,
        installed: Flags,
        protect: Flags | None = None,
    ) -> None:
        self.observability, self.network = observability, observability.network
        self.installed = installed
        self.allowed = allowed & ~self.network.bridges
        self.useful = self.allowed & observability.visible
        largest = largest_core(self.network, observability, self.allowed)
        self.most_rank, self.dense = largest.size, np.array(largest.stuck, dtype=bool)
        self.required = self.network.ends(self.useful) & (False if protect is None else protect)

    def why_useless(self) -> str:
        """What keeps every device from lowering the dimension, with a remedy; or ''."""
        if self.most_rank:
            return ""
        if self.network.bridges.all():
            return "the grid is radial, and a device needs a loop; only tamper-proof meters can"
        if not self.allowed.any():
            return "no candidate is on a loop; allow more"
        return "these meters cannot tell a changed reactance from changed angles; add flow meters"
