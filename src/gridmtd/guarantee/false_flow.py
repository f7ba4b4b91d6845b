"""The bounds as a result gives them, with what they assume. They are worked out when first read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import WITHIN
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.guarantee.line_bounds import LineBounds
from gridmtd.guarantee.scaling import scalable_regions
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meters import Meters
from gridmtd.model.result import Record, Records, finite
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import announce

_ENOUGH_DRAWS = 8  # that the dispatch left alone, for it to alter too few to matter


@dataclass(frozen=True, eq=False)
class FalseFlow:
    """`secured` has the `protected` meters and any zero injections. `draws` may take some time."""

    model: MeasurementModel
    draws: Callable[[], DrawMoments]
    secured: Meters | None = None
    protected: Meters | None = None
    within: int = WITHIN
    errors: DataErrors = field(default_factory=DataErrors)
    loads_mw: Floats | None = None
    noiseless: bool = False

    @cached_property
    def lines(self) -> LineBounds:
        announce("Bounding the false flows")
        return LineBounds(
            self.model, self.draws(), self.secured, self.within, self.errors, self.loads_mw
        )

    @property
    def bound_mw(self) -> Floats:
        """For each line; infinite where there is none."""
        return self._with_noise(self.lines.bound_mw)

    @property
    def known_move_mw(self) -> Floats:
        return self._with_noise(self.lines.known_move_mw)

    @property
    def protected_meters(self) -> list[str]:
        return self.protected.names if self.protected else []

    def record(self) -> Record:
        """The key `false_flow`."""
        branches = self.model.grid.network.branch
        regions = scalable_regions(self.lines)
        if self.noiseless:  # then any evidence at all stops it
            regions = [
                each | {"meter_stops_it": each["meter"] is not None}
                for each in regions
                if each["up_to_percent"] is None
            ]
        further = {
            "meters_to_close": self.lines.exact.dimension,
            "assumes": list(self._assumed()),
            "scalable_regions": regions,
        }
        return bound_record(branches, self.within, self.bound_mw, self.known_move_mw, further)

    def tables(self) -> dict[str, Records]:
        grid = self.model.grid
        rows = _branch_records(grid.network.branch, self.bound_mw, self.known_move_mw)
        tables: dict[str, Records] = {
            "false_flow": [grid.branch_record(each["branch"]) | each for each in rows]
        }
        if names := self.protected_meters:
            tables["protected_meters"] = [{"meter": name} for name in names]
        return tables

    def _with_noise(self, bounds: Floats) -> Floats:
        """Without noise, any false flow that leaves a residual is caught."""
        return np.where(np.isfinite(bounds), 0, np.inf) if self.noiseless else bounds

    def _assumed(self) -> Iterator[str]:
        """What the figures rest on, in sentences."""
        lines, draws, errors = self.lines, self.lines.draws, self.errors
        yield (
            "The false data is added to the readings without seeing them or the move in force, "
            "and it lasts. Overwriting, replay and scaling use the readings, so only the bound for "
            "a known move holds against them."
        )
        yield (
            "The devices follow a secret schedule, and monitor runs at its default rate of false "
            "events. Every branch and meter of the case is in service, and noise is as stated."
        )
        if errors:
            yield (
                f"The model is DC. Reactances are known to {errors.model_percent:g}% and the "
                f"meters' gains to {errors.meter_percent:g}%."
            )
        else:
            yield (
                "The model is DC, with exact branch data and meter gains. Errors in them widen the "
                "bounds: give --model-error and --meter-error."
            )
        if (tried := draws.dispatched_draws) is not None and tried < _ENOUGH_DRAWS:
            yield (
                f"The dispatch allows every draw, which was tried on only {tried} for a grid this "
                "large. The bound of a schedule takes in what the dispatch did to its own moves."
            )
        if altered := int(np.sum(draws.altered)):
            yield (
                f"The dispatch or the schedule's conditions alter the draws of {altered:,} "
                f"devices. How far is estimated from {draws.dispatched_draws:,} draws, so a longer "
                "schedule gives a closer figure."
            )
        if idle := int((lines.device_share == 0).sum()):
            yield (
                f"{idle:,} of the devices count for nothing, since an attacker could guess their "
                f"settings, or which way they go, in {self.within:,} moves running more than 5 "
                "times in 100."
            )
        if unresolved := int((lines.exact.bounded & np.isinf(lines.bound_mw)).sum()):
            yield (
                f"{unresolved:,} branches have a bound in theory, but one too large to compute. "
                "They are listed as having none, and the other bounds leave out data that would "
                "put those out by a billion times the noise."
            )


def bound_record(
    branches: Ints, moves: int, bound_mw: Floats, known_move_mw: Floats, further: Record
) -> Record:
    """The key `false_flow`, with any `further` keys. A figure is None where it has no bound."""
    bounded, has_lines = np.isfinite(bound_mw), bool(len(branches))
    worst = int(np.where(bounded, bound_mw, -1).argmax()) if bounded.any() else None
    return {
        "moves": int(moves),
        "worst_mw": finite(bound_mw.max(initial=0)),
        "median_mw": finite(np.median(bound_mw)) if has_lines else 0.0,
        "unbounded_branches": int((~bounded).sum()),
        "worst_bounded_mw": None if worst is None else float(bound_mw[worst]),
        "worst_bounded_branch": None if worst is None else int(branches[worst]),
        "worst_if_move_known_mw": finite(known_move_mw.max(initial=0)),
        "unbounded_if_move_known": int(np.isinf(known_move_mw).sum()),
        **further,
        "branches": _branch_records(branches, bound_mw, known_move_mw),
    }


def _branch_records(branches: Ints, bound_mw: Floats, known_move_mw: Floats) -> list[Record]:
    columns = (branches.tolist(), bound_mw.tolist(), known_move_mw.tolist())
    return [
        {"branch": branch, "bound_mw": finite(bound), "bound_if_move_known_mw": finite(known)}
        for branch, bound, known in zip(*columns, strict=True)
    ]
