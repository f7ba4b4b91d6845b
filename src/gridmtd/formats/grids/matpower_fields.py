"""Which fields of a MATPOWER case are read, which cannot matter, and which get a notice."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmtd.formats.grids.omissions import Affects, Omissions

_READ = (
    "version baseMVA bus gen branch gencost dcline dcline_holds branch_joins branch_movable "
    "branch_transformer branch_shunts"
)
# Places and groupings, and what a solver leaves in the case that it returns.
_IGNORED = (
    "areas bus_geo bus_coords bus_location order internal om x mu f g dg var lin nle nli nln qdc "
    "nlc cost raw et success iterations"
)
# What extends an optimal power flow, or shapes costs alone.
_DISPATCH = (
    "A l u N Cw H fparm z0 zl zu if reserves softlims dclinecost user_constraints userfcn "
    "ne_branch branch_currents"
)
_AC_ONLY = "branch_g branch_r_asym branch_g_asym branch_b_asym svc ssc"
_AFFECTS = {
    **dict.fromkeys(_DISPATCH.split(), Affects.COST),
    **dict.fromkeys(_AC_ONLY.split(), Affects.AC),
}


def omissions_of(case: Mapping[str, Any]) -> Omissions:
    """The fields that are set and not read. An unknown table is taken to affect DC flows."""
    passed = {*_READ.split(), *_IGNORED.split()}
    found = {}
    for key, value in case.items():
        field = str(key).split(".")[0]
        least = 1 if field in _AFFECTS or field != key else 2  # one number alone is no element
        if field not in passed and _is_set(value, least):
            found[field] = _AFFECTS.get(field, Affects.DC)
    omissions = Omissions()
    for field, affects in found.items():
        omissions.add("the case's", [field], affects)
    return omissions


def _is_set(value: Any, least: int) -> bool:
    """Whether a value holds `least` numbers or more, not all 0. Text does not count."""
    if isinstance(value, Mapping):
        return any(_is_set(each, 1) for each in value.values())
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        parts = value.ravel() if isinstance(value, np.ndarray) else value
        return any(_is_set(each, 1) for each in parts)
    if hasattr(value, "nnz"):  # a sparse matrix
        return bool(value.nnz)
    array = np.asarray(value)
    return array.dtype.kind in "biufc" and array.size >= least and bool(array.any())
