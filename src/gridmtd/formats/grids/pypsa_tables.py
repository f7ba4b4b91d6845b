"""A PyPSA network's tables at one moment: its first snapshot, in its first scenario."""

import re
from typing import Any

from gridmtd.formats.grids.format_schema import Rows, is_set, rows_of

_PASSIVE = ("lines", "transformers", "shunt_impedances")


class PypsaSnapshot:
    """A network's component tables: the static rows, with the first value of each time series.

    `active` allows for the investment period, and a piecewise attribute stands as a list of (x, y)
    points under its name with `piecewise_` in front.
    """

    def __init__(self, network: Any) -> None:
        self._scenario = network.scenarios[0] if network.has_scenarios else None
        self._period = network.snapshots[0][0] if network.has_periods else None
        self._components = {each.list_name: each for each in network.components.values()}
        static = {name: self._first_scenario(c.static) for name, c in self._components.items()}
        static |= _with_per_unit_values(static)
        self.tables = {table: self._rows(table, frame) for table, frame in static.items()}
        self.optimised = network.is_solved or any(
            is_set(row.get(f"{letter}_nom_opt"))
            for rows in self.tables.values()
            for row in rows.values()
            for letter in "pse"
        )

    def _first_scenario(self, frame: Any, axis: int = 0) -> Any:
        if "scenario" not in frame.axes[axis].names:
            return frame
        is_first = frame.axes[axis].get_level_values("scenario") == self._scenario
        kept = frame.loc[:, is_first] if axis else frame.loc[is_first]
        return kept.droplevel("scenario", axis=axis)

    def _rows(self, table: str, static: Any) -> Rows:
        rows, component = rows_of(static), self._components[table]
        for attribute, series in component.dynamic.items():
            if not series.empty:
                first = self._first_scenario(series.iloc[:1], axis=1).iloc[0]
                for name, value in first.dropna().items():
                    rows.get(name, {})[attribute] = value
        for attribute, curves in getattr(component, "piecewise", {}).items():
            curves = self._first_scenario(curves, 1)
            for name in () if curves.empty else curves.columns.unique("name"):
                points = curves[name].dropna()
                if len(points):
                    along, values = points.drop(columns=attribute).iloc[:, 0], points[attribute]
                    rows[name][f"piecewise_{attribute}"] = list(zip(along, values, strict=True))
        for row in rows.values():
            row["active"] = bool(row.get("active", True))
            if self._period is not None and "build_year" in row and "lifetime" in row:
                row["active"] &= 0 <= self._period - row["build_year"] < row["lifetime"]
        return rows

    def inputs(self, table: str) -> dict[str, Any]:
        """The default of each attribute that the installed PyPSA takes in. It ignores others."""
        attributes = self._components[table].defaults
        given = ~attributes["status"].astype(str).str.startswith("Output")
        return dict(attributes["default"][given])

    def kind(self, table: str) -> str:
        """A component's name in a notice: 'storage unit' for `storage_units`."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self._components[table].name).lower()


def _with_per_unit_values(static: dict[str, Any]) -> dict[str, Any]:
    """The passive components' tables, after PyPSA has applied types and found per unit values."""
    import pypsa

    passive = pypsa.Network()
    for table in ("buses", "line_types", "transformer_types", *_PASSIVE):
        passive.components[table].static = static[table].copy()
    passive.calculate_dependent_values()
    return {table: passive.components[table].static for table in _PASSIVE}
