"""A PowSyBl network's tables, and its own power flow, without changing the network."""

import copy
import math
from collections.abc import Iterable
from typing import Any

from gridmtd.formats.grids.assembly import Fields
from gridmtd.formats.grids.format_schema import Rows, rows_of

DISCONNECTED = 0  # the dead bus that stands at a disconnected terminal


class NetworkTables:
    """A network's element tables by name, and our number for each bus of its bus view.

    PowSyBl imports a CGMES case's areas, and UCTE's tie lines, in an order that changes from run to
    run. With `imported`, those are sorted by ID, so that rows stay put and saved plans open.
    """

    def __init__(self, network: Any, imported: bool = False) -> None:
        self.network = network
        self._tables: dict[str, Rows] = {}
        self._sort_ties = imported and network.source_format == "UCTE"
        areas = sorted(network.get_sub_networks().index) if imported else []
        self._area = {
            level: place
            for place, area in enumerate(areas)
            for level in network.get_sub_network(area).get_voltage_levels().index
        }
        buses = self["buses"]
        self.number = {name: at for at, name in enumerate(buses, start=1)}
        partial = {b["synchronous_component"] for b in buses.values() if math.isnan(b["v_angle"])}
        self.solved = {  # the buses of the islands that have a whole solution
            self.number[name]
            for name, bus in buses.items()
            if bus["synchronous_component"] not in partial
        }

    def __getitem__(self, table: str) -> Rows:
        if table not in self._tables:
            frame = getattr(self.network, f"get_{table}")(all_attributes=True)
            if table.endswith("tap_changers"):  # a star has one on each leg, under the same ID
                frame = frame.set_axis((frame.index + " " + frame["side"]).str.strip())
            rows = rows_of(frame)
            if table == "tie_lines" and (self._sort_ties or self._area):
                rows = dict(sorted(rows.items()))
            elif self._area:
                rows = dict(sorted(rows.items(), key=lambda item: self._area_of(item[1])))
            self._tables[table] = rows
        return self._tables[table]

    def _area_of(self, row: Fields) -> int:
        return self._area.get(row.get("voltage_level_id", row.get("voltage_level1_id")), 0)

    def extension(self, name: str) -> Rows:
        return rows_of(self.network.get_extensions(name))

    def kv(self, row: Fields, side: object = "") -> float:
        return float(self["voltage_levels"][row[f"voltage_level{side}_id"]]["nominal_v"])

    def bus(self, row: Fields, side: object = "") -> int:
        return self.number.get(row[f"bus{side}_id"], DISCONNECTED)

    def after_flow(self, table: str, references: Iterable[str], dc: bool) -> Rows:
        """A table after PowSyBl's power flow, with our slack buses and no reactive limits.

        If PowSyBl refuses to run the flow, the table is returned as it was.
        """
        from pypowsybl import PyPowsyblError, loadflow

        parameters = loadflow.Parameters(
            voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
            distributed_slack=False,
            use_reactive_limits=False,
            read_slack_bus=False,
            component_mode=loadflow.ComponentMode.ALL_CONNECTED,
            provider_parameters={
                "slackBusSelectionMode": "NAME",
                "slackBusesIds": ",".join(references),
                "newtonRaphsonConvEpsPerEq": "1e-9",
            },
        )
        try:
            network = copy.deepcopy(self.network)
            network.per_unit = False
            (loadflow.run_dc if dc else loadflow.run_ac)(network, parameters, "OpenLoadFlow")
        except PyPowsyblError:
            return self[table]
        return rows_of(getattr(network, f"get_{table}")())


def finite_or(value: float, default: float) -> float:
    return value if math.isfinite(value) else default
