"""The tally of the buses that the meters could not see, and the notices that name them."""

from collections import Counter
from dataclasses import dataclass, field

from gridmtd.errors import counted, listed
from gridmtd.monitoring.checking.verdict import Verdict


@dataclass(eq=False)
class UnseenBuses:
    """Takes note of each verdict. The counts are of the snapshots that were estimated."""

    snapshots: int = 0
    unobservable: Counter[int] = field(default_factory=Counter)  # by bus
    apart: Counter[int] = field(default_factory=Counter)  # in an island that is not the largest
    while_late: Counter[int] = field(default_factory=Counter)  # with late units left out

    def note(self, verdict: Verdict) -> None:
        if verdict.fit or verdict.unobservable_buses:
            self.snapshots += 1
            self.unobservable.update(verdict.unobservable_buses)
            if verdict.snapshot.telemetry.late:
                self.while_late.update(verdict.unobservable_buses)
        if verdict.fit and (islands := verdict.fit.linearisation.topology.islands):
            apart = ~(islands.in_largest | islands.unobservable)
            self.apart.update(islands.network.bus_id[apart].tolist())

    @property
    def buses(self) -> tuple[int, ...]:
        """Those that were unobservable at any time, unless only while late units caught up.

        That excuse holds for half the snapshots at most, as under moves that are held for two.
        """
        return tuple(
            bus
            for bus, count in sorted(self.unobservable.items())
            if count > self.while_late[bus] or 2 * count > self.snapshots
        )

    def notices(self) -> list[str]:
        counts = Counter({bus: self.unobservable[bus] for bus in self.buses})
        always = [bus for bus, count in counts.items() if count == self.snapshots]
        at_times = [f"{bus} (in {n:,})" for bus, n in counts.most_common() if n < self.snapshots]
        notices = []
        if always:
            notices.append(
                f"No meter observes bus {listed(always)}. The rest of the grid is tested, and no "
                "flow on a branch that ends there is known or vouched for."
            )
        if at_times:
            notices.append(
                f"In some of the {self.snapshots:,} snapshots, missing readings left bus "
                f"{listed(at_times, 5)} unobservable. Whatever the other meters observe was still "
                "tested."
            )
        if briefly := sorted(self.unobservable.keys() - counts.keys()):
            notices.append(
                f"While late units caught up with a move, {counted(len(briefly), 'bus')} "
                f"could not be seen: {listed(briefly, 5)}. Each was tested at the other times."
            )
        if self.apart:
            notices.append(
                f"No metered branch ties bus {listed(sorted(self.apart))} to the largest "
                "observable island, at least at times. They are tested as islands of their own."
            )
        return notices
