"""The flags that several commands share."""

from typing import Annotated, Any

import typer


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


def switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


Case = Annotated[
    str, typer.Argument(metavar="CASE", help="A grid file, or a name such as case118.")
]
Json = Annotated[bool, switch("--json", "Print one JSON object and nothing else.")]
Out = Annotated[str | None, option("Save the result: .json, .csv, .tsv or .xlsx.", "FILE")]
MoveOut = Annotated[
    str | None, option("Save the result: .json, .csv, .xlsx, or .m for the moved grid.", "FILE")
]
Report = Annotated[str | None, option("Write a page to read and share.", "FILE.html")]
Coordinates = Annotated[str | None, option("A bus,x,y table for the report's map.", "FILE")]
Seed = Annotated[int | None, option("The same output for the same seed.", "S")]
Plan = Annotated[str | None, option("A plan or schedule file, or a branch,ratio table.", "P")]
Move = Annotated[int | None, option("Which move, where --plan is a schedule.", "N")]
Known = Annotated[str | None, option("The move that the attacker knows. Default: nominal.", "P")]
KnownMove = Annotated[int | None, option("Which move, where --known is a schedule.", "N")]
Meters = Annotated[str | None, option("A meter,sigma_mw table. Default: every meter.", "FILE")]
Sigma = Annotated[float, option("Noise in MW on meters without their own; 0 for none.", "X")]
Alpha = Annotated[float, option("The false alarm rate.", "A")]
Detector = Annotated[str, option("The test that raises an alarm.", "chi2|subspace|bus")]
Model = Annotated[str, option("The power flow model.", "dc|ac", "--model")]
Costs = Annotated[str | None, option("A table of costs, generator limits or ratings.", "FILE")]
CostCap = Annotated[float | None, option("The most that a move may add to the cost.", "PERCENT")]
Closing = Annotated[
    bool, switch("--closing-meters", "List the fewest tamper-proof meters that close the rest.")
]
Workers = Annotated[int, option("Processes for a long study.", "N")]
Scheduler = Annotated[str | None, option("Run a long study on this Dask cluster.", "ADDRESS")]
