"""What `calibrate` prints."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from gridmtd.cli.terminal import aligned, table, with_notes, wrapped
from gridmtd.model.units import meter_label
from gridmtd.report.wording import branch_name, counted

if TYPE_CHECKING:
    from gridmtd.model.calibration import Calibration


def calibration_text(result: "Calibration") -> str:
    def error(record: dict[str, Any], name: str) -> str:
        value, sigma = (record[f"{name}_{part}_percent"] for part in ("error", "sigma"))
        return "-" if value is None else f"{value:+.1f} ± {sigma:.1f}"

    branches = [
        (each["branch"], branch_name(each), *(error(each, name) for name in ("x", "r", "charging")))
        for each in result.furthest_branches[:5]
    ]
    meters = [(meter_label(each), error(each, "gain")) for each in result.furthest_meters[:5]]
    misfit = f"{result.misfit_before:.2f} before, {result.misfit_after:.2f} after; noise gives 1"
    history = "LOOKS ATTACKED; see the note" if result.looks_attacked else "no attack stands out"
    facts = [("Misfit", misfit), ("History", history)]
    if result.events:
        causes = Counter(event["cause"] for event in result.events).most_common()
        facts.append(("Mended or left out", ", ".join(f"{cause} {n:,}" for cause, n in causes)))
    return with_notes(
        wrapped(
            "",
            f"Calibration of {result.case}: {result.snapshots_used:,} of "
            f"{counted(result.snapshots, 'snapshot')}, under {counted(result.moves_used, 'move')} "
            f"({result.model.upper()} model)",
        ),
        aligned(facts),
        table("Branches furthest off, in percent", "branch|buses|x|r|charging", branches, 0),
        table("Meters furthest off, in percent", "meter|gain", meters, 0),
        *_noise_table(result),
        notices=result.notices,
    )


def _noise_table(result: "Calibration") -> list[str]:
    """Nothing, if the noise is as stated."""
    rows = [
        (
            each["quantity"],
            f"{each['spread']:.2f} ({each['largest_spread']:.2f})",
            f"{each['offset_spread']:.2f}",
            f"{each['correlation']:.2f} ({each['largest_correlation']:.2f})",
            "normal" if each["tail_degrees"] is None else f"t, {each['tail_degrees']:.0f} degrees",
        )
        for each in result.noise
    ]
    title = "Noise of the median meter (and the worst), and typical offsets, in stated σ"
    return [table(title, "meters|spread|offsets|correlation|tails", rows, 0)] * bool(
        result.meter_noise
    )
