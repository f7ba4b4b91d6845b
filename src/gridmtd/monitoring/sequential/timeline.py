"""How the evidence ran over time, in a bounded number of points."""

from gridmtd.model.result import Record

_MOST_POINTS = 2000


class Timeline:
    """Each point stands for `width` snapshots, and has the largest of their figures."""

    def __init__(self) -> None:
        self.points: list[Record] = []
        self._width, self._count = 1, 0

    def add(self, time: str, score: float | None, misfit: float | None) -> None:
        point = {
            "snapshot": self._count + 1,
            "time": time or None,
            "score": score,
            "misfit": misfit,
        }
        if self._count % self._width:
            self.points[-1] = _merged(self.points[-1], point)
        else:
            self.points.append(point)
        self._count += 1
        if self._count == _MOST_POINTS * self._width:
            self.points = list(map(_merged, self.points[::2], self.points[1::2]))
            self._width *= 2


def _merged(one: Record, other: Record) -> Record:
    return one | {
        key: max((each[key] for each in (one, other) if each[key] is not None), default=None)
        for key in ("score", "misfit")
    }
