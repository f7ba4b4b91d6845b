"""How far a case's branch data and its meters' gains may be from the truth."""

from dataclasses import dataclass

from gridmtd.errors import InputError

_MOST_PERCENT = 50


@dataclass(frozen=True)
class DataErrors:
    """Standard deviations in percent: of each x, r and charging, and of each power meter's gain."""

    model_percent: float = 0.0
    meter_percent: float = 0.0

    def __post_init__(self) -> None:
        for name, value in (("model", self.model_percent), ("meter", self.meter_percent)):
            if not 0 <= value <= _MOST_PERCENT:
                raise InputError(
                    f"the {name} error is {value}; give a percentage from 0 to {_MOST_PERCENT}"
                )

    def __bool__(self) -> bool:
        return bool(self.model_percent or self.meter_percent)

    @property
    def model(self) -> float:
        return self.model_percent / 100

    @property
    def meter(self) -> float:
        return self.meter_percent / 100
