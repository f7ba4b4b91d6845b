"""What a reader found in a file and left out of the model, as a few notices."""

from collections.abc import Iterable
from enum import Enum

from gridmtd.errors import listed

_MAX_LISTED = 3  # elements of each kind


class Affects(Enum):
    """The results that an omission can change, the most serious first."""

    DC = "DC flows and all that follows"
    AC = "AC results only"
    COST = "dispatch and cost only"


class Omissions:
    def __init__(self) -> None:
        self._found: dict[Affects, dict[str, list[object]]] = {each: {} for each in Affects}

    def add(self, kind: str, names: Iterable[object], affects: Affects) -> None:
        """Record some unmodelled elements of a kind, such as 'FACTS device', if there are any."""
        if every := list(names):
            self._found[affects].setdefault(kind, []).extend(every)

    def notices(self) -> list[str]:
        """One notice for each member of `Affects` that has omissions."""
        return [
            f"Not modelled, which affects {affects.value}: "
            + "; ".join(f"{kind} {listed(names, _MAX_LISTED)}" for kind, names in kinds.items())
            + "."
            for affects, kinds in self._found.items()
            if kinds
        ]
