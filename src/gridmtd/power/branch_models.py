"""What flows into each line at its ends, in DC and in AC, with derivatives.

Arrays are quantities by lines by snapshots, in MW, MVAr, pu and rad. `errors` are the logarithms of
the factors by which each line's x, r and charging are off, so 0.03 is about 3%. `ratios` is lines
by snapshots, or one column for them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.grid import Grid
from gridmtd.model.network import Network
from gridmtd.power.configuration import Configuration

# From a weight on each output, the weighted sum's derivatives by the inputs and by the errors.
PullBack = Callable[[Floats], tuple[Floats, Floats | None]]

_TINY_POWER_PU = 1e-6  # keeps the size of a current smooth where it passes through 0


class BranchModel(ABC):
    """Each line's outputs depend on its own inputs and errors alone."""

    @abstractmethod
    def flows(
        self, inputs: Floats, ratios: Floats, errors: Floats | None
    ) -> tuple[Floats, PullBack]:
        """The outputs, and how to differentiate them."""


class DcBranches(BranchModel):
    """P = ratio·(θfrom − θto − shift)/(x·tap).

    The input is θfrom − θto. The outputs are P at the from end and at the to end.
    """

    def __init__(self, network: Network) -> None:
        self._susceptance = network.base_mva * network.susceptance_pu[:, None]
        self._shift = network.shift_rad[:, None]

    def flows(
        self, inputs: Floats, ratios: Floats, errors: Floats | None
    ) -> tuple[Floats, PullBack]:
        susceptance = self._susceptance * ratios * (1 if errors is None else np.exp(-errors[0]))
        flow = susceptance * (inputs[0] - self._shift)

        def pull_back(weights: Floats) -> tuple[Floats, Floats | None]:
            net = weights[0] - weights[1]
            return (net * susceptance)[None], None if errors is None else -(net * flow)[None]

        return np.array([flow, -flow]), pull_back


class AcBranches(BranchModel):
    """MATPOWER's π model, in which a move divides x by its ratio.

    With U = V/tap at the from end and V at the to end, δ = θfrom − θto − shift, the series
    admittance g − jb, and half the charging c, the flow into the from end is

        P = g·(Ufrom² − Ufrom·Uto·cos δ) + b·Ufrom·Uto·sin δ
        Q = b·(Ufrom² − Ufrom·Uto·cos δ) − g·Ufrom·Uto·sin δ − c·Ufrom²

    The inputs are θfrom − θto and the two magnitudes. The outputs are P at the from and the to end,
    Q likewise, and with `currents` the two currents' sizes, in MVA at 1 pu.
    """

    def __init__(self, grid: Grid, configuration: Configuration, currents: bool = False) -> None:
        network = configuration.network_of(grid)
        table = grid.branches
        rows = grid.network.branch - 1
        self._outputs, self._tiny_mva = 6 if currents else 4, _TINY_POWER_PU * grid.base_mva
        x, r, charging = configuration.branch_data(grid)[:, rows, None]
        self._data = np.array([x / grid.base_mva, r / grid.base_mva, charging * grid.base_mva / 2])
        self._shift = network.shift_rad[:, None]
        self._turns = np.array([1 / network.tap, np.ones(network.lines)])[..., None]
        shunts = np.array([table.from_g_pu, table.to_g_pu, -table.from_b_pu, -table.to_b_pu])
        shunts *= grid.base_mva
        self._shunts = shunts[:, rows, None].reshape(2, 2, -1, 1) if shunts.any() else None

    def flows(
        self, inputs: Floats, ratios: Floats, errors: Floats | None
    ) -> tuple[Floats, PullBack]:
        x, r, charging = self._data if errors is None else self._data * np.exp(errors)
        x = x / ratios
        g, b = r / (r * r + x * x), x / (r * r + x * x)
        volts, angle = inputs[1:], inputs[0] - self._shift
        inner = volts * self._turns  # behind the tap
        both, squares = inner[0] * inner[1], inner * inner
        half = np.tan(angle / 2)  # which gives the cosine and the sine for the price of one
        twice = 2 * both / (1 + half * half)
        along, across = twice - both, twice * half
        drop, turn = squares - along, np.array([across, -across])
        out = np.empty((self._outputs, *angle.shape))
        p, q = out[:2], out[2:4]
        p[:] = g * drop + b * turn
        q[:] = b * drop - g * turn - charging * squares
        if self._shunts is not None:
            out[:4] += (self._shunts * volts**2).reshape(4, *angle.shape)
        if self._outputs > 4:
            apparent = np.sqrt(p * p + q * q + self._tiny_mva**2)
            out[4:] = apparent / volts

        def pull_back(weights: Floats) -> tuple[Floats, Floats | None]:
            on_p, on_q = weights[:2], weights[2:4]
            by_inputs = np.zeros((3, *weights.shape[1:]))
            if self._outputs > 4:
                share = weights[4:] / (apparent * volts)
                on_p, on_q = on_p + share * p, on_q + share * q
                by_inputs[1:] -= weights[4:] * out[4:] / volts
            if self._shunts is not None:
                by_inputs[1:] += 2 * volts * (on_p * self._shunts[0] + on_q * self._shunts[1])
            on_drop, on_turn = g * on_p + b * on_q, b * on_p - g * on_q
            on_along, on_across = -(on_drop[0] + on_drop[1]), on_turn[0] - on_turn[1]
            by_inputs[0] = on_across * along - on_along * across
            common = on_along * along + on_across * across
            by_inputs[1:] += (2 * squares * (on_drop - charging * on_q) + common) / volts
            if errors is None:
                return by_inputs, None
            on_g = (on_p * drop - on_q * turn).sum(axis=0)
            on_b = (on_p * turn + on_q * drop).sum(axis=0)
            mixed, pure = 2 * g * b, g * g - b * b
            by_x, by_r = x * (on_b * pure - on_g * mixed), -r * (on_g * pure + on_b * mixed)
            return by_inputs, np.array([by_x, by_r, -charging * (on_q * squares).sum(axis=0)])

        return out, pull_back
