"""The default of each argument, for Python and the command alike."""

from typing import Final


class LeftOut:
    """Marks a default, so that a caller who gives the same number can be told apart."""


class _LeftOutInt(LeftOut, int):
    pass


class _LeftOutFloat(LeftOut, float):
    pass


class _LeftOutText(LeftOut, str):
    pass


class _LeftOutPair(LeftOut, tuple[float, float]):
    pass


ALPHA: Final = 0.05
BIAS_RAD: Final = 0.1  # detection rates are defined for a bias uniform in ± this, too
CURVE_POINTS: Final = 6
DETECTOR: Final = "chi2"
FALSE_EVENT_EVERY: Final = 1_000_000  # over a month of snapshots three seconds apart
JITTER: Final[float] = _LeftOutFloat(5.0)
LOAD_FACTOR: Final = 2.0
MEMORY: Final[int] = _LeftOutInt(3)
METER_ERROR: Final[float] = _LeftOutFloat(0.0)
METHOD: Final = "best"
MIN_DETECTION: Final = 0.0
MODEL: Final = "dc"
MODEL_ERROR: Final[float] = _LeftOutFloat(0.0)
OBJECTIVE: Final[str] = _LeftOutText("coverage")
PRIOR_METER_ERROR: Final = 0.5  # the accuracy class of usual instrument transformers
PRIOR_MODEL_ERROR: Final = 3.0
RANGE: Final[tuple[float, float]] = _LeftOutPair((0.8, 1.2))
SCHEDULE_MIN_MOVE: Final[float] = _LeftOutFloat(0.0)
SEED: Final = 0  # where the result should be the same every time
SETTLE: Final = 0
SIGMA_DEG: Final = 0.05  # a PMU with its instrument transformers
SIGMA_MW: Final = 1.0
SIGMA_PU: Final = 0.004
TRIALS: Final = 1000
WATCH: Final = 10  # snapshots under one move: half a minute of a control centre's readings
WITHIN: Final[int] = _LeftOutInt(30)  # fresh moves, in which a false flow at its bound is caught
WORKERS: Final = 1
