"""What the terminal and the page both say about the false-flow bounds, after their statement."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gridmtd.detection.assessment import Assessment
from gridmtd.errors import counted, listed
from gridmtd.model.bound_statement import BoundStatement, rounded_up
from gridmtd.model.plain_names import line_by_buses, line_in_words, meter_in_words
from gridmtd.planning.planner import Plan
from gridmtd.planning.schedules.move_sequence import Schedule
from gridmtd.report.wording import Facts, money, noise_text, whole_price

NEW, GIVEN, SUGGESTED = "new", "given", "suggested"  # a meter's part in a result
_NAMED_BUSES = 3  # of a region
# How the sentences of `assumes` begin that the statement and its facts have in their own words.
_SAID_ALREADY = ("The false data is added", "The devices follow", "The model is DC")


def bound_text(mw: float | None) -> str:
    return "no bound" if mw is None else f"{rounded_up(mw)} MW"


@dataclass(frozen=True, eq=False)
class BoundWording:
    """For a plan, an assessment or a schedule."""

    result: Assessment | Schedule

    @cached_property
    def statement(self) -> BoundStatement:
        result = self.result
        move = result.moves[0] if isinstance(result, Schedule) else result.move
        return BoundStatement.of(result, len(move))

    @property
    def is_the_aim(self) -> bool:
        """Whether the result is a plan for the bound, and not for dimension or coverage."""
        return isinstance(self.result, Plan) and self.result.objective == "guarantee"

    def facts(self) -> Facts:
        """What goes with the statement: its worst line, its limits, and what it rests on."""
        statement = self.statement
        if not statement.worst:
            return []
        facts = [
            ("Other lines", statement.for_the_rest()),
            ("Worst of those" if statement.unbounded else "Worst line", self._worst_line()),
            ("Against ratings", self._worst_share()),
            ("Not covered", statement.if_move_known()),
            *self.scaling_facts(),
            ("It needs", self._needs()),
            ("It assumes", self._assumes()),
            ("To tighten it", self._tightening()),
        ]
        return [(label, text) for label, text in facts if text]

    def search_facts(self) -> Facts:
        """What is proven of a plan for the bound, and what is only the best that was found."""
        plan = self.result
        if not (isinstance(plan, Plan) and (limits := plan.purchase_limits)):
            return []
        lines, price = limits["least_unbounded_branches"], limits["least_price"]
        if self.statement.unbounded:
            claim = f"no plan leaves fewer than {counted(lines, 'line')} with no bound" * bool(
                lines
            )
        elif not limits["least_items"]:
            claim = ""  # what was given bounds every line already
        elif price is not None:
            claim = f"to bound every line costs at least {money(price)}"
        else:
            count = limits["least_items"]
            items = "1 new device or meter" if count == 1 else f"{count:,} new devices or meters"
            claim = f"to bound every line takes at least {items} in all"
        claim = f"Within these limits, {claim} (proven). " * bool(claim)
        return [("How good it is", f"{claim}The bound in MW is the best that the search found.")]

    def cautions(self) -> list[str]:
        """What else the bounds rest on, in sentences."""
        assumed = self.result.false_flow["assumes"]
        return [each for each in assumed if not each.startswith(_SAID_ALREADY)]

    def closing_flags(self) -> dict[str, Any]:
        """The arguments of a plan that bounds every line with as many devices, by name."""
        bought = len(self.result.new_meters) if isinstance(self.result, Plan) else 0
        return {
            "objective": "guarantee",
            "devices": self.statement.devices,
            "new_meters": bought + self.result.false_flow["meters_to_close"],
        }

    @cached_property
    def meters(self) -> dict[str, str]:
        """The part of each meter that is to be protected, or is already, by its name.

        A suggested one is among the `closing_meters`, and the bounds do not count on it.
        """
        result = self.result
        parts = dict.fromkeys(result.new_meters if isinstance(result, Plan) else (), NEW)
        if isinstance(result, Assessment) and not self.is_the_aim:
            closing = [each["meter"] for each in result.closing_ranking or ()]
            parts |= {name: SUGGESTED for name in closing if name not in parts}
        return parts | {name: GIVEN for name in result.protected_meters if name not in parts}

    def meters_that_are(self, part: str) -> list[str]:
        return [name for name, its_part in self.meters.items() if its_part == part]

    def _worst_line(self) -> str:
        figures = self.result.false_flow
        if not figures["worst_bounded_mw"]:
            return ""
        text = line_in_words(self.result.grid, figures["worst_bounded_branch"])
        if self.statement.unbounded or self.statement.lines == 1:
            return text
        return f"{text}; half of the lines are within {bound_text(figures['median_mw'])}"

    def _worst_share(self) -> str:
        """The line whose bound is the largest share of its rating, where every line has a bound."""
        grid, branches = self.result.grid, self.result.false_flow["branches"]
        if self.statement.unbounded:
            return ""
        shares = np.array([each["bound_mw"] for each in branches]) / grid.network.rating_mw
        if not shares.any():
            return ""
        line = line_by_buses(grid, branches[shares.argmax()]["branch"])
        return f"no bound is over {rounded_up(100 * shares.max())}% of its line's rating ({line})"

    def scaling_facts(self) -> Facts:
        """The largest region whose readings could all be multiplied by one factor, unseen."""
        grid, regions = self.result.grid, self.result.false_flow["scalable_regions"]
        if not regions:
            return []
        region = regions[0]
        buses, most, meter = region["buses"], region["up_to_percent"], region["meter"]
        where = f"a region of {counted(len(buses), 'bus')} ({listed(buses, _NAMED_BUSES)})"
        where = "the grid" if len(buses) == grid.network.nodes else where
        amount = "any factor" if most is None else f"up to {rounded_up(most)}%"
        text = (
            f"All the flows in {where} can be scaled alike by {amount}, unseen; the largest is "
            f"{region['largest_flow_mw']:,.0f} MW. "
        )
        if meter:
            aim = "To stop that" if region["meter_stops_it"] else "To narrow that most"
            text += f"{aim}, protect {meter}, {meter_in_words(grid, meter)}."
            text += " It may take more meters to stop it." * (not region["meter_stops_it"])
        else:
            text += "No single meter stops that."
        others = f" The grid has {counted(len(regions) - 1, 'more such region')}."
        return [("Scaling", text + others * (len(regions) > 1))]

    def _needs(self) -> str:
        result, statement = self.result, self.statement
        new = self.meters_that_are(NEW)
        parts = [f"{counted(len(new), 'meter')} to be made tamper-proof"] * bool(new)
        if isinstance(result, Schedule):
            parts.append("these moves to stay secret")
        elif statement.needs_secrecy:
            parts.append("secret moves from gridmtd schedule")
        text = ", ".join(parts) + ", and " * bool(parts) + "gridmtd monitor on the readings"
        if isinstance(result, Schedule) and len(result.moves) < result.false_flow["moves"]:
            text += f". The bound takes {statement.within}, so draw more than these"
        return text

    def _assumes(self) -> str:
        result = self.result
        model, meter = (result.made_under.get(f"{each}_error", 0) for each in ("model", "meter"))
        data = f"reactances known to {model:g}% and meter gains to {meter:g}%"
        if not (model or meter):
            data = "exact data (see --model-error, --meter-error)"
        return (
            f"the DC model with no further outage, {noise_text(result)}, and {data}. In AC, "
            "monitor gives its own bound, which is mostly wider"
        )

    def _tightening(self) -> str:
        """For a plan that happens to bound every line, though that was not its aim."""
        if not (isinstance(self.result, Plan) and self.result.is_mix) or self.is_the_aim:
            return ""
        budget = f"--budget {whole_price(self.result):.12g}"
        return f"--objective guarantee {budget} seeks the least bound for that sum"
