"""What each argument means, once for the docstrings and the command's help alike.

This module imports nothing heavy, since `--help` is built from it.
"""

from dataclasses import replace

from gridmtd import defaults
from gridmtd.api.documentation import REQUIRED, Command, Parameter
from gridmtd.detection.detectors import DETECTORS
from gridmtd.planning.objectives import OBJECTIVES
from gridmtd.studies.attackers import ATTACKERS

_TABLE = "path or DataFrame"
_MOVE = "Plan, Assessment, Schedule, Move, dict, path or DataFrame"
_BRANCHES = "int, str, path, DataFrame, Plan, or list of int, str or Candidate"
_METERS = "Meters, list of str, path or DataFrame"
_BUSES = "int, str, list of int, path or DataFrame"


def _file(name: str, text: str, types: str = _TABLE) -> Parameter:
    return Parameter(name, str, "FILE", text, types=types)


def _money(name: str, text: str) -> Parameter:
    return Parameter(name, str, "SUM", text, types="float or str")


def _switch(name: str, text: str) -> Parameter:
    return Parameter(name, bool, "", text, False)


# The grid and its meters
CASE = Parameter(
    "case",
    str,
    "CASE",
    "A grid file, folder or archive, several joined by commas, or a name such as case118. Choose "
    "among its grids or times after an @, as in day.zip@18:30.",
    REQUIRED,
    types="str, path, Grid, or any other case that `load` takes",
    positional=True,
)
COSTS = _file("costs", "A table of costs, generator limits or ratings.")
METERS = _file("meters", "A table of the meters and their noise. Default: every meter.", _METERS)
_PLANS_METERS = replace(
    METERS, help="A table of the meters and their noise, or all. Default: the plan's, else all."
)
SIGMA_MW = Parameter(
    "sigma_mw",
    float,
    "X",
    "Noise in MW on meters without their own; 0 for none.",
    defaults.SIGMA_MW,
)
MODEL = Parameter("model", str, "dc|ac", "The power flow model.", defaults.MODEL)

# The move, and what the attacker knows
PLAN = Parameter(
    "plan", str, "P", "A plan or schedule, or a branch,ratio table. Default: no move.", types=_MOVE
)
MOVE = Parameter("move", int, "N", "Which move, from 1, where `plan` is a schedule.")
KNOWN = Parameter(
    "known", str, "P", "The move that the attacker knows. Default: nominal.", types=_MOVE
)
KNOWN_MOVE = Parameter("known_move", int, "N", "Which move, where `known` is a schedule.")
_MOVES = (PLAN, MOVE, KNOWN, KNOWN_MOVE)

WATCH = Parameter(
    "watch", int, "N", "Draw the secret moves to suit an attacker who reads N snapshots of each."
)
_LOAD = _file(
    "load",
    "A table of load by period, in which the move must be feasible and the attacker watches.",
)

# The test
ALPHA = Parameter("alpha", float, "SHARE", "The false alarm rate.", defaults.ALPHA)
DETECTOR = Parameter(
    "detector", str, "|".join(DETECTORS), "The test that raises an alarm.", defaults.DETECTOR
)
_NOISE = (METERS, SIGMA_MW, ALPHA)
_PLANS_NOISE = (_PLANS_METERS, SIGMA_MW, ALPHA)

# Real readings
READINGS = Parameter(
    "readings",
    str,
    "READINGS",
    "A wide or a long table of snapshots, or - for standard input.",
    REQUIRED,
    types="path, DataFrame, open text file, dict of arrays, or array in the order of the meters",
    positional=True,
)
_AC_NOISE = (
    Parameter("sigma_pu", float, "X", "Noise on voltage meters, in pu.", defaults.SIGMA_PU),
    Parameter("sigma_deg", float, "X", "Noise on PMU angles, in degrees.", defaults.SIGMA_DEG),
)
MODEL_ERROR = Parameter(
    "model_error",
    float,
    "PERCENT",
    "How far each branch's r, x and charging may be off: a standard deviation in percent.",
    defaults.MODEL_ERROR,
)
METER_ERROR = Parameter(
    "meter_error",
    float,
    "PERCENT",
    "How far each power meter's gain may be off: a standard deviation in percent.",
    defaults.METER_ERROR,
)
ZERO_INJECTION = _switch(
    "zero_injection", "Buses with no load or generation in the case inject exactly 0."
)
PROTECTED_METERS = Parameter(
    "protected_meters",
    str,
    "LIST",
    "Tamper-proof meters: from:7,bus:4, a table, or none. Default: those that the plan saved.",
    types=_METERS,
)
_ALREADY_PROTECTED = replace(
    PROTECTED_METERS, help="Meters that are tamper-proof already: from:7,bus:4, or a table."
)
WITHIN = Parameter(
    "within",
    int,
    "T",
    "The fresh moves within which a false flow as large as its bound is caught.",
    defaults.WITHIN,
)
_BOUND = (PROTECTED_METERS, ZERO_INJECTION, MODEL_ERROR, METER_ERROR, WITHIN)
_READING = (
    replace(MOVE, help="Which move, where `plan` is a schedule and the readings do not say."),
    replace(METERS, help="A table of the meters, with their tags, scales and noise."),
    SIGMA_MW,
    *_AC_NOISE,
    Parameter("interval", float, "SECONDS", "Round a long table's times to this, if they differ."),
    Parameter(
        "hold", float, "SECONDS", "Keep a meter's last value so long, if only changes are listed."
    ),
    Parameter(
        "settle",
        int,
        "N",
        "Snapshots that the telemetry needs to catch up with a move. They are not tested.",
        defaults.SETTLE,
    ),
    replace(MODEL, help="Default: ac if the readings have AC meters or show losses.", default=None),
    PROTECTED_METERS,
    ZERO_INJECTION,
)
_TESTING = (
    KNOWN,
    KNOWN_MOVE,
    MODEL_ERROR,
    METER_ERROR,
    _file("calibration", "What calibrate learnt of this grid.", "Calibration or path"),
)

# What devices can do
RANGE = Parameter(
    "range",
    str,
    "LO:HI",
    "Ratio limits. If given, they narrow a device's own too.",
    defaults.RANGE,
    types="str or pair of float",
)
MIN_MOVE = Parameter("min_move", float, "SHARE", "Least distance of a ratio from 1.")
MAX_COST_INCREASE = Parameter(
    "max_cost_increase",
    float,
    "PERCENT",
    "The most that a move may add to the dispatch cost, in percent. Below 0, it must save.",
)

# Running and saving
SEED = Parameter("seed", int, "S", "The same output for the same seed.")
FIXED_SEED = replace(SEED, default=defaults.SEED)
_WORKERS = (
    Parameter("workers", int, "N", "Processes for a long study.", defaults.WORKERS),
    Parameter(
        "executor", None, "", "Run a long study on this.", types="concurrent.futures.Executor"
    ),
    Parameter("scheduler", str, "ADDRESS", "Run a long study on this Dask cluster."),
)
OUT = _file("out", "Save the result: .json, .csv, .tsv or .xlsx.", "path")
REPORT = Parameter("report", str, "FILE.html", "Write a page that works offline.", types="path")
COORDINATES = _file("coordinates", "A bus,x,y table for the report's map.")
_MOVE_OUTPUT = (
    _switch("closing_meters", "List the fewest tamper-proof meters that close the rest."),
    replace(OUT, help="Save the result: .json, .csv, .tsv, .xlsx, or .m for the moved grid."),
    REPORT,
    COORDINATES,
)

INFO_COMMAND = Command(
    "info",
    "The grid, and the best that any move can do on it.",
    CASE,
    METERS,
    _ALREADY_PROTECTED,
    ZERO_INJECTION,
    replace(OUT, help="Save the result with a list of the branches: .json, .csv, .tsv or .xlsx."),
)
PLAN_COMMAND = Command(
    "plan",
    "Where the devices go, and how they are set.",
    CASE,
    Parameter(
        "devices",
        int,
        "K",
        "At most this many. Default: the fewest that reach the least dimension.",
    ),
    Parameter(
        "new_meters",
        int,
        "M",
        "For the objective guarantee: protect at most this many more meters. Default: none with "
        "`devices`, and else the fewest that then bound every branch. Given alone, it comes with "
        "the fewest devices that bound the most.",
    ),
    Parameter(
        "max_false_flow",
        str,
        "X",
        "For the objective guarantee: the cheapest plan found that keeps every branch within X MW, "
        "or X% of its rating. With no prices, the fewest devices and meters.",
        types="float or str",
    ),
    Parameter(
        "candidates",
        str,
        "LIST",
        "Branches that may get a device: rows (1,3,7-9), names, buses and circuit (4-5-1), or a "
        "table. Default: all.",
        types=_BRANCHES,
    ),
    Parameter(
        "installed",
        str,
        "LIST",
        "Branches that have one, counted in `devices`: a list, a table or a plan.",
        types=_BRANCHES,
    ),
    _money(
        "budget",
        "At most this sum for new devices, in place of `devices`. Under the objective guarantee it "
        "buys meters too.",
    ),
    _money("device_price", "The price of each device that has none in `candidates`."),
    _money(
        "meter_price",
        "The price of making one meter tamper-proof. Adds the cheapest mix of devices and meters "
        "that closes every attack.",
    ),
    Parameter(
        "protect", str, "LIST", "Buses that must be protected: 2,3,7-9, or a file.", types=_BUSES
    ),
    _switch("lines_only", "Put no new device on a transformer."),
    RANGE,
    Parameter(
        "method",
        str,
        "best|paper",
        "best gives the same plan every time; paper is the published Algorithms 1 and 2.",
        defaults.METHOD,
    ),
    Parameter(
        "objective",
        str,
        "|".join(OBJECTIVES),
        "What comes second to the dimension; hidden and secrecy come before it. guarantee chooses "
        "devices and protected meters for the least false-flow bound, and is the default with "
        "`new_meters` or `max_false_flow`. With prices alone, it is the cheapest that bounds all.",
        defaults.OBJECTIVE,
    ),
    replace(WATCH, help=f"{WATCH.help} Default: {defaults.WATCH} for the objective secrecy."),
    _LOAD,
    replace(MIN_MOVE, help=f"{MIN_MOVE.help} Default: 0.1 for the objective cost, else none."),
    MAX_COST_INCREASE,
    COSTS,
    *_NOISE,
    _ALREADY_PROTECTED,
    *_BOUND[1:],
    SEED,
    *_MOVE_OUTPUT,
)
POINTS = Parameter("points", int, "N", "At most this many plans.", defaults.CURVE_POINTS)
ASSESS_COMMAND = Command(
    "assess",
    "What a move achieves.",
    CASE,
    *_MOVES,
    *_PLANS_NOISE,
    DETECTOR,
    *_BOUND,
    replace(WATCH, help=f"{WATCH.help} Default: the plan's own."),
    _LOAD,
    COSTS,
    replace(MODEL, help="With ac, add the AC power flow before and after the move."),
    _switch("outages", "Take each branch out, openly and masked, and fail each device, in turn."),
    *_WORKERS,
    *_MOVE_OUTPUT,
)
SIMULATE_COMMAND = Command(
    "simulate",
    "How often attacks are caught, by Monte Carlo.",
    CASE,
    *_MOVES,
    replace(
        WATCH, help="The attacker first reads N snapshots under each secret move, and fits it."
    ),
    Parameter("trials", int, "T", "How many trials.", defaults.TRIALS),
    Parameter(
        "attack_buses",
        int,
        "J",
        "Random buses attacked in each trial; 0 for none. Default: all of `buses`, none with "
        "`load` or `events`, else 1.",
    ),
    Parameter("buses", str, "LIST", "Attack only these buses: 2,3,7-9, or a file.", types=_BUSES),
    Parameter(
        "bias_rad", float, "X", "Each bias is uniform in plus or minus this.", defaults.BIAS_RAD
    ),
    _switch("fixed_bias", "Each bias is exactly `bias_rad`."),
    Parameter(
        "attack",
        None,
        "",
        "Your own attack: given a `Trial`, it returns what to add to each reading.",
        types="callable",
    ),
    MODEL,
    *_PLANS_NOISE,
    PROTECTED_METERS,
    ZERO_INJECTION,
    *_AC_NOISE,
    replace(
        DETECTOR,
        also="callable",
        help=f"{DETECTOR.help} In Python it may be your own. With none, a stretch of time is only "
        "written, which is quicker.",
    ),
    Parameter(
        "threshold",
        None,
        "",
        "For your own detector, which takes a `Trial` and returns a number: an alarm is above "
        "this. By default it is set from clean trials, for `alpha`.",
        types="float",
    ),
    _switch("statistics", "Keep each trial's statistic, and as many clean ones, for an ROC curve."),
    replace(MODEL_ERROR, help="Wear the grid: draw errors of this percent in r, x and charging."),
    replace(METER_ERROR, help="Likewise in the gain of each power meter."),
    Parameter("wear_seed", int, "S", "The same worn grid for the same seed.", defaults.SEED),
    _file("load", "Spread the trials over a table of load, or over a made-up day with: daily."),
    Parameter(
        "jitter", float, "PERCENT", "With `load`, the noise in each bus's load.", defaults.JITTER
    ),
    _file(
        "events",
        "A table of attacks, outages and faults, each from one trial to another. The attacks are "
        f"{', '.join(ATTACKERS)}.",
    ),
    SEED,
    *_WORKERS,
    _file("readings", "Write each trial's readings here, for check or monitor.", "path"),
    _file("truth", "Write what happened here, and not beside the readings.", "path"),
    OUT,
)
CHECK_COMMAND = Command(
    "check",
    "Whether each snapshot was tampered with, and where.",
    CASE,
    READINGS,
    PLAN,
    *_READING,
    *_TESTING,
    ALPHA,
    DETECTOR,
    OUT,
)
CALIBRATE_COMMAND = Command(
    "calibrate",
    "The true branch data and meter gains, from a clean history.",
    CASE,
    READINGS,
    PLAN,
    *_READING,
    replace(MODEL_ERROR, default=defaults.PRIOR_MODEL_ERROR),
    replace(METER_ERROR, default=defaults.PRIOR_METER_ERROR),
    replace(OUT, help="Save the calibration as .json, or its tables as .csv, .tsv or .xlsx."),
)
MONITOR_COMMAND = Command(
    "monitor",
    "What happened over a stretch of time.",
    CASE,
    READINGS,
    PLAN,
    *_READING,
    *_TESTING,
    Parameter(
        "false_event_every",
        int,
        "N",
        "Clean snapshots for each false event, at least.",
        defaults.FALSE_EVENT_EVERY,
    ),
    WITHIN,
    _file("truth", "What simulate wrote with --truth. Score the events against it."),
    _file(
        "state",
        "Carry on from this file if it exists, and keep it up to date. Snapshots count on across "
        "runs. It is as secret as the schedule.",
        "path",
    ),
    Parameter(
        "on_event",
        None,
        "",
        "Called with each event as it is raised, and again if its cause changes.",
        types="callable",
    ),
    OUT,
    REPORT,
    COORDINATES,
)
COST_COMMAND = Command(
    "cost",
    "What dispatch costs, before a move and after it.",
    CASE,
    PLAN,
    MOVE,
    COSTS,
    _switch("rank_exposed", "Rank the exposed buses by the cost of a false load."),
    Parameter("buses", str, "LIST", "Price a false load at each of these.", types=_BUSES),
    Parameter(
        "load_factor", float, "X", "A false load is this times the true one.", defaults.LOAD_FACTOR
    ),
    _PLANS_METERS,
    PROTECTED_METERS,
    ZERO_INJECTION,
    OUT,
)
SCHEDULE_COMMAND = Command(
    "schedule",
    "The next secret moves for a plan's devices.",
    CASE,
    replace(PLAN, help="The plan whose devices are installed.", default=REQUIRED),
    Parameter("moves", int, "T", "How many moves. Default: one for each row of `load`."),
    MOVE,
    Parameter(
        "every",
        float,
        "N",
        "Give each move a secret number of snapshots to hold, N on average.",
    ),
    replace(WATCH, help=f"{WATCH.help} Default: a secrecy plan's own."),
    Parameter(
        "memory",
        int,
        "N",
        "Recent moves that the attacker may know, against which each move is scored. The plan's "
        "own is the first. If given, devices with many steps also avoid their settings in them.",
        defaults.MEMORY,
    ),
    Parameter(
        "min_detection",
        float,
        "SHARE",
        "The detection rate to keep against nominal and those moves. It is refused if the moves "
        "that reach it could be foretold.",
        defaults.MIN_DETECTION,
    ),
    replace(
        MIN_MOVE,
        help=f"{MIN_MOVE.help} If it is left out, the plan's own counts.",
        default=defaults.SCHEDULE_MIN_MOVE,
    ),
    replace(RANGE, help="Narrow the ratio limits that the plan saved.", default=None),
    MAX_COST_INCREASE,
    _file("load", "A table of load, with a row for each move."),
    COSTS,
    *_PLANS_NOISE,
    *_BOUND,
    replace(SEED, help=f"{SEED.help} Leave it out in operation, to keep the moves secret."),
    OUT,
)
REPRODUCE_COMMAND = Command(
    "reproduce",
    "Recompute the paper's tables and figures.",
    Parameter(
        "out", str, "DIR", "The folder for the figures, tables and index page.", REQUIRED, "path"
    ),
    FIXED_SEED,
)
