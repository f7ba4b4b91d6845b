"""Tables that add to a case: costs and limits, load by period, and where buses are."""

from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.branch_columns import identifying, passed_over, refuse_slips, row_branch
from gridmtd.formats.tables.reader import Row, column_key, is_remark, open_columns, open_table
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.elements import PolynomialCost
from gridmtd.model.grid import Grid
from gridmtd.model.meters import meter_slot
from gridmtd.model.period import Period

_COST_TERMS = ("cost_per_mw2h", "cost_per_mwh", "cost_per_h")
_VALUES = {
    "generator": (*_COST_TERMS, "pmin_mw", "pmax_mw"),
    "branch": ("rating_mw",),
}


def with_costs(grid: Grid, source: TableSource) -> Grid:
    """The grid with the costs, generator limits and ratings that a table gives or overrides."""
    units = grid.generators
    costs = list(units.cost or [None] * len(units))
    limits = {"pmin_mw": units.pmin_mw.copy(), "pmax_mw": units.pmax_mw.copy()}
    ratings = grid.branches.rating_mva.copy()
    seen: dict[tuple[str, int], int] = {}
    known = ["generator", "bus", "branch", *_VALUES["generator"], *_VALUES["branch"]]
    known += ["from_bus", "to_bus"]
    with open_columns(source, [], known, any_other=True) as table:
        refuse_slips(table, known)
        if not table.columns.keys() & {*_VALUES["generator"], *_VALUES["branch"]}:
            wanted = ", ".join([*_VALUES["generator"], *_VALUES["branch"]])
            raise table.error(table.header_row, None, f"no column gives a value; use {wanted}")
        table.columns |= identifying(table.headings)
        notices, blank, kept = passed_over(table, known), list[int](), list[int]()
        for row in table:
            kind, index = _element(grid, row)
            if seen.setdefault((kind, index), row.number) != row.number:
                problem = f"{kind} {index + 1} is also in row {seen[kind, index]}; keep one"
                raise table.error(row.number, None, problem)
            if (rating := row.optional("rating_mw")) is not None:
                if rating < 0:
                    raise table.error(row.number, table.columns["rating_mw"], "it is negative")
                ratings[index] = rating
            terms = [row.optional(column) for column in _COST_TERMS]
            if any(term is not None for term in terms):
                blank += [index + 1] * (terms[1] is None)
                costs[index] = PolynomialCost(tuple(term or 0.0 for term in terms))
            elif kind == "generator" and "cost_per_mwh" in table.columns:
                kept.append(index + 1)
            for column, values in limits.items():
                if (value := row.optional(column)) is not None:
                    values[index] = value
            if kind == "generator" and limits["pmin_mw"][index] > limits["pmax_mw"][index]:
                raise table.error(row.number, None, "pmin_mw is above pmax_mw; correct one")
    generators = replace(
        units, cost=tuple(costs), pmin_mw=limits["pmin_mw"], pmax_mw=limits["pmax_mw"]
    )
    if kept:
        notices.append(
            f"Generator {listed(kept)} has empty costs, and keeps any that the case has."
        )
    if blank:
        notices.append(f"Generator {listed(blank)} has an empty cost_per_mwh, which counts as 0.")
    branches = replace(grid.branches, rating_mva=ratings)
    return replace(grid, generators=generators, branches=branches).noting(*notices)


def _element(grid: Grid, row: Row) -> tuple[str, int]:
    """Which generator or branch a row is about, as a 0-based row of its table."""
    about_branch = any(row.cell(key) != "" for key in ("branch", "from_bus", "rating_mw"))
    kind = "branch" if about_branch else "generator"
    others = _VALUES["branch"] if kind == "generator" else ("generator", *_VALUES["generator"])
    for column in others:
        if row.cell(column) != "":
            problem = "give each generator and each branch a row of its own"
            raise row.table.error(row.number, row.table.columns[column], problem)
    if kind == "branch":
        return kind, row_branch(grid, row) - 1
    units = grid.generators
    number, bus = (row.whole(key) if row.cell(key) != "" else None for key in ("generator", "bus"))
    fits = np.full(len(units), number is not None or bus is not None)
    fits &= units.in_service if number is None else np.arange(1, len(units) + 1) == number
    if bus is not None:
        fits &= units.bus == bus
    if fits.sum() != 1:
        raise row.table.error(
            row.number,
            None,
            f"{fits.sum()} generators fit this row; give generator (1 to {len(units)}), a bus "
            "with one generator in service, or branch",
        )
    return kind, int(fits.argmax())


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
            key = column_key(heading)
            with Row(table, table.header_row, []).blaming(index):
                if key and table.columns[key] != index:
                    raise InputError("this column is there twice; keep one")
                if key.startswith("bus_"):
                    nodes[index] = meter_slot(grid, heading)
                elif not (key in ("period", "time", "scale", "load_mw") or is_remark(key)):
                    raise InputError("unknown column; use period, and scale, load_mw or bus:N")
        overall = [key for key in ("scale", "load_mw") if key in table.columns]
        if len(overall) > 1 or (overall == ["load_mw"] and base.sum() <= 0):
            raise table.error(table.header_row, None, "give scale alone for this case")
        for row in table:
            scale = row.required(overall[0]) if overall else 1.0
            if scale < 0:
                raise table.error(row.number, table.columns[overall[0]], "it is negative")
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
            with row.blaming("bus"):
                if seen.setdefault(bus, row.number) != row.number:
                    raise InputError(f"bus {bus} is also in row {seen[bus]}; keep one")
                if bus not in dead:
                    position[grid.bus_index(bus)] = point
    return position
