"""PyPSA networks, from their component tables, at the first snapshot."""

import math
from pathlib import Path
from typing import Any

from gridmtd.errors import needing
from gridmtd.formats.grids.assembly import Assembly, through
from gridmtd.formats.text import opened
from gridmtd.model.elements import ISOLATED, PQ, PV, REFERENCE, PolynomialCost
from gridmtd.model.grid import Grid

_BASE_MVA = 100.0  # PyPSA's own per unit values are on 1 MVA
_KINDS = {"PV": PV, "Slack": REFERENCE}


def read(path: Path) -> Grid:
    """Read a network that `export_to_netcdf` saved."""
    with needing("pypsa", "reading a PyPSA network"):
        import pypsa
    no_update_check = pypsa.option_context("general.allow_network_requests", False)
    with opened(path, any_size=True), through("pypsa"), no_update_check:
        network = pypsa.Network(path.resolve())
    return from_network(network, path.stem)


def from_network(network: Any, name: str | None = None) -> Grid:
    """Buses keep their names where all are numbers; else they count from 1. Branches go by name."""
    with through("pypsa"):
        return _PypsaReader(network, name or network.name or "network").grid()


class _PypsaReader:
    def __init__(self, network: Any, name: str) -> None:
        import pypsa

        self._network, self._grid = network, Assembly(name, _BASE_MVA)
        # Standard types and per unit values are worked out on a copy of the passive part.
        self._passive = passive = pypsa.Network()
        for table in (
            "buses",
            "line_types",
            "transformer_types",
            "lines",
            "transformers",
            "shunt_impedances",
        ):
            setattr(passive, table, getattr(network, table).copy())
        passive.calculate_dependent_values()
        self._number: dict[str, int] = {}

    def _rows(self, table: str) -> list[tuple[str, dict[str, Any]]]:
        """The static rows, with any time series at the first snapshot laid over them."""
        passive = table in ("lines", "transformers", "shunt_impedances")
        rows = getattr(self._passive if passive else self._network, table).to_dict("index")
        for column, series in getattr(self._network, f"{table}_t").items():
            for name, value in series.iloc[0].dropna().items() if len(series) else ():
                rows[name][column] = value
        return list(rows.items())

    def grid(self) -> Grid:
        grid, network = self._grid, self._network
        self._buses()
        self._branches()
        self._generators()
        for table, sign in (("loads", 1), ("storage_units", -1), ("stores", -1)):
            for _, row in self._rows(table):
                grid.load(self._number[row["bus"]], sign * abs(row["sign"]) * _output(row))
        for _, row in self._rows("shunt_impedances"):
            mva = complex(row["g_pu"], row["b_pu"]) * row.get("active", True)
            grid.shunt(self._number[row["bus"]], mva)
        self._links()
        if len(network.snapshots) > 1:
            grid.notices.append(f"Only the first snapshot, {network.snapshots[0]}, is read.")
        grid.not_modelled(
            "the dispatch of storage", [*network.storage_units.index, *network.stores.index]
        )
        grid.not_modelled("global constraint", network.global_constraints.index)
        grid.not_modelled("process", getattr(getattr(network, "processes", None), "index", ()))
        return grid.grid()

    def _buses(self) -> None:
        rows = self._rows("buses")
        numeric = all(name.isdecimal() and str(int(name)) == name for name, _ in rows)
        wired = {
            row[end]
            for t in ("lines", "transformers")
            for _, row in self._rows(t)
            for end in ("bus0", "bus1")
        }
        other = [
            name
            for name, bus in rows
            if bus["carrier"] == "DC" or (bus["carrier"] != "AC" and name not in wired)
        ]
        left_out = set(other)
        for place, (name, bus) in enumerate(rows, start=1):
            self._number[name] = self._grid.bus(
                int(name) if numeric else place,
                name=name,
                kind=ISOLATED if name in left_out else PQ,
                base_kv=bus["v_nom"],
                vm_pu=bus["v_mag_pu_set"],
                vmax_pu=bus["v_mag_pu_max"],
                vmin_pu=bus["v_mag_pu_min"],
            )
        self._grid.not_modelled("what is not AC, at bus", other)
        if not numeric:
            self._grid.notices.append(
                "Buses are numbered in the order of the network; the results' bus tables name them."
            )

    def _branches(self) -> None:
        for table in ("lines", "transformers"):
            for name, row in self._rows(table):
                tap = row.get("tap_ratio", 1) or 1
                turned = tap**2 if row.get("tap_side") == 1 else 1  # our tap is at the from end
                charging = 0.5j * row["b_pu"] / _BASE_MVA / turned
                size = row["s_nom_opt"] if row["s_nom_extendable"] else row["s_nom"]
                clash = table == "transformers" and name in self._network.lines.index
                self._grid.branch(
                    charging,
                    charging,
                    from_bus=self._number[row["bus0"]],
                    to_bus=self._number[row["bus1"]],
                    r_pu=row["r_pu"] * _BASE_MVA * turned,
                    x_pu=row["x_pu"] * _BASE_MVA * turned,
                    tap=tap / turned,
                    shift_deg=row.get("phase_shift", 0),
                    rating_mva=size * row["s_max_pu"],
                    in_service=row.get("active", True),
                    name=f"transformer {name}" if clash else name,
                )

    def _generators(self) -> None:
        rows = self._rows("generators")
        priced = any(row["marginal_cost"] or row["marginal_cost_quadratic"] for _, row in rows)
        for place, (name, row) in enumerate(rows):
            bus, live = self._grid.buses[self._number[row["bus"]]], row.get("active", True)
            leads = place == 0 and all(other["control"] != "Slack" for _, other in rows)
            if live and bus["kind"] != ISOLATED:
                bus["kind"] = max(
                    bus["kind"], REFERENCE if leads else _KINDS.get(row["control"], PQ)
                )
            size = (
                (row["p_nom_opt"] or row["p_nom_max"]) if row["p_nom_extendable"] else row["p_nom"]
            )
            output = row["sign"] * _output(row)
            cost = PolynomialCost((row["marginal_cost_quadratic"], row["marginal_cost"], 0))
            self._grid.generator(
                bus=bus["id"],
                p_mw=output.real,
                q_mvar=output.imag,
                vm_pu=bus["vm_pu"],
                in_service=live,
                pmax_mw=row["p_max_pu"] and size * row["p_max_pu"],
                pmin_mw=row["p_min_pu"] and size * row["p_min_pu"],
                cost=cost if priced else None,
                name=name,
            )

    def _links(self) -> None:
        for _, row in self._rows("links"):
            sent = _output(row | {"p": row.get("p0", 0)}).real
            ports = [(row["bus0"], -sent), (row["bus1"], sent * row["efficiency"])]
            ports += [
                (row[f"bus{n}"], sent * row[f"efficiency{n}"])
                for n in range(2, 10)
                if row.get(f"bus{n}")
            ]
            ends = [self._number[bus] for bus, _ in ports[:2]]
            if all(self._grid.buses[end]["kind"] != ISOLATED for end in ends):
                self._grid.dc_line(
                    from_bus=ends[0], to_bus=ends[1], from_mw=sent, to_mw=ports[1][1]
                )
                del ports[:2]
            for bus, mw in ports:
                self._grid.load(self._number[bus], -mw)


def _output(row: dict[str, Any]) -> complex:
    """The set-point or, where there is none, the last solution's value."""
    active = next((row[key] for key in ("p_set", "p") if not math.isnan(row.get(key, math.nan))), 0)
    return complex(active, row.get("q_set", 0)) if row.get("active", True) else 0j
