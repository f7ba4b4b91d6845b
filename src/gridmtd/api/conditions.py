"""The arguments that a plan is made under, which it remembers for whatever uses it next."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Any, Self, cast

import numpy as np

from gridmtd import defaults
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import listed
from gridmtd.formats.saved_moves import SavedMove
from gridmtd.formats.tables.lists import MeterList, meter_listings, names_table
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meter_names import format_meter, parse_point
from gridmtd.model.meters import Meters
from gridmtd.model.readings import MeterPoints
from gridmtd.model.result import Record
from gridmtd.power.measurement_model import MeasurementModel

_CARRIED = ("meters", "protected_meters", "min_move", "memory", "within")  # the rest get a notice
# Carried too from a plan or a schedule, whose bound rests on them, but not from an assessment.
_PROMISED = ("zero_injection", "model_error", "meter_error")
_NO_LIST = {"meters": "all", "protected_meters": "none"}  # each list, and the word for its default
_FILES = ("costs", "load")  # of which a plan keeps only that there was one
_SAME_RATE = 0.002  # of detection


@dataclass(frozen=True)
class Conditions:
    """Arguments as a caller gave them, each under its own name and with its own default."""

    meters: "MeterList | None" = None
    protected_meters: "MeterList | None" = None
    min_move: float = defaults.SCHEDULE_MIN_MOVE
    memory: int = defaults.MEMORY
    watch: int | None = None
    sigma_mw: float = defaults.SIGMA_MW
    alpha: float = defaults.ALPHA
    detector: str = defaults.DETECTOR
    model_error: float = defaults.MODEL_ERROR
    meter_error: float = defaults.METER_ERROR
    zero_injection: bool = False
    max_cost_increase: float | None = None
    costs: object = None
    load: object = None
    within: int = defaults.WITHIN
    draws: str | None = None  # no argument: 'limits' where the devices go to either limit at random

    def __post_init__(self) -> None:
        for name in _NO_LIST:  # each is read twice: for the work, and to be saved
            if isinstance(value := getattr(self, name), Iterator):
                object.__setattr__(self, name, list(value))

    def recalling(
        self,
        grid: Grid,
        saved: SavedMove,
        irrelevant: Collection[str] = (),
        lacks: Collection[str] = (),
    ) -> tuple[Self, Grid]:
        """These conditions, filled in from a plan's; and the grid with notices that say so.

        What the caller gave comes first. A condition that is `irrelevant` to the job is passed
        over. One that the job `lacks` matters to its figures, but cannot be used.
        """
        given, taken, unused, terms = self._given(), {}, [], saved.terms
        carried = _CARRIED + _PROMISED * bool(terms.objective or terms.is_schedule)
        for name, value in terms.made_under.items():
            if name in given or name in irrelevant or name not in _DEFAULTS or name == "draws":
                continue
            # The protected meters are among the plan's meters, and need not be among others.
            is_apart = name == "protected_meters" and "meters" in given
            is_undone = name == "zero_injection" and self._says_none("protected_meters")
            is_lost = value is True and name != "zero_injection"
            can_carry = name in carried and not (is_lost or is_apart or is_undone or name in lacks)
            if can_carry and not (name == "min_move" and freezes(grid, saved.limits, value)):
                taken[name] = value
            else:
                unused.append(_flag(name, value))
        notices = [*saved.notices, *([] if "meters" in irrelevant else self._doubts(grid, saved))]
        if taken:
            undone = dict.fromkeys(hint for name, hint in _TO_UNDO.items() if name in taken)
            flags = ", ".join(_flag(*each) for each in taken.items())
            notices.append(f"As when the plan was made, this uses {flags}.{''.join(undone)}")
        if unused:
            notices.append(f"The plan was made with {', '.join(unused)}, which this does not use.")
        for name in taken.keys() & _NO_LIST:
            taken[name] = _live_meters(grid, taken[name])
        if terms.made_under.get("draws"):
            taken["draws"] = "limits"
        return replace(self, **taken).without_keywords(), grid.noting(*notices)

    def record(self, grid: Grid) -> Record:
        """The key `made_under`."""
        record = self._given() | {name: True for name in _FILES if getattr(self, name) is not None}
        for name in record.keys() & _NO_LIST:
            record[name] = [
                {"meter": format_meter(grid, *each.signal), "sigma": each.sigma}
                for each in meter_listings(grid, record[name])
                if isinstance(each.signal, tuple)
            ]
        for name in ("min_move", "model_error", "meter_error"):  # 0 only sets a plan's aside
            if not record.get(name):
                record.pop(name, None)
        if "protected_meters" in record:
            record["protected_meters"] = [each["meter"] for each in record["protected_meters"]]
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in record.items()}

    def _given(self) -> dict[str, Any]:
        return {
            name: value
            for name, default in _DEFAULTS.items()
            if _is_given(value := getattr(self, name), default)
        }

    def without_keywords(self) -> Self:
        """`all` and `none` count as given, and so stand in the way of a plan's own lists."""
        said = [name for name in _NO_LIST if self._says_none(name)]
        return replace(self, **cast(Any, dict.fromkeys(said)))

    def _says_none(self, name: str) -> bool:
        """Whether a list is given as the word for its default."""
        value = getattr(self, name)
        return isinstance(value, str) and value == _NO_LIST[name] and not names_table(value)

    def _doubts(self, grid: Grid, saved: SavedMove) -> list[str]:
        """A file without `made_under` may assume what it does not say, which its own rate shows."""
        stated = saved.terms.stated_rates.get(saved.number)
        if stated is None or self._given().keys() & {"meters", "sigma_mw"}:
            return []
        model = MeasurementModel.of(Meters.full(grid))
        signatures = DcSignatures(model.under(saved.move.line_ratios(grid)))
        rate = AlarmRule(stated.detector, stated.alpha).detector_for(signatures).rates().mean()
        return [
            f"The plan's file gives {stated.rate:.1%} detection, but with every meter and the "
            f"default noise its move has {rate:.1%}. The file does not say what it was made under. "
            "If that was other meters or noise, give --meters or --sigma-mw again. An outage since "
            "then, or --known, would explain it too."
        ] * bool(abs(rate - stated.rate) > _SAME_RATE)


_DEFAULTS = {each.name: each.default for each in fields(Conditions)}
_TO_UNDO = {
    "meters": " For every meter, give --meters all.",
    "protected_meters": " For no protected meter, give --protected-meters none.",
    "zero_injection": " For no protected meter, give --protected-meters none.",
}


def freezes(grid: Grid, devices: Iterable[Candidate], min_move: float) -> bool:
    """Whether a plan's least move would leave some device one setting, and so no secret."""
    devices = list(devices)
    lines = [grid.device_line(each.branch) for each in devices]
    return bool(DeviceLimits(grid, defaults.RANGE, devices, min_move).one_setting[lines].any())


def _is_given(value: object, default: object) -> bool:
    if isinstance(default, defaults.LeftOut):
        return not isinstance(value, defaults.LeftOut)
    return value is not None if default is None else bool(value != default)


def _flag(name: str, value: object) -> str:
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, list):
        return f"{flag} (a list of {len(value):,})"
    return flag if value is True else f"{flag} {listed([value])}"


def _live_meters(grid: Grid, saved: list[Any]) -> MeterList:
    """A saved list, less the meters on what has since gone out of service."""
    records = [each if isinstance(each, dict) else {"meter": each} for each in saved]
    points = MeterPoints.of((parse_point(grid, each["meter"]) for each in records), np.zeros(0))
    records = list(compress(records, points.slots(grid) >= 0))
    if not any(each.get("sigma") for each in records):
        return [each["meter"] for each in records]
    from pandas import DataFrame

    return DataFrame(records)
