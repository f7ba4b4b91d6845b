"""Checking and reading the arguments that several public functions share."""

import math
import secrets
from collections.abc import Sequence
from numbers import Integral
from typing import Literal, TypeAlias, cast

from gridmtd import defaults
from gridmtd.errors import InputError
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList, busbar_sums, read_meters
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import with_costs
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.model.readings import Noise

Model: TypeAlias = Literal["dc", "ac"]
RatioRange: TypeAlias = str | Sequence[float]


def grid_of(case: Case, costs: "TableSource | None" = None) -> Grid:
    grid = load(case)
    return grid if costs is None else with_costs(grid, costs)


def meters_of(grid: Grid, meters: "MeterList | None", sigma_mw: float) -> Meters:
    """The MW meters. Injections on joined busbars count as their sum, as they do in readings."""
    if sums := busbar_sums(grid, meters, noise_of(sigma_mw).mw):
        points = sums.points
        names = [points.name(grid, each) for each in range(len(points))]
        return Meters.named(grid, names, points.sigma.tolist())
    return read_meters(grid, meters, noise_of(sigma_mw).mw)


def noise_of(
    sigma_mw: float, sigma_pu: float = defaults.SIGMA_PU, sigma_deg: float = defaults.SIGMA_DEG
) -> Noise:
    """The meters' standard deviations. With `sigma_mw` 0 they still need weights, and get 1 MW."""
    if not (sigma_mw == 0 or 1e-9 <= sigma_mw <= 1e9):
        raise InputError(f"sigma_mw is {sigma_mw}; give the noise in MW, or 0 for none")
    for name, sigma in (("sigma_pu", sigma_pu), ("sigma_deg", sigma_deg)):
        if not 1e-9 <= sigma <= 1e9:
            raise InputError(f"{name} is {sigma}; give a positive standard deviation")
    return Noise(sigma_mw or 1.0, sigma_pu, sigma_deg)


def whole(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    """An argument as a whole number within limits. A float such as 1e4 will do."""
    exact = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not exact or isinstance(value, bool) or (number := int(cast(int, value))) < least:
        raise InputError(f"{name} is {value}; give a whole number, {least} or more")
    if most is not None and number > most:
        raise InputError(f"{name} is too large; the limit is {most:,}")
    return number


def seed_of(seed: int | None) -> int:
    """The seed that was given, or a fresh one that the result can report."""
    return secrets.randbits(32) if seed is None else whole("seed", seed)


def model_of(model: str) -> str:
    if model not in ("dc", "ac"):
        raise InputError(f"no model {model!r}; use dc or ac")
    return model


def range_of(limits: RatioRange) -> tuple[float, float]:
    if isinstance(limits, defaults.LeftOut):
        return defaults.RANGE
    try:
        low, high = map(_ratio, limits.split(":") if isinstance(limits, str) else limits)
    except (TypeError, ValueError):
        low = high = math.nan
    if math.isnan(low + high):
        raise InputError(f"cannot read the range {limits!r}; write it as LO:HI, such as 0.8:1.2")
    return low, high


def _ratio(end: float | str) -> float:
    if not isinstance(end, str):
        return float(end)
    text = end.strip().replace(",", ".")  # no ratio has thousands
    return float(f"{text.removesuffix('%').rstrip()}e-2" if text.endswith("%") else text)
