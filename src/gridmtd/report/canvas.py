"""What the figures share: their style, and the grid as a backdrop."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, TypeAlias, TypeVar

import numpy as np
from plotly import graph_objects as go

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_coordinates
from gridmtd.model.grid import Grid
from gridmtd.report.layout import positions
from gridmtd.report.palette import INK, SERIES

Drawn = TypeVar("Drawn")
Several: TypeAlias = Drawn | Sequence[Drawn] | Mapping[str, Drawn]

_WEBGL = 3000  # buses, above which a map is drawn with WebGL
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")


class MapCanvas:
    """A grid's map. `point` is each node's place, `middle` each line's, and `size` a marker's."""

    def __init__(self, grid: Grid, coordinates: "TableSource | Floats | None") -> None:
        network = grid.network
        if not (coordinates is None or isinstance(coordinates, np.ndarray)):
            coordinates = read_coordinates(grid, coordinates)
        point = positions(network, coordinates)
        extent = np.ptp(point, axis=0).max() or 1
        self.point = ((point - point.min(axis=0)) * 1000 / extent).round(2)
        self.scatter: Any = go.Scattergl if network.nodes > _WEBGL else go.Scatter
        self.size = float(np.clip(110 / network.nodes**0.45, 3, 15))
        self._ends = self.point[network.from_index], self.point[network.to_index]
        self.middle = (self._ends[0] + self._ends[1]) / 2

    def lines(self, chosen: Flags, name: str, colour: str, width: float, **more: Any) -> Any:
        gaps = np.full(self.middle.shape, np.nan)
        x, y = np.stack([*self._ends, gaps], axis=1)[chosen].reshape(-1, 2).T.astype(np.float32)
        style = {"color": colour, "width": width}
        return self.scatter(x=x, y=y, mode="lines", name=name, line=style, hoverinfo="skip", **more)

    def marks(self, points: Floats, marker: dict[str, Any], **more: Any) -> Any:
        x, y = points.round(2).T.tolist()
        return self.scatter(x=x, y=y, mode="markers", marker=marker, **more)

    def figure(self, traces: list[Any]) -> Any:
        height = 540 if len(self.point) < 40 else 720
        figure = styled(go.Figure(traces), height, dragmode="pan", hovermode="closest")
        figure.update_layout(margin={"l": 5, "b": 5})
        return figure.update_xaxes(visible=False).update_yaxes(visible=False, scaleanchor="x")


def require(result: object, kind: type | tuple[type, ...]) -> None:
    if not isinstance(result, kind):
        names = " or ".join(each.__name__ for each in (kind if isinstance(kind, tuple) else [kind]))
        raise InputError(f"this figure draws {names} results, not {type(result).__name__}")


def named(results: "Several[Drawn]", kind: type[Drawn] | tuple[type, ...]) -> dict[str, Drawn]:
    """One result or several, by the labels for a legend, which are safe in a page."""
    if isinstance(results, Mapping):
        pairs = [(str(label), each) for label, each in results.items()]
    else:
        several: Sequence[Any] = results if isinstance(results, Sequence) else [results]
        pairs = [(_label(number, each), each) for number, each in enumerate(several, start=1)]
    if not pairs:
        raise InputError("there is nothing to draw; give one result or more")
    for _, each in pairs:
        require(each, kind)
    return {plain(label): each for label, each in pairs}


def _label(number: int, result: object) -> str:
    is_paper = getattr(result, "method", "") == "paper"
    about = "paper" if is_paper else getattr(result, "objective", "")
    return f"{number}: {about or getattr(result, 'case', '')}"


def plain(text: str) -> str:
    """Text from a user's file, made safe for Plotly, which reads labels as HTML."""
    return escape(text, quote=False)


def series(index: int) -> dict[str, str]:
    """The colour and dash that tell one of several results from the others."""
    return {"color": SERIES[index % len(SERIES)], "dash": _DASHES[index % len(_DASHES)]}


def styled(figure: Any, height: int, **layout: Any) -> Any:
    return figure.update_layout(
        template="simple_white",
        height=height,
        font={"family": "system-ui, sans-serif", "color": INK},
        margin={"l": 60, "r": 15, "t": 40, "b": 50},
        legend={"orientation": "h", "yanchor": "bottom", "y": 1.0, "itemsizing": "constant"},
        **layout,
    )
