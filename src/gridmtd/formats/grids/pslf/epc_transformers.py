"""PSLF's transformers. The letters p, s and t stand for the primary, secondary and tertiary."""

from gridmtd.formats.grids.numbered import RATINGS, NumberedAssembly
from gridmtd.formats.grids.pslf.epc_records import EpcRecord
from gridmtd.formats.grids.windings import Winding, add_star, add_two_winding

_BUSES = {"p": "bus", "s": "to_bus", "t": "tertiary_bus"}
_FIXED, _SHIFTING = 1, 4  # values of the type's last digit
_WINDING_OFF: dict[float, str] = {2: "s", 3: "t", 4: "p"}  # by status


def add_transformer(grid: NumberedAssembly, record: EpcRecord) -> None:
    """Add one branch, or the three legs of a star. A tertiary bus of 0 or -1 is none.

    From the transformer's MVA base to the system's, z = z_own·S_base/S_own and
    y = y_own·S_own/S_base.
    """
    sides = "pst" if record.integer("tertiary_bus") > 0 else "ps"
    windings = [_winding(grid, record, side) for side in sides]
    one, other = windings[:2]
    own_base = record.number("ps_base") or grid.base_mva
    pairs = [
        complex(record.number(f"{pair}_r"), record.required(f"{pair}_x"))
        * grid.base_mva
        / (record.number(f"{pair}_base") or own_base)
        for pair in (("ps", "ts", "pt") if "t" in sides else ("ps",))
    ]
    for part in "gb":
        one.columns[f"from_{part}_pu"] = record.number(part) * own_base / grid.base_mva
    if "t" in sides:
        name = "-".join([*(str(each.bus) for each in windings), one.columns["circuit"]])
        add_star(grid, name, windings, pairs)
    else:
        identity = grid.branch_identity(one.bus, other.bus, record.text("circuit"))
        name, circuit = identity["name"], identity["circuit"]
        add_two_winding(
            grid, one, other, pairs[0], name=name, circuit=circuit, in_service=record.on
        )
    if record.on:
        _report(grid, record, name)


def _winding(grid: NumberedAssembly, record: EpcRecord, side: str) -> Winding:
    """A winding of ratio tap·kV_nominal/kV_bus. The primary's tap is fixed + moving − 1."""
    bus, tap = record.integer(_BUSES[side]), record.number(f"{side}_fixed") or 1
    if side == "p":
        tap += (record.number("p_tap") or 1) - 1
    base_kv, nominal_kv = grid.buses[bus]["base_kv"], record.number(f"{side}_kv")
    ratio = tap * nominal_kv / base_kv if base_kv and nominal_kv else tap
    if ratio <= 0:
        raise record.error("a winding's ratio is not positive; correct its tap or its voltage")
    ratings = {key: record.number(f"{side}_rate{at}") for at, key in enumerate(RATINGS, start=1)}
    return Winding(
        bus,
        ratio,
        record.number(f"{side}_angle"),
        record.on and _WINDING_OFF.get(record.number("status")) != side,
        ratings | {"circuit": record.text("circuit") or "1"},
    )


def _report(grid: NumberedAssembly, record: EpcRecord, name: str) -> None:
    if (control := record.number("type") % 10) > _FIXED:
        grid.report_control(name, flow=control == _SHIFTING)
    if record.number("table"):
        grid.not_modelled("impedance correction table of", [name])
    if record.number("ohms") == 1:
        grid.not_modelled("impedance in ohms of", [name])
