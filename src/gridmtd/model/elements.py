"""The element tables of a grid, row for row as in the user's file.

Rows that are out of service stay, so that row numbers match the file. Columns follow MATPOWER's
meaning and units. A column may be given as one number, which then holds for every row.
"""

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, ClassVar, cast

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import InputError, listed

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4


def _every_row(value: float) -> Any:
    """A column's default: one number, spread over the rows when the table is built."""
    return cast(Any, value)


class _ElementTable:
    """Turns each column into a read-only array of its declared type, and checks it."""

    _element: ClassVar[str]
    _may_be_infinite: ClassVar[tuple[str, ...]] = ()

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))  # the first column

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows>"

    def __post_init__(self) -> None:
        count = len(self)
        for column in fields(cast(Any, self)):
            given = getattr(self, column.name)
            if column.type in (Floats, Ints, Flags):
                value: Any = self._array(column.name, given, column.type, count)
            else:
                value = tuple(given)
                if len(value) not in (0, count):
                    raise self._wrong_length(column.name, count)
            object.__setattr__(self, column.name, value)

    def _array(self, name: str, given: Any, kind: object, count: int) -> Any:
        try:
            values = np.array(np.broadcast_to(np.asarray(given, dtype=float), (count,)))
        except (TypeError, ValueError):
            raise self._wrong_length(name, count) from None
        self.refuse(np.isnan(values), f"{name} is NaN; give it a number")
        if name not in self._may_be_infinite:
            self.refuse(np.isinf(values), f"{name} is infinite; give it a finite number")
        if kind == Ints:
            self.refuse(
                (values != np.round(values)) | (np.abs(values) >= 2**53),
                f"{name} must be a whole number below 2^53",
            )
            values = values.astype(np.int64)
        elif kind == Flags:
            values = values > 0
        values.flags.writeable = False
        return values

    def _wrong_length(self, name: str, count: int) -> InputError:
        return InputError(
            f"the {self._element} column {name} must hold one value for each of {count} rows"
        )

    def refuse(self, bad: Flags, problem: str) -> None:
        """Raise an error that names the rows marked `bad`, if there are any."""
        if bad.any():
            rows = np.flatnonzero(bad) + 1
            raise InputError(f"{self._element} row {listed(rows)}: {problem}", self._element, rows)


@dataclass(frozen=True, eq=False, repr=False)
class Buses(_ElementTable):
    """`kind` is PQ, PV, REFERENCE or ISOLATED. `name` is empty or has an entry for each row."""

    _element = "bus"
    _may_be_infinite = ("vmax_pu", "vmin_pu")

    id: Ints
    kind: Ints = _every_row(PQ)
    load_mw: Floats = _every_row(0)
    load_mvar: Floats = _every_row(0)
    shunt_mw: Floats = _every_row(0)
    shunt_mvar: Floats = _every_row(0)
    area: Floats = _every_row(1)
    vm_pu: Floats = _every_row(1)
    va_deg: Floats = _every_row(0)
    base_kv: Floats = _every_row(0)
    zone: Floats = _every_row(1)
    vmax_pu: Floats = _every_row(1.1)
    vmin_pu: Floats = _every_row(0.9)
    name: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Branches(_ElementTable):
    """Lines, transformers and switches. One with zero `x_pu` joins its two buses into one.

    `name` is what the user's tool calls each branch, and is empty where it goes by row number.
    `movable` is false for an element that cannot take a device. `from_g_pu` to `to_b_pu` are
    shunts at the two terminals, outside the tap: line-end reactors, magnetising admittance and
    uneven charging. They count in AC alone, as part of the branch's flow.
    """

    _element = "branch"
    _may_be_infinite = ("rating_mva", "rating_b_mva", "rating_c_mva", "angmin_deg", "angmax_deg")

    from_bus: Ints
    to_bus: Ints
    x_pu: Floats
    r_pu: Floats = _every_row(0)
    charging_pu: Floats = _every_row(0)
    rating_mva: Floats = _every_row(0)
    rating_b_mva: Floats = _every_row(0)
    rating_c_mva: Floats = _every_row(0)
    tap: Floats = _every_row(0)
    shift_deg: Floats = _every_row(0)
    in_service: Flags = _every_row(1)
    angmin_deg: Floats = _every_row(-360)
    angmax_deg: Floats = _every_row(360)
    movable: Flags = _every_row(1)
    name: tuple[str, ...] = ()
    from_g_pu: Floats = _every_row(0)
    from_b_pu: Floats = _every_row(0)
    to_g_pu: Floats = _every_row(0)
    to_b_pu: Floats = _every_row(0)
    transformer: Flags = _every_row(0)  # as the source has it; see `Grid.transformers`
    circuit: tuple[str, ...] = ()  # the source's mark among parallel branches, if it has them


@dataclass(frozen=True)
class PolynomialCost:
    """Cost in $/h as a polynomial in MW, highest power first and without leading zeros."""

    coefficients: tuple[float, ...]

    def __post_init__(self) -> None:
        values = [float(value) for value in self.coefficients]
        if not np.isfinite(values).all():
            raise InputError("a cost coefficient is NaN or infinite; give it a number")
        while values and values[0] == 0:
            del values[0]
        object.__setattr__(self, "coefficients", tuple(values))


@dataclass(frozen=True)
class PiecewiseCost:
    """Cost as straight pieces between (MW, $/h) points."""

    points: tuple[tuple[float, float], ...]

    def __post_init__(self) -> None:
        points = tuple((float(mw), float(cost)) for mw, cost in self.points)
        rising = all(left[0] < right[0] for left, right in pairwise(points))
        if len(points) < 2 or not rising or not np.isfinite(points).all():
            raise InputError("a piecewise cost needs two or more finite points, in rising MW")
        object.__setattr__(self, "points", points)


@dataclass(frozen=True, eq=False, repr=False)
class Generators(_ElementTable):
    """`cost` is empty where the case has no costs; an entry is None where one unit has none."""

    _element = "generator"
    _may_be_infinite = ("qmax_mvar", "qmin_mvar", "pmax_mw", "pmin_mw")

    bus: Ints
    p_mw: Floats = _every_row(0)
    q_mvar: Floats = _every_row(0)
    qmax_mvar: Floats = _every_row(np.inf)
    qmin_mvar: Floats = _every_row(-np.inf)
    vm_pu: Floats = _every_row(1)
    base_mva: Floats = _every_row(100)
    in_service: Flags = _every_row(1)
    pmax_mw: Floats = _every_row(np.inf)
    pmin_mw: Floats = _every_row(0)
    cost: tuple[PolynomialCost | PiecewiseCost | None, ...] = ()
    name: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class DcLines(_ElementTable):
    """Fixed transfers: `from_mw` is drawn at one end and `to_mw` is delivered at the other.

    `from_mvar` and `to_mvar` are injected into the buses at the two ends. A converter with a
    `from_vm_pu` or `to_vm_pu` above 0 holds that voltage instead.
    """

    _element = "DC line"

    from_bus: Ints
    to_bus: Ints
    from_mw: Floats = _every_row(0)
    to_mw: Floats = _every_row(0)
    from_mvar: Floats = _every_row(0)
    to_mvar: Floats = _every_row(0)
    in_service: Flags = _every_row(1)
    from_vm_pu: Floats = _every_row(0)
    to_vm_pu: Floats = _every_row(0)
