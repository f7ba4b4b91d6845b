"""What a saved plan or schedule says of how it was made."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gridmtd.defaults import ALPHA, DETECTOR, MEMORY
from gridmtd.errors import InputError

_ALLOWANCES = ("model_error", "meter_error", "zero_injection")  # which change an assessment's rate


@dataclass(frozen=True)
class StatedRate:
    """A detection rate against nominal that a file gives for a move, and the test behind it."""

    rate: float
    alpha: float
    detector: str


@dataclass(frozen=True)
class PlanTerms:
    """`made_under` has each argument that was not at its default, or True if its value is lost.

    A file that has no such key has `stated_rates`, by move, which show whether it assumed more.
    """

    objective: str | None = None
    watch: int | None = None
    is_schedule: bool = False
    has_periods: bool = False
    made_under: Mapping[str, Any] = field(default_factory=dict)
    stated_rates: Mapping[int, StatedRate] = field(default_factory=dict)


def plan_terms(document: Mapping[str, Any]) -> PlanTerms:
    moves, stated = document.get("moves") or (), document.get("made_under") or {}
    made_under = {key: value for key, value in stated.items() if value is not None}
    watch, memory, min_move = (_number(document, key) for key in ("watch", "memory", "min_move"))
    if "made_under" not in document:
        made_under |= {"memory": memory} if memory not in (None, MEMORY) else {}
        made_under |= {"min_move": min_move} if min_move else {}
        made_under |= {key: document[key] for key in _ALLOWANCES if document.get(key)}
    for key in ("memory", "min_move", "within", "model_error", "meter_error"):
        _number(made_under, key)
    for each in made_under.get("meters") or ():
        _number(each, "sigma")
    names = [each["meter"] for each in made_under.get("meters") or ()]
    if not all(isinstance(each, str) for each in names + made_under.get("protected_meters", [])):
        raise TypeError("a meter's name is not text")
    return PlanTerms(
        objective=document.get("objective"),
        watch=watch,
        is_schedule=bool(moves),
        has_periods=any(each.get("period") is not None for each in moves),
        made_under=made_under,
        stated_rates={} if "made_under" in document else _stated_rates(document),
    )


def _stated_rates(document: Mapping[str, Any]) -> dict[int, StatedRate]:
    if any(map(document.get, _ALLOWANCES)):
        return {}
    alpha, detector = document.get("alpha", ALPHA), document.get("detector", DETECTOR)
    return {
        each.get("move", 0): StatedRate(float(each["detection_rate"]), float(alpha), str(detector))
        for each in document.get("moves") or [document]
        if each.get("detection_rate") is not None
    }


def _number(record: Mapping[str, Any], key: str) -> Any:
    value = record.get(key)
    if value is None:
        return None
    is_count = key in ("watch", "memory", "within")
    if type(value) not in (int, float) or not 0 <= value < math.inf or (is_count and value % 1):
        raise InputError(f"its {key} is {value!r}, so the file is damaged; write it again")
    return int(value) if is_count else value
