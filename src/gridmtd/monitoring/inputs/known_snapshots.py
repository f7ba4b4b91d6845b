"""Telling readings that a run has had already, where no clock time tells it.

After a kill the same readings come again, and a log that grows is read from its start each time.
Each snapshot is known by a digest of its time, as it is written, and its values.
"""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from gridmtd.errors import InputError, counted
from gridmtd.model.readings import Batch

_LATEST = 1024  # snapshots, by which one part may overlap the last
_OPENINGS = 256  # parts, from whose first snapshot the readings may begin again


@dataclass(eq=False)
class KnownSnapshots:
    """Digests of the `latest` of `count` snapshots, and of the first of each part by its number."""

    count: int = 0
    latest: list[int] = field(default_factory=list)
    openings: dict[int, int] = field(default_factory=dict)

    def add(self, batch: Batch) -> None:
        self.count += len(batch.rows)
        self.latest = (self.latest + _digests(batch))[-_LATEST:]

    def open_part(self, digest: int) -> int:
        """The number that the run gave to a part's first snapshot, or else the next one."""
        age = self.latest[::-1].index(digest) if digest in self.latest else -1
        number = self.openings.setdefault(digest, self.count - age)
        if len(self.openings) > _OPENINGS:  # the first of all stays
            del self.openings[list(self.openings)[1]]
        return number

    def contradicts(self, number: int, digest: int) -> bool:
        age = self.count - number
        return age < len(self.latest) and self.latest[-1 - age] != digest


class Repeats:
    """Passes over the snapshots at the start of some readings that are `known` already."""

    def __init__(self, known: KnownSnapshots) -> None:
        self._known, self._last = known, known.count
        self._first: int | None = None  # the number that the run gave to the first of them
        self._passed = 0

    def new_in(self, batch: Batch) -> Batch:
        if self._first is None:
            self._first = self._known.open_part(_digests(batch[:1])[0])
        number = self._first + self._passed
        if not (digests := _digests(batch[: self._last + 1 - number])):
            return batch
        for place, digest in enumerate(digests):
            if self._known.contradicts(number + place, digest):
                raise InputError(
                    f"these readings begin as the run did at its snapshot {self._first:,}, but row "
                    f"{batch.rows[place]} is not its snapshot {number + place:,}; give the same "
                    f"readings again, or only those after snapshot {self._last:,}, or a column of "
                    "dates and times"
                )
        self._passed += len(digests)
        return batch[len(digests) :]

    def notices(self) -> list[str]:
        return [
            f"Passed over, as already in the state file: the first "
            f"{counted(self._passed, 'snapshot')} of these readings."
        ] * bool(self._passed)


def _digests(batch: Batch) -> list[int]:
    """Blank readings count alike, whatever bits their NaN has."""
    values = np.where(np.isnan(batch.values), np.inf, batch.values).astype("<f8")
    return [
        int.from_bytes(hashlib.sha256(row.tobytes() + ascii(time).encode()).digest()[:8])
        for time, row in zip(batch.times, values, strict=True)
    ]
