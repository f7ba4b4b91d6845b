"""Many similar minimisations at once, by limited-memory BFGS on one shared preconditioner."""

from collections import deque
from collections.abc import Callable

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints

# For columns of unknowns, and which problems they belong to: each sum of squares, and its
# steepest descent, which is minus half its gradient.
SquaresAndDescent = Callable[[Floats, Ints], tuple[Floats, Floats]]

_MEMORY = 6  # steps; with a good preconditioner, more save no iterations
_RETREAT = 0.25  # of a step that went uphill
_ROUNDING = 1e-11  # the share of a sum below which a change in it means nothing


def descend(
    problem: SquaresAndDescent,
    start: Floats,
    precondition: Callable[[Floats, Ints], Floats],
    tolerance: float,
    steps: int,
) -> tuple[Floats, Flags]:
    """The minimum for each column of `start`, and whether it was reached.

    `precondition` applies the inverse of an approximate Gauss-Newton matrix. The gradients are
    exact, so a poor one costs steps and no accuracy. A problem is solved by the first step that
    predicts a fall in its sum of less than `tolerance`.
    """
    found, solved = start.copy(), np.zeros(start.shape[1], dtype=bool)
    point, active, reach = start, np.arange(start.shape[1]), np.ones(start.shape[1])
    size, steepest = problem(point, active)
    memory = deque[tuple[Floats, Floats, Floats]](maxlen=_MEMORY)
    for _ in range(steps):
        direction = _direction(steepest, memory, precondition, active)
        predicted = _dot(direction, steepest)
        done = abs(predicted) < tolerance + _ROUNDING * size
        finished = done & ~solved[active]
        found[:, active[finished]] = point[:, finished] + direction[:, finished]
        solved[active[finished]] = True
        going = ~solved[active] & np.isfinite(predicted)
        if not going.any():
            break
        if going.mean() < 0.7:  # copying the rest pays only when enough are gone
            point, steepest, direction = (each[:, going] for each in (point, steepest, direction))
            active, size, reach = active[going], size[going], reach[going]
            kept = [(s[:, going], y[:, going], rho[going]) for s, y, rho in memory]
            memory, going = deque(kept, _MEMORY), going[going]
        step = direction * (reach * going)
        new_size, new_steepest = problem(point + step, active)
        downhill = new_size <= size * (1 + _ROUNDING) + tolerance
        if not downhill.all():
            step, new_size = np.where(downhill, step, 0), np.where(downhill, new_size, size)
            new_steepest = np.where(downhill, new_steepest, steepest)
        reach = np.where(downhill, np.minimum(1, reach / _RETREAT), reach * _RETREAT)
        curvature = _dot(step, change := steepest - new_steepest)
        memory.append((step, change, 1 / np.where(curvature > 1e-300, curvature, np.inf)))
        point, size, steepest = point + step, new_size, new_steepest
    found[:, active[~solved[active]]] = point[:, ~solved[active]]
    return found, solved


def _direction(
    steepest: Floats,
    memory: deque[tuple[Floats, Floats, Floats]],
    precondition: Callable[[Floats, Ints], Floats],
    which: Ints,
) -> Floats:
    """The two-loop recursion (Nocedal, 1980)."""
    shares = []
    for step, change, inverse in reversed(memory):
        shares.append(inverse * _dot(step, steepest))
        steepest = steepest - shares[-1] * change
    direction = precondition(steepest, which)
    for (step, change, inverse), share in zip(memory, reversed(shares), strict=True):
        direction += (share - inverse * _dot(change, direction)) * step
    return direction


def _dot(one: Floats, other: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", one, other))
