"""`reproduce`."""

import os
from pathlib import Path

import numpy as np

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import whole
from gridmtd.api.documentation import documented
from gridmtd.errors import InputError
from gridmtd.formats.atomic import atomic_file, write_text
from gridmtd.formats.tables.writer import write_tables
from gridmtd.paper import attacks, dimensions, dispatches, selections
from gridmtd.paper.findings import Finding, Reproduction
from gridmtd.progress import announce, listening
from gridmtd.report.templating import render


@documented(*parameters.REPRODUCE_COMMAND)
def reproduce(out: str | os.PathLike[str], *, seed: int = defaults.SEED) -> Reproduction:
    """Recompute the paper's examples, tables and figures, and set its values beside ours.

    The folder gets a CSV file for each, a PNG for each figure, and `index.html`. It takes about a
    minute.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Reproduction
        Each finding, with whether it agrees.

    Raises
    ------
    InputError
        If the folder cannot be written.

    Examples
    --------
    >>> result = gridmtd.reproduce("paper")
    >>> result.to_frame("table_2").ours.tolist()
    [17, 32, 49, 17]
    """
    folder, findings = Path(out), list[Finding]()
    parts = (dimensions, attacks, selections, dispatches)
    streams = np.random.default_rng(whole("seed", seed)).spawn(len(parts))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None
    for place, (part, rng) in enumerate(zip(parts, streams, strict=True), start=1):
        announce(f"Recomputing the paper (part {place} of {len(parts)})")
        with listening(lambda _: None):  # its thousands of small steps are no news
            findings += part.findings(rng)
    announce("Drawing the figures")
    for finding in findings:
        write_tables(folder / f"{finding.key}.csv", {finding.key: finding.table})
        if finding.draw:
            with atomic_file(folder / f"{finding.key}.png") as stream:
                finding.draw().savefig(stream, format="png", dpi=130, bbox_inches="tight")
    write_text(folder / "index.html", render("reproduction.html", findings=findings, seed=seed))
    return Reproduction(index=folder / "index.html", findings=tuple(findings))
