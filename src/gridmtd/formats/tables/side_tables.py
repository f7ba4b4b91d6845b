"""Tables that add to a case: costs and limits, load by period, and where buses are."""

from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import listed
from gridmtd.formats.tables.branch_columns import (
    branch_id_columns,
    check_headings,
    row_branch,
    unused_column_notices,
)
from gridmtd.formats.tables.reader import Row, column_key, is_remark, open_columns, open_table
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.elements import PolynomialCost
from gridmtd.model.grid import Grid
from gridmtd.model.meters import meter_slot
from gridmtd.model.period import Period

_COST_TERMS = ("cost_per_mw2h", "cost_per_mwh", "cost_per_h")
_GENERATOR_VALUES = (*_COST_TERMS, "pmin_mw", "pmax_mw")
_VALUES = (*_GENERATOR_VALUES, "rating_mw")


def with_costs(grid: Grid, source: TableSource) -> Grid:
    """The grid with the costs, generator limits and ratings that a table gives or overrides."""
    units = grid.generators
    costs = list(units.cost or [None] * len(units))
    limits = {"pmin_mw": units.pmin_mw.copy(), "pmax_mw": units.pmax_mw.copy()}
    ratings = grid.branches.rating_mva.copy()
    seen: dict[tuple[str, int], int] = {}
    known = ["generator", "bus", "branch", *_VALUES, "from_bus", "to_bus"]
    with open_columns(source, [], known, any_other=True) as table:
        check_headings(table, known)
        if not table.columns.keys() & _VALUES:
            raise table.header.error(None, f"no column gives a value; use {', '.join(_VALUES)}")
        table.columns |= branch_id_columns(table.headings)
        notices = unused_column_notices(table, known)
        without_linear_term, without_costs = list[int](), list[int]()
        for row in table:
            kind, index = _element(grid, row)
            row.refuse_duplicate(None, f"{kind} {index + 1}", (kind, index), seen)
            if (rating := row.optional("rating_mw")) is not None:
                if rating < 0:
                    raise row.error("rating_mw", "it is negative")
                ratings[index] = rating
            terms = [row.optional(column) for column in _COST_TERMS]
            if any(term is not None for term in terms):
                without_linear_term += [index + 1] * (terms[1] is None)
                costs[index] = PolynomialCost(tuple(term or 0.0 for term in terms))
            elif kind == "generator" and "cost_per_mwh" in table.columns:
                without_costs.append(index + 1)
            for column, values in limits.items():
                if (value := row.optional(column)) is not None:
                    values[index] = value
            if kind == "generator" and limits["pmin_mw"][index] > limits["pmax_mw"][index]:
                raise row.error(None, "pmin_mw is above pmax_mw; correct one")
    generators = replace(
        units, cost=tuple(costs), pmin_mw=limits["pmin_mw"], pmax_mw=limits["pmax_mw"]
    )
    if without_costs:
        notices.append(
            f"Generator {listed(without_costs)} has empty costs, and keeps any that the case has."
        )
    if without_linear_term:
        notices.append(
            f"Generator {listed(without_linear_term)} has an empty cost_per_mwh, which counts as 0."
        )
    branches = replace(grid.branches, rating_mva=ratings)
    return replace(grid, generators=generators, branches=branches).noting(*notices)


def _element(grid: Grid, row: Row) -> tuple[str, int]:
    """Which generator or branch a row is about, as a 0-based row of its table."""
    if any(row.cell(key) != "" for key in ("branch", "from_bus", "rating_mw")):
        for column in ("generator", *_GENERATOR_VALUES):
            if row.cell(column) != "":
                raise row.error(column, "give each generator and each branch a row of its own")
        return "branch", row_branch(grid, row) - 1
    units = grid.generators
    number, bus = (row.whole(key) if row.cell(key) != "" else None for key in ("generator", "bus"))
    fits = np.full(len(units), number is not None or bus is not None)
    fits &= units.in_service if number is None else np.arange(1, len(units) + 1) == number
    if bus is not None:
        fits &= units.bus == bus
    if fits.sum() != 1:
        raise row.error(
            None,
            f"{fits.sum()} generators fit this row; give generator (1 to {len(units)}), a bus "
            "with one generator in service, or branch",
        )
    return "generator", int(fits.argmax())


def read_periods(grid: Grid, source: TableSource) -> list[Period]:
    """Load by period: a `scale` or a total `load_mw`, then any `bus:N` columns in MW."""

    def score(cells: list[str | float]) -> int:
        keys = list(map(column_key, cells))
        values = sum(key in ("scale", "load_mw") or key.startswith("bus_") for key in keys)
        return values and values + ("period" in keys or "time" in keys)

    base = grid.network.load_mw
    periods: list[Period] = []
    with open_table(source, score, "a column scale, load_mw or bus:N") as table:
        nodes: dict[int, int] = {}
        for index, heading in enumerate(table.headings):
            if key := column_key(heading):
                table.refuse_duplicate_column(index)
            if key.startswith("bus_"):
                with table.header.blaming(index):
                    nodes[index] = meter_slot(grid, heading)
            elif not (key in ("period", "time", "scale", "load_mw") or is_remark(key)):
                problem = "unknown column; use period, and scale, load_mw or bus:N"
                raise table.header.error(index, problem)
        overall = [key for key in ("scale", "load_mw") if key in table.columns]
        if len(overall) > 1 or (overall == ["load_mw"] and base.sum() <= 0):
            raise table.header.error(None, "give scale alone for this case")
        for row in table:
            scale = row.required(overall[0]) if overall else 1.0
            if scale < 0:
                raise row.error(overall[0], "it is negative")
            load = base * (scale / base.sum() if overall == ["load_mw"] else scale)
            for index, node in nodes.items():
                if (value := row.optional(index)) is not None:
                    load[node] = value
            label = row.text("period") or row.text("time") or str(len(periods) + 1)
            periods.append(Period(label, load))
    return periods


def read_coordinates(grid: Grid, source: TableSource) -> Floats:
    """x and y for each node, from `bus,x,y`; NaN where the table has none."""
    position = np.full((grid.network.nodes, 2), np.nan)
    seen: dict[int, int] = {}
    dead = set(grid.buses.id[grid.network.node_of_row < 0].tolist())
    with open_columns(source, ["bus", "x", "y"], any_other=True) as table:
        for row in table:
            bus, point = row.whole("bus"), (row.required("x"), row.required("y"))
            row.refuse_duplicate("bus", f"bus {bus}", bus, seen)
            if bus not in dead:
                with row.blaming("bus"):
                    position[grid.bus_index(bus)] = point
    return position
