"""PSS/E RAW 32 to 35 and RAWX, through the element tables of `powerio`."""

import io
import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

from gridmtd.errors import needing
from gridmtd.formats.grids.assembly import Assembly, Fields, through
from gridmtd.formats.grids.psse_text import checked_raw
from gridmtd.formats.text import read_text
from gridmtd.graph import DisjointSets
from gridmtd.model.elements import ISOLATED, PQ, PV, REFERENCE
from gridmtd.model.grid import Grid

_KINDS = {"PQ": PQ, "PV": PV, "REF": REFERENCE}
_HARMLESS = re.compile(
    r"\b(owner|zone|area|caseid|inter-?area|iatrans|multi-section|msline|no transformer names|"
    r"retained in extras|system-wide|solver)\b",
    re.IGNORECASE,
)
_TABLES = ("loads", "shunts", "generators", "branches")


def read_psse(path: Path) -> Grid:
    """Read a `.raw` or `.rawx` file. Branches are named from-to-circuit."""
    text = read_text(path)
    is_json = text.lstrip().startswith("{")
    text = text if is_json else checked_raw(text)
    with needing("psse", "reading a PSS/E file"):
        import powerio
    with through("powerio"):
        module = powerio.parse(io.StringIO(text), format="psse-rawx" if is_json else "psse")
        tables = json.loads(str(powerio.serialize(module).text))["value"]["data"]
        grid = Assembly(path.stem, tables["base_mva"])
        grid.notices += [
            f"Not modelled: {re.split(r'( is not modeled)?[:;] ', each.message)[0]}."
            for each in module.diagnostics
            if not _HARMLESS.search(each.message)
        ]
        tables["transformers_3w"] = [each.get("value", each) for each in tables["transformers_3w"]]
        _add_buses(grid, tables)
        _split_buses(grid, tables)
        _add_injections(grid, tables)
        _add_branches(grid, tables)
        for transformer in tables["transformers_3w"]:
            _add_star(grid, transformer)
    return grid.grid()


def _add_buses(grid: Assembly, tables: Fields) -> None:
    for bus in tables["buses"]:
        grid.bus(
            bus["id"],
            kind=_KINDS.get(bus["kind"], ISOLATED),
            vm_pu=bus["vm"],
            va_deg=bus["va"],
            base_kv=bus["base_kv"],
            vmax_pu=bus["vmax"],
            vmin_pu=bus["vmin"],
            area=bus["area"],
            zone=bus["zone"],
            name=(bus.get("name") or "").strip(),
        )


def _split_buses(grid: Assembly, tables: Fields) -> None:
    """Where a substation's open switches part a bus, give each further part its own number."""
    detail = tables.get("detailed_connectivity") or {}
    nodes = {
        n["component"]["local_id"]: i for i, n in enumerate(detail.get("connectivity_nodes", ()))
    }
    sets = DisjointSets(len(nodes))
    for switch in detail.get("switches", ()):
        ends = [
            nodes.get(switch[end]["component"]["local_id"]) for end in ("endpoint1", "endpoint2")
        ]
        if not switch["open"] and ends[0] is not None and ends[1] is not None:
            sets.join(ends[0], ends[1])
    elements = {each["uid"]: each for table in _TABLES for each in tables[table]}
    stars = {each["uid"]: each for each in tables["transformers_3w"]}
    attached: list[tuple[Fields, str, int]] = []
    for terminal in detail.get("terminals", ()):
        uid, side = terminal["equipment"]["local_id"], terminal["terminal"] - 1
        element = stars[uid]["windings"][side] if uid in stars else elements.get(uid)
        if element and terminal.get("node"):
            key = "bus" if "bus" in element else ("from", "to")[side]
            element.setdefault("file_ends", (element.get("from"), element.get("to")))
            attached.append((element, key, sets.find(nodes[terminal["node"]["local_id"]])))
    numbers: dict[tuple[int, int], int] = {}
    kept = set()
    for (bus, part), _ in Counter((e[key], part) for e, key, part in attached).most_common():
        columns = {k: v for k, v in grid.buses[bus].items() if k not in ("id", "name")}
        name = f"a part of bus {bus} behind open switches"
        numbers[bus, part] = grid.added_bus(name, **columns) if bus in kept else bus
        kept.add(bus)
    for element, key, part in attached:
        element[key] = numbers[element[key], part]


def _add_injections(grid: Assembly, tables: Fields) -> None:
    for load in tables["loads"]:
        grid.load(load["bus"], complex(load["p"], load["q"]) * load["in_service"])
    for shunt in tables["shunts"]:
        grid.shunt(shunt["bus"], complex(shunt["g"], shunt["b"]) * shunt["in_service"])
    for unit in tables["generators"]:
        grid.generator(
            bus=unit["bus"],
            p_mw=unit["pg"],
            q_mvar=unit["qg"],
            qmax_mvar=unit["qmax"],
            qmin_mvar=unit["qmin"],
            vm_pu=unit["vg"],
            base_mva=unit["mbase"],
            in_service=unit["in_service"],
            pmax_mw=unit["pmax"],
            pmin_mw=unit["pmin"],
        )
    for link in tables["hvdc"]:
        grid.dc_line(
            from_bus=link["from"],
            to_bus=link["to"],
            from_mw=link["pf"],
            to_mw=link["pt"],
            from_mvar=link["qf"],
            to_mvar=link["qt"],
            in_service=link["in_service"],
        )
    for table in ("static_var_compensators", "storage"):
        grid.not_modelled(table.replace("_", " "), (each["uid"] for each in tables[table]))


def _name(ends: Any, circuit: str) -> str:
    return "-".join([*map(str, ends), circuit.strip()])


def _add_branches(grid: Assembly, tables: Fields) -> None:
    for branch in tables["branches"]:
        ends = branch["from"], branch["to"]
        shunt = branch.get("charging") or dict.fromkeys(("b_fr", "b_to"), branch["b"] / 2)
        grid.branch(
            complex(shunt.get("g_fr", 0), shunt["b_fr"]),
            complex(shunt.get("g_to", 0), shunt["b_to"]),
            from_bus=ends[0],
            to_bus=ends[1],
            r_pu=branch["r"],
            x_pu=branch["x"],
            rating_mva=branch["rate_a"],
            rating_b_mva=branch["rate_b"],
            rating_c_mva=branch["rate_c"],
            tap=branch["tap"],
            shift_deg=branch["shift"],
            in_service=branch["in_service"],
            name=_name(branch.get("file_ends", ends), branch["extras"].get("id", "1")),
            # Before version 34, these first letters mark a breaker or a switch.
            movable=not branch["extras"].get("id", "").startswith(("@", "*")),
        )
    for switch in tables["switches"]:
        ends = switch["from"], switch["to"]
        grid.branch(
            from_bus=ends[0],
            to_bus=ends[1],
            x_pu=0,
            in_service=switch["closed"],
            movable=False,
            name=_name(ends, switch["extras"].get("psse_ckt", "1")),
        )


def _add_star(grid: Assembly, transformer: Fields) -> None:
    windings, extras = transformer["windings"], transformer["extras"]
    name = _name((winding["bus"] for winding in windings), extras.get("id", "1"))
    live = [on and transformer["in_service"] for on in extras.get("winding_in_service", [True] * 3)]
    supplied = any(
        on and grid.buses[w["bus"]]["kind"] != ISOLATED
        for w, on in zip(windings, live, strict=True)
    )
    star = grid.added_bus(
        f"the star point of {name}",
        kind=PQ if supplied else ISOLATED,
        vm_pu=transformer["star_vm"],
        va_deg=transformer["star_va"],
    )
    grid.shunt(star, complex(transformer["mag_g"], transformer["mag_b"]) * grid.base_mva)
    pairs = [complex(z["r"], z["x"]) for z in transformer["z"]]  # windings 1-2, 2-3 and 3-1
    for index, winding in enumerate(windings):
        leg = (pairs[index] + pairs[index - 1] - pairs[index - 2]) / 2
        grid.branch(
            from_bus=winding["bus"],
            to_bus=star,
            r_pu=leg.real,
            x_pu=round(leg.imag, 14),
            tap=winding["tap"],
            shift_deg=winding["shift"],
            rating_mva=winding["rate_a"],
            in_service=live[index],
            movable=False,
            name=f"{name} winding {index + 1}",
        )
