"""Reading MATPOWER's case format: `.m` and `.mat` files, and PYPOWER's dictionaries."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError
from gridmtd.formats.grids.matlab.evaluator import run
from gridmtd.formats.grids.matlab.scanner import MatlabError
from gridmtd.formats.text import opened, read_text
from gridmtd.model.elements import (
    Branches,
    Buses,
    DcLines,
    Generators,
    PiecewiseCost,
    PolynomialCost,
)
from gridmtd.model.grid import Grid

# Our name for each of the format's columns, in its order.
BUS_COLUMNS = (
    "id kind load_mw load_mvar shunt_mw shunt_mvar area vm_pu va_deg base_kv zone vmax_pu vmin_pu"
)
GEN_COLUMNS = "bus p_mw q_mvar qmax_mvar qmin_mvar vm_pu base_mva in_service pmax_mw pmin_mw"
BRANCH_COLUMNS = (
    "from_bus to_bus r_pu x_pu charging_pu rating_mva rating_b_mva rating_c_mva tap shift_deg "
    "in_service angmin_deg angmax_deg"
)
DCLINE_COLUMNS = "from_bus to_bus in_service from_mw to_mw from_mvar to_mvar"

# Fields that other tools add, and that would change the flows or the dispatch.
_NOT_MODELLED = (
    "A N if reserves softlims dcbus busdc dcconv convdc dcbranch branchdc storage switch bus3p"
)


def read_m(path: Path) -> Grid:
    """Read a `.m` file."""
    return parse_m(read_text(path), path.stem)


def parse_m(text: str, name: str) -> Grid:
    """Evaluate the text of a `.m` file."""
    try:
        case = run(text)
    except MatlabError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"line {line}: {error}", "line", [line]) from None
    return from_case(case, name)


def read_mat(path: Path) -> Grid:
    """Read a `.mat` file that holds one case, as a struct or as separate variables."""
    from scipy.io import loadmat

    with opened(path) as stream:
        if stream.read(10) == b"MATLAB 7.3":
            raise InputError(
                "MAT-files of version 7.3 cannot be read; "
                "save it again with save('case.mat', 'mpc', '-v7')"
            )
        try:
            content = loadmat(path, simplify_cells=True)
        except Exception as error:  # a damaged file fails in many ways
            raise InputError(f"not a readable MAT-file ({error}); save it again with -v7") from None
    cases = [v for v in (content, *content.values()) if isinstance(v, dict) and "bus" in v]
    if len(cases) != 1:
        raise InputError(
            f"the file holds {len(cases)} cases; save one struct with bus, gen, branch"
        )
    return from_case(cases[0], path.stem)


def from_case(case: Mapping[str, Any], name: str) -> Grid:
    """Build a grid from the fields of a case: baseMVA, bus, gen, branch, and others if present."""
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]:
        raise InputError(
            f"the case has no {' or '.join(missing)}; is it cut short, or not a MATPOWER case?"
        )
    base = _table(case, "baseMVA", 1)
    if base.size != 1:
        raise InputError("baseMVA must be one number")
    bus, gen = _columns(case, "bus", BUS_COLUMNS, 13), _columns(case, "gen", GEN_COLUMNS, 10)
    branch = _columns(case, "branch", BRANCH_COLUMNS, 11)
    if str(case.get("version")) == "1":  # which keeps flows where version 2 has angle limits
        branch = {key: column for key, column in branch.items() if not key.startswith("ang")}
    fields = {str(key).split(".")[0] for key in case}
    unused = [field for field in _NOT_MODELLED.split() if field in fields]
    notices = [f"The case's {', '.join(unused)} data is not modelled."] if unused else []
    if "branch_joins" in case:  # our own export gives closed switches a token reactance
        joins = _flags(case, "branch_joins", len(branch["x_pu"]))
        branch["x_pu"] = np.where(joins, 0, branch["x_pu"])
    if "branch_movable" in case:
        branch["movable"] = _flags(case, "branch_movable", len(branch["x_pu"]))
    return Grid(
        name,
        float(base.item()),
        Buses(**bus, name=_names(case, "bus_name", len(bus["id"]))),
        Branches(**branch, name=_names(case, "branch_name", len(branch["x_pu"]))),
        Generators(**gen, cost=_costs(_table(case, "gencost", 4), len(gen["bus"]))),
        _dc_lines(case),
        tuple(notices),
    )


def _dc_lines(case: Mapping[str, Any]) -> DcLines:
    """What arrives is what is sent less the losses, LOSS0 + LOSS1·PF, where those are given."""
    lines, table = DcLines(**_columns(case, "dcline", DCLINE_COLUMNS, 7)), _table(case, "dcline", 7)
    if table.shape[1] < 17:
        return lines
    return replace(lines, to_mw=lines.from_mw * (1 - table[:, 16]) - table[:, 15])


def _table(case: Mapping[str, Any], key: str, least_columns: int) -> Floats:
    try:
        table = np.atleast_2d(np.asarray(case.get(key, ()), dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a rectangular table of numbers") from None
    if not table.size:
        return np.zeros((0, least_columns))
    if table.ndim != 2 or table.shape[1] < least_columns:
        raise InputError(f"{key} has {table.shape[-1]} columns, and needs {least_columns} or more")
    return table


def _flags(case: Mapping[str, Any], key: str, count: int) -> Flags:
    if len(values := _table(case, key, 1).ravel()) != count:
        raise InputError(f"{key} has {len(values)} entries for {count} branches; correct it")
    return values > 0


def _columns(case: Mapping[str, Any], key: str, names: str, least: int) -> dict[str, Any]:
    return dict(zip(names.split(), _table(case, key, least).T, strict=False))


def _names(case: Mapping[str, Any], key: str, count: int) -> tuple[str, ...]:
    """A list of names. One that edits have left out of step with its table names nothing."""
    names = case.get(key, ())
    usable = np.iterable(names) and not isinstance(names, str) and len(list(names)) == count
    return tuple(map(str, names)) if usable and all(isinstance(n, str) for n in names) else ()


def _costs(table: Floats, generators: int) -> tuple[PolynomialCost | PiecewiseCost, ...]:
    if len(table) not in (0, generators, 2 * generators):
        raise InputError(f"gencost has {len(table)} rows for {generators} generators")
    costs: list[PolynomialCost | PiecewiseCost] = []
    for number, (model, _, _, count, *data) in enumerate(table[:generators].tolist(), start=1):
        needed = count * (2 if model == 1 else 1)
        try:
            if model not in (1, 2) or not count.is_integer() or not 0 <= needed <= len(data):
                raise InputError("MODEL must be 1 or 2, and NCOST must fit the row")
            data = data[: int(needed)]
            if model == 1:
                costs.append(PiecewiseCost(tuple(zip(data[::2], data[1::2], strict=True))))
            else:
                costs.append(PolynomialCost(tuple(data)))
        except InputError as error:
            raise InputError(f"gencost row {number}: {error}", "generator", [number]) from None
    return tuple(costs)
