"""The simulated attackers against whom a defence is scored, by their kind in a table of events.

To add one, write a subclass of `Attacker` and give it a line here.
"""

from typing import TYPE_CHECKING

from gridmtd.registry import Registry

if TYPE_CHECKING:
    from gridmtd.studies.attackers.attacker import Attacker

ATTACKERS: "Registry[type[Attacker]]" = Registry(
    "attacker",
    __name__,
    {
        "attack": "adding:OldModel",
        "ramp": "adding:SlowRamp",
        "redistribution": "adding:LoadRedistribution",
        "group": "adding:GroupShift",
        "late": "adding:SnapshotLate",
        "rewrite": "adding:SameSnapshot",
        "replay": "replacing:Replay",
        "overwrite": "replacing:Overwrite",
        "scale": "replacing:Scaling",
    },
)
