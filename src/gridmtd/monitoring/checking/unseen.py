"""The tally of the buses that the meters could not see, and the notices that name them."""

from collections import Counter
from dataclasses import dataclass, field

from gridmtd.errors import listed
from gridmtd.monitoring.checking.verdict import Verdict


@dataclass(eq=False)
class UnseenBuses:
    """Takes note of each verdict. The counts are of the snapshots that were estimated."""

    snapshots: int = 0
    unobservable: Counter[int] = field(default_factory=Counter)  # by bus
    apart: Counter[int] = field(default_factory=Counter)  # in an island that is not the largest

    def note(self, verdict: Verdict) -> None:
        if verdict.fit or verdict.unobservable_buses:
            self.snapshots += 1
            self.unobservable.update(verdict.unobservable_buses)
        if verdict.fit and (islands := verdict.fit.linearisation.topology.islands):
            apart = ~(islands.in_largest | islands.unobservable)
            self.apart.update(islands.network.bus_id[apart].tolist())

    @property
    def buses(self) -> tuple[int, ...]:
        """Those that were unobservable at any time."""
        return tuple(sorted(self.unobservable))

    def notices(self) -> list[str]:
        always = [bus for bus in self.buses if self.unobservable[bus] == self.snapshots]
        at_times = [
            f"{bus} ({n:,})" for bus, n in self.unobservable.most_common() if n < self.snapshots
        ]
        notices = []
        if always:
            notices.append(
                f"No meter observes bus {listed(always)}. The rest of the grid is tested, and no "
                "flow on a branch that ends there is known or vouched for."
            )
        if at_times:
            notices.append(
                f"Missing readings left bus {listed(at_times, 5)} unobservable in that many of "
                f"{self.snapshots:,} snapshots. Whatever the other meters observe was still tested."
            )
        if self.apart:
            notices.append(
                f"No metered branch ties bus {listed(sorted(self.apart))} to the largest "
                "observable island, at least at times. They are tested as islands of their own."
            )
        return notices
