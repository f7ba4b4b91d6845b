"""How the evidence ran over time, in a bounded number of points."""

from dataclasses import dataclass, field

from gridmtd.model.result import Record

_MOST_POINTS = 2000


@dataclass(eq=False)
class Timeline:
    """Each point stands for `width` snapshots, and has the largest of their figures."""

    points: list[Record] = field(default_factory=list)
    width: int = 1
    count: int = 0

    def add(self, time: str, score: float | None, misfit: float | None) -> None:
        point = {
            "snapshot": self.count + 1,
            "time": time or None,
            "score": score,
            "misfit": misfit,
        }
        if self.count % self.width:
            self.points[-1] = _merged(self.points[-1], point)
        else:
            self.points.append(point)
        self.count += 1
        if self.count == _MOST_POINTS * self.width:
            self.points = list(map(_merged, self.points[::2], self.points[1::2]))
            self.width *= 2


def _merged(one: Record, other: Record) -> Record:
    return one | {
        key: max((each[key] for each in (one, other) if each[key] is not None), default=None)
        for key in ("score", "misfit")
    }
