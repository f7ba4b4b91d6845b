"""Where devices may go, what the meters can see of them there, and what is protected already."""

from collections.abc import Sequence

import numpy as np

from gridmtd.algebra.packing import Packing
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meters import Meters
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import largest_core, outgrows_tableau
from gridmtd.stealth.equations import StealthEquations
from gridmtd.stealth.trusted_cores import coincident_lines, trusted_core
from gridmtd.stealth.trusted_meters import trusted_meters


class Sites:
    """The lines that may take a device, whatever the budget. `secured` meters cannot be altered.

    Attributes
    ----------
    allowed, useful : Flags
        The lines on loops that may take a device, and those on which the meters see a lone one
        that has an attack left to catch.
    closed : Flags
        The lines whose flow the secured meters fix.
    guarded : Flags
        The nodes that the secured meters protect.
    dense : Flags
        Lines that every largest core spans.
    required : Flags
        The nodes that must be protected and are not guarded, of those that a useful line protects.
    unmoved_dimension : int
        The stealthy dimension with no device. A core lowers it by its size.
    most_rank, most_gain : int
        The size of the largest core that was found, and the most by which any move lowers the
        dimension. They differ only where equal reactances meet secured injections or few meters.
    """

    def __init__(
        self,
        observability: Observability,
        allowed: Flags,
        installed: Flags,
        protect: Flags | None = None,
        secured: Meters | None = None,
    ) -> None:
        self.observability, self.installed, self.secured = observability, installed, secured
        self.network = network = observability.network
        self.trusted = trusted = trusted_meters(observability, secured)
        self.closed = trusted.closed if trusted else np.zeros(network.lines, dtype=bool)
        self.guarded = trusted.guarded if trusted else np.zeros(network.nodes, dtype=bool)
        self.unmoved_dimension = network.states - (trusted.rank if trusted else 0)
        self.allowed = allowed & ~network.bridges
        self.useful = self.allowed & observability.visible & ~self.closed
        largest: Packing
        if trusted:
            largest, self.most_gain = trusted_core(trusted, self.allowed)
        else:
            largest = largest_core(network, observability, self.allowed)
            self.most_gain = largest.size
        self.most_rank = largest.size
        self.dense = np.array(largest.stuck[: network.lines], dtype=bool)
        wanted = False if protect is None else protect
        self.required = network.ends(self.useful) & ~self.guarded & wanted

    def core_among(
        self, lines: Flags, order: Sequence[int] | None = None, most: int | None = None
    ) -> Packing:
        """`largest_core`, beside the secured meters."""
        if self.trusted:
            return trusted_core(self.trusted, lines, order, most).packing
        return largest_core(self.network, self.observability, lines, order, most)

    def coincident(self, core: Ints) -> Ints:
        """Lines that equal reactances take from a core whose swaps were judged on the graph."""
        if self.trusted:
            return coincident_lines(self.trusted, core, np.arange(self.network.lines))
        is_generic = outgrows_tableau(self.observability)
        return self.observability.indistinct(core) if is_generic else core[:0]

    def stealth(self, ratios: Floats) -> StealthEquations:
        return StealthEquations(self.observability, ratios, secured=self.secured)

    def why_useless(self) -> str:
        """What keeps every device from lowering the dimension, with a remedy; or ''."""
        if self.most_gain:
            return ""
        if self.trusted and not self.unmoved_dimension:
            return "the protected meters already close every attack"
        if self.network.bridges.all():
            return "the grid is radial, and a device needs a loop; only tamper-proof meters can"
        if not self.allowed.any():
            return "no candidate is on a loop; allow more"
        if (self.allowed & self.observability.visible).any():
            return "the protected meters already close every attack that a device would catch"
        return "these meters cannot tell a changed reactance from changed angles; add flow meters"
