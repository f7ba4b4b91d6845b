"""Runs of `monitor` under fresh moves, with the quietest false data for some branch.

The readings and the attacks come from plain dense algebra in DC and from PYPOWER in AC, and owe
nothing to gridmtd's own models.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from field import Field
from reference import dense_h

import gridmtd

STEP = 1e-6  # in rad and in pu, for the AC Jacobian
DITHER = 1.5  # times the residual of the attack itself, which is about 2.5 σ at the bound
MOST_FALSE_PU = 0.1  # the AC attacker weighs a false voltage of this size like 1 σ of residual


class World:
    """A grid under each move of a `schedule`. With `wear` it is AC, and off its file."""

    def __init__(self, case, schedule, protected=(), ac=False, wear=None, seed=0, **given):
        self.case, self.schedule, self.moves, self.ac = case, schedule, schedule.moves, ac
        self.given, self.rng = given | {"protected_meters": list(protected) or "none"}, rng(seed)
        self.field = field = Field(case, wear)
        self.grid, count = field.grid, len(self.moves)
        if ac:
            self.names, self.sigma = field.names, field.sigma
            times = self.rng.random(count)
            self.states = [
                field.voltages(self.rng, [time], move)[0]
                for time, move in zip(times, self.moves, strict=True)
            ]
            pairs = zip(self.states, self.moves, strict=True)
            exact = [field.exact(v[None], field.admittances(move))[0] for v, move in pairs]
            self.true = np.array(exact)
            self.clean = self.true * field.gains
        else:
            self.names = gridmtd.Meters.full(self.grid).names
            self.sigma = np.ones(len(self.names))
            self.clean = self.true = np.array([self._dc_readings(move) for move in self.moves])
        self.writable = ~np.isin(self.names, [*protected, *(f"q_{name}" for name in protected)])
        self._from = [self.names.index(f"from:{row + 1}") for row in range(len(self.grid.branches))]
        self._known = {}

    def _dc_readings(self, move):
        h, buses = dense_h(self.grid, move, self.names), len(self.grid.buses)
        load = self.grid.network.injection_mw * self.rng.uniform(0.7, 1)
        return h @ np.linalg.lstsq(h[:buses], load - load.mean())[0]

    def jacobian(self, place):
        """Weighted, by angles and then in AC by magnitudes, under the move at a place."""
        if not self.ac:
            return dense_h(self.grid, self.moves[place], self.names)
        return self._ac_jacobian(self.states[place], self.moves[place])

    def _ac_jacobian(self, volts, move):
        steps = STEP * np.eye(len(volts))
        moved = np.vstack([volts, volts * np.exp(1j * steps[1:]), volts * (1 + steps / abs(volts))])
        readings = self.field.exact(moved, self.field.admittances(move))
        return ((readings[1:] - readings[0]) / STEP / self.sigma).T

    def projections(self, place):
        """What added data costs the attacker, and its error in the state and in each flow."""
        h = self.jacobian(place)
        to_state = np.linalg.pinv(h.T @ h, 1e-14, hermitian=True) @ h[self.writable].T
        cost = np.eye(self.writable.sum()) - h[self.writable] @ to_state
        if self.ac:
            volts = to_state[-len(self.grid.buses) :] / MOST_FALSE_PU
            cost += volts.T @ volts / len(volts)
        return cost, to_state, h[self._from] @ to_state

    @cached_property
    def means(self):
        """The same over the moves."""
        totals = self.projections(0)
        for place in range(1, len(self.moves)):
            totals = [a + b for a, b in zip(totals, self.projections(place), strict=True)]
        return [each / len(self.moves) for each in totals]

    @cached_property
    def _quietest(self):
        return np.linalg.pinv(self.means[0], 1e-12, hermitian=True) @ self.means[2].T

    def attack(self, kind, branch, mw, places):
        """For a mean false flow on a branch: the weighted data to add under each move.

        The attacker adds the `quietest` constant data, or builds it on a guess of the move, which
        is the `same` throughout or `fresh` each time, or adds a `dither` to it. Or the move is
        `known`.
        """
        if kind == "known":
            rows = [mw * self._for_known_move(place, branch) for place in places]
            return np.array(
                [self._curved(*each, branch) for each in zip(rows, places, strict=True)]
            )
        (_, to_state, to_flows), added = self.means, self._quietest[:, branch - 1]
        rows = np.tile(added, (len(places), 1))
        if kind in ("same", "fresh"):
            guesses = self.rng.integers(len(self.moves), size=1 if kind == "same" else len(places))
            rows += [self._off_the_mean(guess) @ (to_state @ added) for guess in guesses]
        rows *= mw / (rows @ to_flows[branch - 1]).mean()
        mean = rows.mean(axis=0)
        if kind == "dither":  # a wrong guess of every device, times plus or minus
            pattern = self._off_the_mean(self.rng.integers(len(self.moves))) @ (to_state @ mean)
            rows += DITHER * np.outer(self.rng.permutation(np.resize([-1, 1], len(rows))), pattern)
        return rows + self._curved(mean, None, branch) - mean

    @cached_property
    def _mean(self):
        """The move with the mean reactances, its voltages at the mean load, and its Jacobian."""
        move = {k: 1 / np.mean([1 / each[k] for each in self.moves]) for k in self.moves[0]}
        if not self.ac:
            return move, None, dense_h(self.grid, move, self.names)
        volts = self.field.voltages(rng(0), [0.25], move)[0]
        return move, volts, self._ac_jacobian(volts, move)

    def _off_the_mean(self, place):
        """What a guess of the move changes in the attacker's Jacobian."""
        (_, volts, mean), move = self._mean, self.moves[place]
        guessed = self._ac_jacobian(volts, move) if self.ac else self.jacobian(place)
        return (guessed - mean)[self.writable]

    def _curved(self, added, place, branch):
        """In AC, with the terms of second order, such as the losses of the false flows.

        They are those under one move, or for None under the mean. The false state is adjusted so
        that they leave alone the protected meters, the devices' flows and the branch's.
        """
        if not self.ac:
            return added
        if place is None:
            move, volts, h = self._mean
        else:
            move, volts, h = self.moves[place], self.states[place], self.jacobian(place)
        admittances = self.field.admittances(move)
        flows = [f"{kind}:{k}" for kind in ("from", "q_from") for k in move if place is None]
        kept = ~self.writable | np.isin(self.names, [*flows, f"from:{branch}"])
        error = np.linalg.solve(h.T @ h, h[self.writable].T @ added)
        wanted, adjust, buses = h @ error, np.linalg.pinv(h[kept], 1e-3), len(volts)
        for _ in range(6):
            false = (abs(volts) + error[-buses:]) * np.exp(
                1j * (np.angle(volts) + np.r_[0, error[:-buses]])
            )
            before, after = self.field.exact(np.array([volts, false]), admittances) / self.sigma
            excess = after - before - wanted
            error = error - adjust @ excess[kept]
        return added + excess[self.writable]

    def _for_known_move(self, place, branch):
        """A false state that the protected meters contradict least: G⁻¹k, by Woodbury's formula."""
        if (place, branch) not in self._known:
            h = self.jacobian(place)
            flow, gain = h[self._from[branch - 1]], h[~self.writable].T @ h[~self.writable]
            ridge = np.full(len(gain), 1e-9 * gain.diagonal().max())
            if self.ac:  # no bound holds against false voltages without limit
                ridge[-len(self.grid.buses) :] += 1 / MOST_FALSE_PU**2
            added = h[self.writable] @ np.linalg.solve(gain + np.diag(ridge), flow)
            error = np.linalg.lstsq(h.T @ h, h[self.writable].T @ added, 1e-14)[0]
            self._known[place, branch] = added / (flow @ error)
        return self._known[place, branch]

    def places(self, count):
        return self.rng.choice(len(self.moves), count, replace=False)

    def table(self, places, added=None):
        values = self.clean[places] + self.sigma * self.rng.normal(size=self.clean[places].shape)
        if added is not None:
            values[:, self.writable] += added * self.sigma[self.writable]
        return pd.DataFrame(values, columns=self.names).assign(move=np.asarray(places) + 1)

    def calibrate(self, count):
        history = self.table(self.places(count))
        self.given["calibration"] = gridmtd.calibrate(self.case, history, self.schedule)

    def monitor(self, table, **more):
        model = "ac" if self.ac else "dc"
        return gridmtd.monitor(self.case, table, self.schedule, model=model, **self.given | more)

    def trial(self, kind, branch, mw, moves=30):
        """The events of one attack through some fresh moves."""
        places = self.places(moves)
        return self.monitor(self.table(places, self.attack(kind, branch, mw, places))).events


def rng(seed):
    return np.random.default_rng(seed)
