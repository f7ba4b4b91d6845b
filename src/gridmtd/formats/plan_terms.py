"""What a saved plan or schedule says of how its secret moves are drawn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gridmtd.defaults import MEMORY, SCHEDULE_MIN_MOVE
from gridmtd.errors import InputError


@dataclass(frozen=True)
class PlanTerms:
    """A file that lacks a key, as older ones and tables do, has its default."""

    objective: str | None = None
    watch: int | None = None
    memory: int = MEMORY
    min_move: float = SCHEDULE_MIN_MOVE
    is_schedule: bool = False
    has_periods: bool = False


def plan_terms(document: Mapping[str, Any]) -> PlanTerms:
    numbers = {key: document.get(key) for key in ("watch", "memory", "min_move")}
    for key, value in numbers.items():
        kinds = (int, float) if key == "min_move" else (int,)
        if value is not None and not (type(value) in kinds and 0 <= value < math.inf):
            raise InputError(f"its {key} is {value!r}, so the file is damaged; write it again")
    moves = document.get("moves") or ()
    return PlanTerms(
        objective=document.get("objective"),
        is_schedule=bool(moves),
        has_periods=any(each.get("period") is not None for each in moves),
        **{key: value for key, value in numbers.items() if value is not None},
    )
