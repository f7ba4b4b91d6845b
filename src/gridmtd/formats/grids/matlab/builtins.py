"""The constants, operators and functions that a case file may use."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _columns(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What each of MATPOWER's index functions returns, in the order in which it returns them.
INDEX_FUNCTIONS = {
    "idx_bus": _columns("PQ PV REF NONE")
    | _columns("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _columns("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _columns("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _columns("PF QF PT QT MU_SF MU_ST", 14)
    | _columns("ANGMIN ANGMAX", 12)
    | _columns("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _columns("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _columns("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _columns("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _columns("PW_LINEAR POLYNOMIAL") | _columns("MODEL STARTUP SHUTDOWN NCOST COST"),
}

CONSTANTS = {
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "pi": math.pi,
    "true": True,
    "false": False,
}

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^"), np.power),
    "==": np.equal,
    **dict.fromkeys(("~=", "!="), np.not_equal),
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
}


def _find(values: Any) -> Any:
    found = np.flatnonzero(values.ravel(order="F")) + 1.0
    return found[None, :] if len(values) == 1 else found[:, None]


# Functions of one argument.
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "find": _find,
}
