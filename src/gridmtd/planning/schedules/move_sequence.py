"""The result of `schedule`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter

from gridmtd.guarantee.false_flow import FalseFlow
from gridmtd.model.bound_statement import BoundStatement
from gridmtd.model.checksum import checksum, compact_checksum, terms_of
from gridmtd.model.grid import Grid
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.move import Move, ratio_table
from gridmtd.model.result import (
    COMPACT_VERSION,
    FORMAT_VERSION,
    Record,
    Records,
    Result,
    derived,
    unlisted,
)
from gridmtd.secrecy.watched_results import WatchedRates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Schedule(Result):
    """The next secret moves for a plan's devices.

    Attributes
    ----------
    grid : Grid
        The grid before any move.
    format_version : int
        Of its JSON, and of the file that `save` writes. Past 10,000 moves or 256 MiB the file has
        version 2 instead, which lists the devices once and has a checksum of its own.
    case : str
        The grid's name.
    memory : int
        How many recent moves the attacker may know.
    watch : int or None
        The snapshots under each move that the draws suit. None is the usual draw.
    min_move : float
        The least distance of a ratio from 1.
    every : float or None
        The mean number of snapshots for which a move is held, if the moves have holds.
    watched : list of dict or None
        For each number of `snapshots` that the attacker reads under a move, these moves'
        `detection_rate` and `detection_rate_ac`, as for an `Assessment`.
    move_every : int or None
        The most of those snapshots after which half of what secrecy gains is left, going by the
        lower of the two rates.
    false_flow : dict
        The false-flow bounds, as for an `Assessment`, with the draws as the dispatch left them.
    protected_meters : list of str
        The tamper-proof meters that those rely on.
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
        nominal, `worst_detection_rate`, `largest_flow_change_mw` and its `pairs`. With `every`, its
        `hold` is the secret number of snapshots for which it stays in force.
    pairs : list of dict
        Each move against nominal and against each move that the attacker may know.
    """

    is_secret: bool = unlisted(True)
    grid: Grid = unlisted()
    limits: DeviceLimits = unlisted()
    details: tuple[Record, ...] = unlisted()
    watching: WatchedRates = unlisted()
    bounds: FalseFlow = unlisted()
    pairs: list[Record] = derived(lambda r: list(r._pairs()), key=False)

    format_version: int = field(default=FORMAT_VERSION, init=False)
    case: str = derived(lambda r: r.grid.name)
    memory: int
    watch: int | None
    min_move: float
    every: float | None = None
    watched: list[Record] | None = derived(lambda r: r.watching.rates)
    move_every: int | None = derived(lambda r: r.watching.move_every)
    false_flow: Record = derived(lambda r: r.bounds.record())
    protected_meters: list[str] = derived(lambda r: r.bounds.protected_meters)
    stealthy_dimension: int
    persistent_dimension: int
    worst_pair: Record = derived(lambda r: min(r._pairs(), key=itemgetter("detection_rate")))
    notices: tuple[str, ...]
    made_under: Record = field(default_factory=dict)
    checksum: str = derived(lambda r: checksum(r._numbered_devices(), terms_of(r), holds=r.details))
    moves: tuple[Move, ...]

    def _pairs(self) -> Iterator[Record]:
        return ({"move": each["move"]} | pair for each in self.details for pair in each["pairs"])

    @cached_property
    def _first_devices(self) -> list[Record]:
        first = self.moves[0]
        return first.records(self.grid, self.limits.described(first.lines(self.grid)))

    def _devices(self, move: Move) -> Iterator[Record]:
        for device, ratio in zip(self._first_devices, move.values(), strict=True):
            yield device | {"ratio": ratio}

    def _numbered_devices(self) -> Iterator[tuple[int, Iterator[Record]]]:
        return enumerate(map(self._devices, self.moves), start=1)

    def _read_back(self) -> Record:
        """The keys that count when this is given as a plan, in the compact layout."""
        ratios = ratio_table(self.moves, self.moves[0])
        devices = [{k: v for k, v in each.items() if k != "ratio"} for each in self._first_devices]
        numbers, terms = [each["move"] for each in self.details], terms_of(self)
        rows = zip(self.details, ratios.tolist(), strict=True)
        listed = {"devices": devices, "moves": [each | {"ratios": row} for each, row in rows]}
        total = compact_checksum(terms | listed, numbers, ratios)
        return terms | {"format_version": COMPACT_VERSION, "checksum": total} | listed

    def _document(self) -> Record:
        listed = zip(self.details, map(self._devices, self.moves), strict=True)
        moves = (each | {"devices": list(devices)} for each, devices in listed)
        return super()._document() | {"moves": moves}

    def _compact(self) -> Record:
        """Every key, in format version 2."""
        keys = [each.name for each in self._keys() if each.name not in ("checksum", "moves")]
        return {key: getattr(self, key) for key in keys} | self._read_back()

    def tables(self) -> dict[str, Records]:
        keys = ("move", "hold") if self.every else ("move",)
        moves = zip(self.details, map(self._devices, self.moves), strict=True)
        labelled = (({key: each[key] for key in keys}, devices) for each, devices in moves)
        return {
            "devices": [label | device for label, devices in labelled for device in devices],
            "moves": [{k: v for k, v in each.items() if k != "pairs"} for each in self.details],
            "pairs": self.pairs,
            "watched": self.watching.table(),
            "summary": [self._figures()],
        } | self.bounds.tables()

    def _headline(self) -> str:
        return (
            f"{self.grid.name}: {BoundStatement.of(self, len(self.moves[0])).headline()}; "
            f"{len(self.moves)} moves, dimension {self.stealthy_dimension}, "
            f"detection at least {self.worst_pair['detection_rate']:.1%}"
        )

    def _opening(self) -> list[str]:
        return BoundStatement.of(self, len(self.moves[0])).paragraph()
