"""The map of a defence: each line's false-flow bound, the devices, the meters and the buses."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.detection.assessment import Assessment
from gridmtd.detection.scoring import EXPOSURES
from gridmtd.model.bound_statement import rounded_up
from gridmtd.model.meters import Meters
from gridmtd.model.plain_names import line_by_buses, line_in_words, meter_in_words
from gridmtd.model.result import Record
from gridmtd.report.bound_wording import GIVEN, NEW, SUGGESTED, BoundWording, bound_text
from gridmtd.report.canvas import MapCanvas, plain
from gridmtd.report.palette import INK, PURPLE, SCALE, SLATE, VERMILION, WHITE, YELLOW

_LABELLED = 130  # buses, up to which each has its number beside it
_SMALL = 40  # buses, up to which the meters have their names too
_NAMED = 3000  # buses, above which a line's hover text leaves out its names, to keep the page small
_LEAST_PIXELS = 7  # of a cross or a meter that is to be seen without zooming
_MOST_MARKED = 500  # of those; more would hide the map
_ALONG = 0.27  # of a line's length: how far from its own end a flow meter is drawn
_BESIDE = 0.22  # of a typical line's length: how far from its bus an injection meter is drawn
_ROUND_MW = np.outer(10.0 ** np.arange(-1, 13), [1, 2, 5]).ravel()
_LEAST_RANGE = 1.25  # of the last colour, as the ratio of its ends
_QUARTER_TURN = np.array([[0, 1], [-1, 0]])
_SIDES = (  # of a mark, anticlockwise
    *("middle right", "top right", "top center", "top left"),
    *("middle left", "bottom left", "bottom center", "bottom right"),
)
_METER_MARKS = {  # the name in the legend, the symbol and its colour
    GIVEN: ("Meter protected already", "triangle-down", WHITE),
    SUGGESTED: ("Closing meter, not in the bounds", "triangle-right", WHITE),
    NEW: ("Meter to protect", "triangle-up", YELLOW),
}


def bounds_of(result: Assessment) -> Floats:
    """For each line; infinite where there is none."""
    bounds = (each["bound_mw"] for each in result.false_flow["branches"])
    return np.array([np.inf if each is None else each for each in bounds], dtype=float)


def class_limits(results: Iterable[Assessment]) -> Floats:
    """The upper end of each colour's range in MW: round numbers, and last the worst bound."""
    bounds: Floats = np.concatenate([bounds_of(each) for each in results])
    if not (bounds := bounds[np.isfinite(bounds)]).size:
        return bounds
    lowest, worst = np.quantile(bounds, 0.1), bounds.max()
    inner = _ROUND_MW[(lowest <= _ROUND_MW) & (worst > _LEAST_RANGE * _ROUND_MW)]
    spread = np.linspace(0, len(inner) - 1, min(len(inner), len(SCALE) - 1))
    return np.append(inner[spread.round().astype(int)], worst)


@dataclass(frozen=True, eq=False)
class BoundMap:
    """`limits_mw` is from `class_limits`, so that several maps can share one scale."""

    result: Assessment
    canvas: MapCanvas
    limits_mw: Floats

    def figure(self) -> Any:
        protected = self.result.scoring.protected
        is_large = len(protected) > _NAMED
        traces = [
            *self._bounded_lines(),
            *self._unbounded_lines(),
            self._line_texts(),
            *self._devices(),
            *self._meters(),
            *self._worst_line(),
            self._buses(protected, "Protected bus", SLATE, "circle", 0.55),
            self._buses(~protected, "Exposed bus", PURPLE, "diamond", 0.55 if is_large else 0.85),
        ]
        return with_scale_legend(self.canvas.figure(traces)).update_layout(modebar_orientation="v")

    @cached_property
    def _bound_mw(self) -> Floats:
        return bounds_of(self.result)

    def _bounded_lines(self) -> Iterator[Any]:
        """A larger bound is both darker and thicker."""
        limits, thinnest = self.limits_mw, max(self.canvas.size / 8, 0.6)
        classes = np.searchsorted(limits, self._bound_mw)
        shades = np.arange(len(limits)) + (len(SCALE) - len(limits)) // 2
        for index, shade in enumerate(shades.tolist()):
            if (chosen := classes == index).any():
                start = f"{rounded_up(limits[index - 1])} to" if index else "Up to"
                name = f"{start} {bound_text(limits[index])} ({chosen.sum():,})"
                width = thinnest + shade * max(thinnest / 2, 0.55)
                yield self.canvas.lines(
                    chosen, name, SCALE[shade], width, legend="legend2", legendrank=index
                )

    def _unbounded_lines(self) -> Iterator[Any]:
        """Dashed, and crossed too unless they are very many."""
        canvas, chosen = self.canvas, np.isinf(self._bound_mw)
        if not (count := int(chosen.sum())):
            return
        shared = {"legend": "legend2", "legendgroup": "No bound"}
        width = max(canvas.size / 7, 0.8)
        lines = canvas.lines(chosen, f"No bound ({count:,})", VERMILION, width, **shared)
        yield lines.update(line_dash="dot")
        if count <= _MOST_MARKED:
            size = max(0.6 * canvas.size, _LEAST_PIXELS)
            marker = {"symbol": "x", "color": VERMILION, "size": size}
            yield canvas.marks(
                canvas.middle[chosen], marker, hoverinfo="skip", showlegend=False, **shared
            )

    def _worst_line(self) -> Iterator[Any]:
        """A ring round the line with the largest bound, where every line has one."""
        if (worst_mw := self.result.false_flow["worst_mw"]) and len(self._bound_mw) > 1:
            size = max(2 * self.canvas.size, 26)
            marker = {"symbol": "circle-open", "color": VERMILION, "size": size, "line_width": 3}
            place = self.canvas.middle[[self._bound_mw.argmax()]]
            name = f"Worst line ({bound_text(worst_mw)})"
            yield self.canvas.marks(place, marker, name=name, hoverinfo="skip")

    def _line_texts(self) -> Any:
        """An unseen point on each line, since Plotly shows no text for a line itself."""
        marker = {"opacity": 0, "size": self.canvas.size, "color": INK}
        texts = list(map(self._about_line, self.result.false_flow["branches"]))
        return self.canvas.marks(
            self.canvas.middle, marker, hovertext=texts, hoverinfo="text", showlegend=False
        )

    def _about_line(self, record: Record) -> str:
        grid, move, branch = self.result.grid, self.result.move, record["branch"]
        bound, known = record["bound_mw"], record["bound_if_move_known_mw"]
        name = (line_in_words if grid.network.nodes <= _NAMED else line_by_buses)(grid, branch)
        text: str = f"{plain(name)}: {bound_text(bound)}"
        text += f"<br>{bound_text(known)} if the move is known" * (known != bound)
        return text + (f"<br>device, ratio {move[branch]:.4f}" if branch in move else "")

    def _devices(self) -> Iterator[Any]:
        canvas, moved = self.canvas, self.result.move.lines(self.result.grid)
        if len(moved):
            marker = self._outlined("square", WHITE, 0.55 * canvas.size)
            name = f"Device ({len(moved):,})"
            yield canvas.marks(canvas.middle[moved], marker, name=name, hoverinfo="skip")

    def _meters(self) -> Iterator[Any]:
        grid, wording = self.result.grid, self._wording
        for part, (label, symbol, colour) in _METER_MARKS.items():
            if names := wording.meters_that_are(part):
                shown = list(map(plain, names))
                words = [plain(meter_in_words(grid, name)) for name in names]
                meters = Meters.named(grid, names)
                places = self._places(meters)
                marks = self.canvas.marks(
                    places,
                    self._outlined(symbol, colour, self._size_for(len(names))),
                    name=f"{label} ({len(names):,})",
                    ids=shown,
                    hovertext=[f"{name}, {text}" for name, text in zip(shown, words, strict=True)],
                    hoverinfo="text",
                )
                if grid.network.nodes <= _SMALL:
                    away = places - self.canvas.point[meters.node]
                    on_line = meters.place >= grid.network.nodes
                    away[on_line] = away[on_line] @ _QUARTER_TURN
                    sides = _sides(away)
                    marks.update(mode="markers+text", text=shown, textposition=sides)
                yield marks.update(textfont={"size": 11, "style": "italic"})

    def _places(self, meters: Meters) -> Floats:
        """A flow meter is on its line, near its own end. Any other is beside its bus."""
        network, point = self.result.grid.network, self.canvas.point
        lengths = np.linalg.norm(point[network.from_index] - point[network.to_index], axis=1)
        reach = _BESIDE * (np.median(lengths) if network.lines else 1)
        beside = point + reach * self._clear_ways
        far = np.r_[np.arange(network.nodes), network.to_index, network.from_index][meters.place]
        along = (1 - _ALONG) * point[meters.node] + _ALONG * point[far]
        is_at_bus = meters.place[:, None] < network.nodes
        return np.asarray(np.where(is_at_bus, beside[meters.node], along))

    @cached_property
    def _clear_ways(self) -> Floats:
        """For each node, a unit vector into the widest gap between its lines."""
        network, point = self.result.grid.network, self.canvas.point @ [1, 1j]
        node = np.r_[network.from_index, network.to_index]
        angle = np.angle(point[np.r_[network.to_index, network.from_index]] - point[node])
        node, angle = np.r_[node, node], np.r_[angle, angle + 2 * np.pi]  # twice round, to wrap
        order = np.lexsort((angle, node))
        node, angle = node[order], angle[order]
        gaps = np.diff(angle) * (np.diff(node) == 0)
        middle, by_width = np.zeros(network.nodes), np.argsort(gaps)
        middle[node[by_width]] = (angle[:-1] + gaps / 2)[by_width]  # the widest is written last
        return np.column_stack([np.cos(middle), np.sin(middle)])

    @cached_property
    def _ways_to_numbers(self) -> Floats:
        """A bus's number is in that gap too, unless a meter is, and then it is at right angles."""
        grid, ways = self.result.grid, self._clear_ways.copy()
        places = Meters.named(grid, list(self._wording.meters)).place
        taken = places[places < grid.network.nodes]
        ways[taken] = ways[taken] @ _QUARTER_TURN
        return ways

    @cached_property
    def _wording(self) -> BoundWording:
        return BoundWording(self.result)

    def _size_for(self, meters: int) -> float:
        """A few meters on a large grid are drawn larger than its buses, so that they show."""
        return max(self.canvas.size, _LEAST_PIXELS * (meters <= _MOST_MARKED))

    def _outlined(self, symbol: str, colour: str, size: float) -> Record:
        outline = {"color": INK, "width": min(max(size, self.canvas.size) / 10, 1.2)}
        return {"symbol": symbol, "color": colour, "size": size, "line": outline}

    def _buses(self, chosen: Flags, name: str, colour: str, symbol: str, scale: float) -> Any:
        canvas, nodes = self.canvas, self.result.grid.network.nodes
        records = [self.result.detectability[node] for node in np.flatnonzero(chosen)]
        labelled = nodes <= _LABELLED
        return canvas.scatter(
            x=canvas.point[chosen, 0].tolist(),
            y=canvas.point[chosen, 1].tolist(),
            mode="markers+text" if labelled else "markers",
            name=f"{name} ({len(records):,})",
            marker={"color": colour, "size": scale * canvas.size, "symbol": symbol},
            text=[str(each["bus"]) for each in records] if labelled else None,
            textposition=_sides(self._ways_to_numbers[chosen]) if labelled else None,
            textfont={"size": 12 if nodes < _SMALL else 9},
            customdata=[[each["bus"], plain(each.get("name", ""))] for each in records],
            hovertext=list(map(_about_bus, records)),
            hoverinfo="text",
        )


def with_scale_legend(figure: Any) -> Any:
    """The figure with the colours of its lines as a legend of their own, under the map."""
    scale = {"orientation": "h", "x": 0, "y": 0, "yanchor": "top", "traceorder": "normal"}
    title = {"text": "False-flow bound of each line", "side": "top"}
    return figure.update_layout(legend2=scale | {"title": title}, margin_b=60)


def _sides(directions: Floats) -> list[str]:
    """Plotly's positions for texts that are to lie in some directions from their marks."""
    eighths = np.round(np.angle(directions @ [1, 1j]) / (np.pi / 4)).astype(int)
    return [_SIDES[each] for each in eighths.tolist()]


def _about_bus(record: Record) -> str:
    title = f"Bus {record['bus']} {plain(record.get('name', ''))}"
    if record["exposure"]:
        return f"{title}<br>exposed: {EXPOSURES[record['exposure']]}"
    return f"{title}<br>{record['detection_rate']:.0%} of attacks on the old model caught"
