"""CGMES, UCTE and XIIDM, through the element tables of `pypowsybl`, on every island."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gridmtd.errors import InputError, listed, needing
from gridmtd.formats.grids.archives import Member
from gridmtd.formats.grids.assembly import Assembly, calling, quietly
from gridmtd.formats.grids.cgmes import ProfileSet, distinct
from gridmtd.formats.grids.cgmes_scenarios import one_scenario
from gridmtd.formats.grids.format_schema import cell
from gridmtd.formats.grids.powsybl_branches import PowsyblBranches
from gridmtd.formats.grids.powsybl_injections import PowsyblInjections
from gridmtd.formats.grids.powsybl_schema import report_powsybl_omissions
from gridmtd.formats.grids.powsybl_tables import DISCONNECTED, NetworkTables, finite_or
from gridmtd.formats.text import opened
from gridmtd.model.elements import ISOLATED
from gridmtd.model.grid import Grid

BASE_MVA = 100.0
# The ending by which PowSyBl knows each format. It takes none in mixed case.
_ENDINGS = {
    **{ending: ending for ending in (".xiidm", ".iidm", ".xml", ".jiidm", ".biidm", ".uct")},
    ".ucte": ".uct",
    ".json": ".jiidm",
    ".bin": ".biidm",
}


def read_file(path: Path) -> Grid:
    """Read a file that holds a whole network. PowSyBl unpacks Zstandard itself."""
    packing = ".zst" if path.suffix.lower() == ".zst" else ""
    bare = Path(path.stem) if packing else path
    if (ending := bare.suffix.lower()) not in _ENDINGS:
        raise InputError("only XIIDM and UCTE files are read from .zst; unpack it with zstd -d")
    pypowsybl, ending = import_powsybl(), _ENDINGS[ending]
    with opened(path, any_size=True), calling("powsybl"), TemporaryDirectory() as scratch:
        if not path.name.endswith(ending + packing):
            path = shutil.copyfile(path, Path(scratch, f"grid{ending}{packing}"))
        tables = NetworkTables(pypowsybl.network.load(str(path)), imported=ending == ".uct")
        return build_grid(tables, Assembly(bare.stem, BASE_MVA))


def read_zip(path: Path) -> Grid:
    """Read the file that is named as its archive is, by PowSyBl's own import of that format."""
    import_powsybl()
    with calling("powsybl"):
        return build_grid(NetworkTables(_loaded(path)), Assembly(path.stem, BASE_MVA))


def read_cgmes(
    name: str, members: Sequence[Member], choices: Sequence[str], whole: Path | None, scratch: Path
) -> Grid:
    """Read one scenario of a CGMES case. `whole` is a file that holds just `members`."""
    files, notices = one_scenario(distinct(members), choices)
    whole = whole if len(files) == len(members) else None
    pypowsybl = import_powsybl()
    with calling("powsybl"):
        profiles = ProfileSet(files)
        try:
            network = _loaded(whole or profiles.archive(scratch))
        except pypowsybl.PyPowsyblError:
            profiles.explain_failure()
            raise
        grid = Assembly(name, BASE_MVA)
        grid.notices += notices
        if network.get_voltage_levels().empty:
            profiles.explain_failure()
        for kind, names in profiles.dropped_equipment(_identifiers(network)).items():
            grid.not_modelled(kind, names)
        return build_grid(NetworkTables(network, imported=True), grid)


def import_powsybl() -> Any:
    with needing("powsybl", "reading CGMES, UCTE, XIIDM or DGS"), quietly():
        import pypowsybl
    return pypowsybl


def from_network(network: Any) -> Grid:
    """Buses are those of the bus view, numbered from 1. Branches go by their IDs."""
    per_unit, network.per_unit = network.per_unit, False
    try:
        with calling("powsybl"):
            return build_grid(NetworkTables(network), Assembly(network.id, BASE_MVA))
    finally:
        network.per_unit = per_unit


def _loaded(path: Path) -> Any:
    import pypowsybl

    try:
        return pypowsybl.network.load(str(path))
    except pypowsybl.PyPowsyblError:  # as it does when one authority issues several files
        as_one = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}
        return pypowsybl.network.load(str(path), as_one)


def _identifiers(network: Any) -> set[str]:
    """Every CGMES identifier that a network keeps, as an element or as part of one."""
    return {
        *network.get_identifiables().index,
        *network.get_aliases()["alias"],
        *network.get_elements_properties()["value"],
    }


def build_grid(tables: NetworkTables, grid: Assembly) -> Grid:
    _require_set_points(tables)
    _add_buses(tables, grid)
    branches = PowsyblBranches(tables, grid)
    branches.add()
    PowsyblInjections(tables, grid).add(branches.far_ends)
    report_powsybl_omissions(tables, grid)
    if moved := _taps_changed_in_solution(tables):
        grid.notices.append(
            f"The saved solution has other taps or steps at {listed(moved, 3)}. The set ones are "
            "used, as in PowSyBl's own flow, so its voltages are not reproduced there."
        )
    grid.notices.append(
        "Buses are numbered in the order of the bus view; a result's bus table has the IDs."
    )
    return grid.grid()


def _require_set_points(tables: NetworkTables) -> None:
    needed = {"loads": "p0", "boundary_lines": "p0", "generators": "target_p"}
    unset = [
        name
        for table, key in needed.items()
        for name, row in tables[table].items()
        if row[key] != row[key] and tables.bus(row) and not row.get("paired")
    ]
    if unset or not tables["buses"]:
        cause = f"no power is set for {listed(unset, 3)}" if unset else "nothing is connected"
        raise InputError(
            f"{cause}; give the case with its switch states and set-points (in CGMES, the SSH "
            "profile)"
        )


def _taps_changed_in_solution(tables: NetworkTables) -> list[str]:
    columns = {
        "phase_tap_changers": ("tap", "solved_tap_position"),
        "ratio_tap_changers": ("tap", "solved_tap_position"),
        "shunt_compensators": ("section_count", "solved_section_count"),
    }
    return [
        name
        for table, (given, solved) in columns.items()
        for name, row in tables[table].items()
        if tables.solved and cell(row, solved, row[given]) != row[given]
    ]


def _add_buses(tables: NetworkTables, grid: Assembly) -> None:
    for name, bus in tables["buses"].items():
        level, kv = tables["voltage_levels"][bus["voltage_level_id"]], tables.kv(bus)
        number = grid.bus(
            tables.number[name],
            name=name,
            base_kv=kv,
            vm_pu=bus["v_mag"] / kv if bus["v_mag"] > 0 else 1,
            va_deg=bus["v_angle"] if tables.number[name] in tables.solved else 0,
            vmax_pu=finite_or(level["high_voltage_limit"] / kv, 1.1),
            vmin_pu=finite_or(level["low_voltage_limit"] / kv, 0.9),
        )
        grid.load(number, complex(bus["fictitious_p0"], bus["fictitious_q0"]))
    grid.bus(DISCONNECTED, name="disconnected", kind=ISOLATED)
