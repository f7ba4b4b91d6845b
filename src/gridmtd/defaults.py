"""The default of each argument, for Python and the command alike."""

from typing import Final

ALPHA: Final = 0.05
BIAS_RAD: Final = 0.1  # detection rates are defined for a bias uniform in ± this, too
CURVE_POINTS: Final = 6
DETECTOR: Final = "chi2"
LOAD_FACTOR: Final = 2.0
MEMORY: Final = 3
METHOD: Final = "best"
MIN_DETECTION: Final = 0.0
MODEL: Final = "dc"
OBJECTIVE: Final = "coverage"
RANGE: Final = (0.8, 1.2)
SCHEDULE_MIN_MOVE: Final = 0.0
SEED: Final = 0  # where the result should be the same every time
SIGMA_MW: Final = 1.0
TRIALS: Final = 1000
WORKERS: Final = 1
