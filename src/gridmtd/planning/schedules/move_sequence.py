"""The result of `schedule`."""

from dataclasses import dataclass, field

from gridmtd.model.checksum import TERM_KEYS, document_checksum
from gridmtd.model.grid import Grid
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.move import Move
from gridmtd.model.result import FORMAT_VERSION, Record, Records, Result, derived, unlisted
from gridmtd.secrecy.drawing import Watching


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Schedule(Result):
    """The next secret moves for a plan's devices.

    Attributes
    ----------
    grid : Grid
        The grid before any move.
    format_version : int
        Of the schedule file that `save` writes.
    case : str
        The grid's name.
    memory : int
        How many recent moves the attacker may know.
    watch : int or None
        The snapshots under each move that the draws suit. None is the usual draw.
    min_move : float
        The least distance of a ratio from 1.
    watched : list of dict or None
        For each number of `snapshots` that the attacker reads under a move, these moves'
        `detection_rate`, which is the least of those `by_estimator`.
    move_every : int or None
        The most of those snapshots after which half of the unwatched gain in detection is left.
    stealthy_dimension : int
        The largest of any move, against nominal and against each of the recent ones.
    persistent_dimension : int
        What is left to an attack on the nominal model that must pass every move.
    worst_pair : dict
        The `move`, what it is `against`, and the lowest `detection_rate`.
    notices : tuple of str
        What was not modelled or not checked.
    made_under : dict
        The arguments that its figures assume, as for an `Assessment`.
    checksum : str
        Of what is read back from the schedule file, to show a cut or an edit.
    moves : tuple of Move
        `moves[0]` is move 1. In JSON each is its `details` with its `devices`.
    details : tuple of dict
        Each `move` and `period`, with `cost_before`, `cost_after`, `detection_rate` against
        nominal, `worst_detection_rate`, `largest_flow_change_mw` and its `pairs`.
    pairs : list of dict
        Each move against nominal and against each move that the attacker may know.
    """

    is_secret: bool = unlisted(True)
    grid: Grid = unlisted()
    limits: DeviceLimits = unlisted()
    details: tuple[Record, ...] = unlisted()
    watching: Watching = unlisted()
    pairs: list[Record] = derived(
        lambda r: [{"move": each["move"]} | pair for each in r.details for pair in each["pairs"]],
        key=False,
    )

    format_version: int = field(default=FORMAT_VERSION, init=False)
    case: str = derived(lambda r: r.grid.name)
    memory: int
    watch: int | None
    min_move: float
    watched: list[Record] | None = derived(lambda r: r.watching.rates)
    move_every: int | None = derived(lambda r: r.watching.move_every)
    stealthy_dimension: int
    persistent_dimension: int
    worst_pair: Record = derived(lambda r: min(r.pairs, key=lambda pair: pair["detection_rate"]))
    notices: tuple[str, ...]
    made_under: Record = field(default_factory=dict)
    checksum: str = derived(lambda r: document_checksum(r._read_back()))
    moves: tuple[Move, ...]

    def _devices(self) -> list[list[Record]]:
        limits = self.limits.described(self.moves[0].lines(self.grid))
        return [move.records(self.grid, limits) for move in self.moves]

    def _read_back(self) -> Record:
        """The keys that count when this is given as a plan."""
        moves = [d | {"devices": v} for d, v in zip(self.details, self._devices(), strict=True)]
        return {key: getattr(self, key, None) for key in TERM_KEYS} | {"moves": moves}

    def _document(self) -> Record:
        return super()._document() | {"moves": self._read_back()["moves"]}

    def tables(self) -> dict[str, Records]:
        numbered = enumerate(self._devices(), start=1)
        return {
            "devices": [{"move": n} | device for n, devices in numbered for device in devices],
            "moves": [{k: v for k, v in each.items() if k != "pairs"} for each in self.details],
            "pairs": self.pairs,
            "watched": self.watching.table(),
            "summary": [self._figures()],
        }

    def _headline(self) -> str:
        return (
            f"{self.grid.name}: {len(self.moves)} moves, dimension {self.stealthy_dimension}, "
            f"detection at least {self.worst_pair['detection_rate']:.1%}"
        )
