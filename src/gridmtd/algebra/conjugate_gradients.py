"""Preconditioned conjugate gradients, for many right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from gridmtd.arrays import Flags, Floats


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    wanted: Floats,
    precondition: Callable[[Floats], Floats],
    tolerance: float,
    steps: int,
) -> tuple[Floats, Flags]:
    """x with Ax = b for each row b of `wanted`, where A is positive semi-definite.

    A row is solved when the square of its residual, weighed by the preconditioner, is under
    `tolerance`. One that has no solution never is.
    """
    solution, left = np.zeros(wanted.shape), wanted.copy()
    direction = precondition(left)
    size = np.vecdot(left, direction)
    for _ in range(steps):
        if (size < tolerance).all():
            break
        product = multiply(direction)
        curvature = np.vecdot(direction, product)
        going = (size >= tolerance) & (curvature > 1e-12 * size)
        length = np.where(going, size, 0) / np.where(going, curvature, 1)
        solution += length[:, None] * direction
        left -= length[:, None] * product
        steepest = precondition(left)
        earlier, size = size, np.vecdot(left, steepest)
        direction = steepest + (going * size / np.maximum(earlier, 1e-300))[:, None] * direction
    return solution, size < tolerance
