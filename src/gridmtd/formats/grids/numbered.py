"""A grid from a format that numbers its buses, and names a branch from-to-circuit.

The IEEE common format, PSLF and PowerWorld share these rules.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.grids.assembly import Assembly
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.set_points import held_voltage
from gridmtd.model.elements import PV, REFERENCE

RATINGS = ("rating_mva", "rating_b_mva", "rating_c_mva")


class NumberedAssembly(Assembly):
    def __init__(self, name: str, base_mva: float) -> None:
        if not base_mva > 0:
            raise InputError(f"the MVA base is {base_mva:g}; make it a positive number")
        super().__init__(name, base_mva)
        self._circuits: defaultdict[tuple[int, int], set[str]] = defaultdict(set)
        self._held: dict[tuple[int, int, float], float] = {}

    def free_circuit(self, from_bus: int, to_bus: int, circuit: str) -> str:
        """The file's circuit, or the next free number if a parallel branch has taken that."""
        circuit, taken = circuit or "1", self._circuits[from_bus, to_bus]
        number = len(taken)
        while circuit in taken:
            circuit = str(number := number + 1)
        taken.add(circuit)
        return circuit

    def unit(self, bus: int, set_point_pu: float, regulated: int, **columns: Any) -> None:
        """A generator, whose set-point is for the bus `regulated`, or for its own if that is 0."""
        if columns.get("in_service", True) and self.buses[bus]["kind"] in (PV, REFERENCE):
            plant = bus, regulated, set_point_pu
            if plant not in self._held:  # so that a plant is reported once
                self._held[plant] = held_voltage(self, *plant)
            set_point_pu = self._held[plant]
        self.generator(bus=bus, vm_pu=set_point_pu, **columns)

    def report_control(self, name: str, flow: bool) -> None:
        """A transformer stays at its saved ratio and angle."""
        if flow:
            self.not_modelled("automatic flow control of", [name])
        else:
            self.not_modelled("automatic tap control of", [name], Affects.AC)

    def report_buses(self, kind: str, buses: Iterable[int], affects: Affects = Affects.AC) -> None:
        """Name each live bus once, however many of its elements have what is not modelled."""
        live = (bus for bus in dict.fromkeys(buses) if self.is_live(bus))
        self.not_modelled(f"{kind} at bus", live, affects)
