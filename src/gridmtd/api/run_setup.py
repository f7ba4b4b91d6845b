"""What a state file was made with, and the error for each thing that has changed since."""

from dataclasses import dataclass, field

from gridmtd.errors import InputError, listed
from gridmtd.formats.fingerprints import (
    fields_in_use,
    fingerprint,
    grid_fingerprint,
    moves_fingerprint,
)
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.monitoring.stepping import Monitor

# Fields of `EstimatorOptions` that need no fingerprint of their own: `RunSetup.of` has them in
# another form, or they only name things, or they may differ from one part to the next.
_COVERED = {"grid", "points", "moves", "known", "alarm", "ac", "errors", "protection"}
_FREE = {"status_rows", "included_shunts", "setting_tags"}

_NEW_FILE = "start a new state file with another name"
_CARRY_ON = f"give the same as before, or {_NEW_FILE}"
_CALIBRATION = (
    "with another calibration, or none",
    "evidence that was summed under one does not carry over to the next, so give the same as "
    f"before, or {_NEW_FILE} for a renewed calibration",
)
# How the file was made, and the remedy; in the order in which a difference is looked for.
_DIFFERENCES = {
    "grid": ("for another grid, or for other data of this one", _CARRY_ON),
    "moves": (
        "under another plan or schedule",
        f"give the same --plan as before; when a schedule is used up, {_NEW_FILE} for the next",
    ),
    "known": ("with another --known", _CARRY_ON),
    "meters": (
        "for another set of meters",
        f"give the same, with empty cells for any that are out, or {_NEW_FILE}",
    ),
    "corrections": _CALIBRATION,
    "noise": _CALIBRATION,
    "sigma": ("with another σ for some meter", _CARRY_ON),
    "protected": ("with other protected meters", _CARRY_ON),
}


@dataclass(frozen=True)
class RunSetup:
    """`fingerprints` are of the inputs, and `flags` the values of the test's own options."""

    case: str
    fingerprints: dict[str, str] = field(default_factory=dict)
    flags: dict[str, float | str] = field(default_factory=dict)
    meters: str = ""  # their names, parted by spaces, so that an error can say which differ

    @classmethod
    def of(cls, monitor: Monitor, stated: DataErrors) -> "RunSetup":
        options, points = monitor.options, monitor.options.points
        others = {k: v for k, v in fields_in_use(options).items() if k not in _COVERED | _FREE}
        flags: dict[str, float | str] = {
            "model": "ac" if options.ac else "dc",
            "model_error": float(stated.model_percent),
            "meter_error": float(stated.meter_percent),
            "false_event_every": monitor.false_event_every,
            "within": int(monitor.within or 0),
        }
        flags |= {k: v for k, v in others.items() if isinstance(v, int | float)}
        fingerprints = {
            "grid": grid_fingerprint(options.grid),
            "moves": moves_fingerprint(*options.moves.values()),
            "known": moves_fingerprint(options.known),
            "meters": fingerprint([points.quantity, points.terminal, points.row]),
            "sigma": fingerprint(points.sigma),
            "protected": fingerprint(options.protection.columns),
        }
        fingerprints |= {k: fingerprint(v) for k, v in others.items() if k not in flags}
        meters = " ".join(points.name(options.grid, column) for column in range(len(points)))
        return cls(options.grid.name, fingerprints, flags, meters)

    def require_grid(self, path: object, grid: Grid) -> None:
        if self.fingerprints.get("grid") != grid_fingerprint(grid):
            how, remedy = _DIFFERENCES["grid"]
            how = how if self.case == grid.name else f"for another grid, {self.case}"
            raise InputError(f"{path} was made {how}; {remedy}")

    def require_same(self, path: object, now: "RunSetup") -> None:
        for name in (*_DIFFERENCES, *self.fingerprints, *now.fingerprints):
            if self.fingerprints.get(name) != now.fingerprints.get(name):
                other = f"with another {name.replace('_', ' ')}", _CARRY_ON
                how, remedy = _DIFFERENCES.get(name, other)
                how += _which_meters(self.meters.split(), now.meters.split()) * (name == "meters")
                raise InputError(f"{path} was made {how}; {remedy}")
        for name in (*self.flags, *now.flags):
            if (before := self.flags.get(name)) != (after := now.flags.get(name)):
                raise InputError(
                    f"{path} was made {_with_flag(name, before)}, and this run is "
                    f"{_with_flag(name, after)}; {_CARRY_ON}"
                )


def _which_meters(before: list[str], now: list[str]) -> str:
    lacking, new = sorted({*before} - {*now}), sorted({*now} - {*before})
    parts = [
        f"{verb} {listed(some, 5)}" for verb, some in (("lack", lacking), ("add", new)) if some
    ]
    return f" (these readings {', and '.join(parts)})" * bool(parts)


def _with_flag(name: str, value: float | str | None) -> str:
    flag = f"--{name.replace('_', '-')}"
    if value is None:
        return f"without {flag}"
    return f"with {flag}" if value is True else f"with {flag} {str(value).removesuffix('.0')}"
