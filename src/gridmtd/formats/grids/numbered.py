"""A grid from a format that numbers its buses, and names a branch from-to-circuit.

The IEEE common format, PSS/E, PSLF and PowerWorld share these rules.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.omissions import Affects
from gridmtd.model.elements import PV, REFERENCE

RATINGS = ("rating_mva", "rating_b_mva", "rating_c_mva")


class NumberedAssembly(Assembly):
    """An `Assembly` that names its branches, and reports the controls that it cannot model."""

    def __init__(self, name: str, base_mva: float) -> None:
        if not base_mva > 0:
            raise InputError(f"the MVA base is {base_mva:g}; make it a positive number")
        super().__init__(name, base_mva)
        self._circuits: defaultdict[tuple[int, int], set[str]] = defaultdict(set)
        self._plant_voltages: dict[tuple[int, int | None, float], float] = {}

    def branch_identity(self, from_bus: int, to_bus: int, circuit: str) -> Fields:
        """The columns that identify a new branch: its buses, its circuit and its name.

        If a parallel branch has taken the file's circuit, this one gets the next free number.
        """
        circuit, taken = circuit or "1", self._circuits[from_bus, to_bus]
        number = len(taken)
        while circuit in taken:
            circuit = str(number := number + 1)
        taken.add(circuit)
        name = f"{from_bus}-{to_bus}-{circuit}"
        return {"from_bus": from_bus, "to_bus": to_bus, "circuit": circuit, "name": name}

    def local_set_point(self, bus: int, regulated: int | None, set_point_pu: float) -> float:
        """The voltage to hold at `bus`, given a set-point for the bus `regulated`.

        Remote voltage control is not modelled. It gets a notice, and `bus` keeps its saved voltage.
        """
        if not regulated or regulated == bus or regulated not in self.buses:
            return set_point_pu
        self.not_modelled("remote voltage control from bus", [bus], Affects.AC)
        saved = float(self.buses[bus]["vm_pu"])
        return saved if saved > 0 else set_point_pu

    def plant_set_point(self, bus: int, regulated: int | None, set_point_pu: float) -> float:
        """As `local_set_point`, but a plant of several generators is reported only once."""
        if (plant := (bus, regulated, set_point_pu)) not in self._plant_voltages:
            self._plant_voltages[plant] = self.local_set_point(*plant)
        return self._plant_voltages[plant]

    def regulating_generator(
        self, bus: int, set_point_pu: float, regulated: int, **columns: Any
    ) -> None:
        """Add a generator whose set-point is for the bus `regulated`, or its own if that is 0."""
        if columns.get("in_service", True) and self.buses[bus]["kind"] in (PV, REFERENCE):
            set_point_pu = self.plant_set_point(bus, regulated, set_point_pu)
        self.generator(bus=bus, vm_pu=set_point_pu, **columns)

    def report_control(self, name: str, flow: bool) -> None:
        """Report a transformer's automatic flow or tap control. It keeps its saved setting."""
        if flow:
            self.not_modelled("automatic flow control of", [name])
        else:
            self.not_modelled("automatic tap control of", [name], Affects.AC)

    def report_buses(self, kind: str, buses: Iterable[int], affects: Affects = Affects.AC) -> None:
        """Report an unmodelled feature at some buses, naming each live bus once."""
        live = (bus for bus in dict.fromkeys(buses) if self.is_live(bus))
        self.not_modelled(f"{kind} at bus", live, affects)
