"""From links at which the windows nearly meet their rows to links at which they do, at little extra cost.

A window that cannot do with its links says how it would move them, and they are moved so. Its neighbour takes up a
change of level, or passes it on. That gets dearer with each round, until it is cheaper to build.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.master import BendersCut, nearest
from carbonplan.decomposition.penalties import Penalties
from carbonplan.decomposition.stabilisation import Stabilisation
from carbonplan.decomposition.subproblem import Subproblem, SubproblemResult, failure
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Backend, Solution

logger = logging.getLogger(__name__)

# Rounds in all, and those after which tanks whose levels still move are used less.
_ROUNDS, _PATIENCE = 60, 15
# The multiple of their usual worth that moves cost, so that none is made for gain.
_DEAR = 30.0
# The factors on the price of a level with each round, and at a border that has just moved.
_STIFFER, _JUST_MOVED = 1.7, 3.0
# What that comes to at the most, and what a miss costs, in median capital costs.
_STIFFEST, _MISS = 5.0, 3000.0
# Windows build in turn: those that want this share of what the neediest does. They get a little more.
_LARGE_NEED, _MARGIN = 0.3, 1.05
# Shares of the demand by which a window may miss its rows, and those on carbon. Exact tracing has the last word.
_ROUNDING, _TRACE = 5e-9, 1e-3

# Is given a question for a piece, the links, the tolls, the windows and a title.
Ask = Callable[[Any, Array, Penalties, Iterable[int], str], dict[int, SubproblemResult]]


@dataclass(frozen=True)
class FeasibilityRestoration:
    """One LP's windows, and the `program` on its links."""

    layout: Layout
    stabilisation: Stabilisation
    program: Program
    ask: Ask
    backend: Backend
    clock: Clock

    def run(self, linking: Array, exact: bool) -> Solution:
        """A dispatch that meets every row. An `exact` one has whole integers and keeps its ramps over the borders."""
        layout, whole = self.layout, self.layout.problem.program
        for tied in (False, True):
            if isinstance(
                found := self._accepted_by_all(linking, partial(Subproblem.restore, tied=tied, exact=exact)), Solution
            ):
                return found
            linking, x = found
            if not exact or not whole.broken_rows(x).any():
                return Solution("optimal", x, whole.value(x))
            linking[layout.loose] = x[layout.columns[layout.loose[: len(layout.columns)]]]
        return Solution("failed")

    def refute(self, linking: Array) -> Solution:
        """Cut off links without a dispatch. If none are left, the bound is infinite."""
        layout, cuts, penalties = self.layout, list[BendersCut](), Penalties.even(self.layout, 1.0, 1.0, np.inf)
        for round_ in range(_ROUNDS):
            if (
                found := nearest(self.program, linking, self.stabilisation.worth, self.backend, self.clock, cuts)
            ).x is None:
                return found
            linking = found.x
            results = self.ask(Subproblem.distance, linking, penalties, range(len(layout)), f"refuting {round_ + 1}")
            off = {
                window: result
                for window, result in results.items()
                if result.bound > _ROUNDING * self.stabilisation.demand
            }
            if not off:
                break
            cuts += [BendersCut.of(layout, window, linking, result) for window, result in off.items()]
        return Solution("failed")

    def _accepted_by_all(self, linking: Array, question: Any) -> tuple[Array, Array] | Solution:
        """Links that no window would move, and the dispatch there."""
        layout, stabilisation, results = self.layout, self.stabilisation, dict[int, SubproblemResult]()
        wanted, stale = linking, set(range(len(layout)))
        for round_ in range(_ROUNDS):
            if (found := self._allowed(wanted, wanted != linking)).x is None:
                return Solution("stopped" if self.clock.expired else "failed")
            before, linking = linking, found.x
            penalties, title = self._penalties(linking != before, round_), f"settling {round_ + 1}"
            # More capacity seldom harms a window that was content, so those are asked again only at the end.
            stale |= layout.windows_with(linking != before)
            waiting = layout.windows_with(np.where(layout.capacities, linking < before, linking != before))
            for windows in (waiting | {window for window, result in results.items() if result.moved.any()}, stale):
                results |= self.ask(question, linking, penalties, sorted(windows), title)
                stale -= windows
                if any(result.moved.any() for result in results.values()):
                    break
            if (outcome := failure(results.values(), self.clock)) is not None:
                return outcome
            if any(
                result.missed
                > _ROUNDING * stabilisation.demand + min(result.excess_carbon, _TRACE * stabilisation.demand)
                for result in results.values()
            ):
                break
            if not (moving := sum(result.moved.any() for result in results.values())):
                return linking, layout.joined(linking, [results[window].x for window in range(len(layout))])
            wanted = self._wanted(linking, results)
            if round_ >= _PATIENCE:  # a change that nobody takes up would go all round the horizon
                wanted = stabilisation.damped(wanted, (wanted - linking) * _STIFFER ** (round_ - _PATIENCE))
            logger.debug("Settling: %d windows move links, for %.3g", moving, self.program.cost @ (wanted - linking))
        return Solution("failed")

    def _penalties(self, moved: Array, round_: int) -> Penalties:
        layout, stabilisation = self.layout, self.stabilisation
        step = np.pad(
            layout.problem.column_step[layout.columns], (0, len(moved) - len(layout.columns)), constant_values=-1
        )
        stiff = min(stabilisation.running * _STIFFER**round_, _STIFFEST * stabilisation.dear)
        levels = stiff * np.where(np.isin(step, step[moved & (step >= 0)]), _JUST_MOVED, 1.0)
        penalties = Penalties.even(
            layout, _DEAR * _MISS * stabilisation.dear, _DEAR * levels, _DEAR * stabilisation.worth
        )
        return penalties.within(self.program)

    def _wanted(self, linking: Array, results: dict[int, SubproblemResult]) -> Array:
        """The links with the windows' moves made. What one builds may do for others, so the neediest go first."""
        layout, wanted, (more, less) = self.layout, linking.copy(), np.zeros((2, len(linking)))
        spent = {
            window: abs(result.moved) @ (self.stabilisation.worth * layout.capacities)[layout.ties[window].linking]
            for window, result in results.items()
        }
        most = max(spent.values())
        for window, result in results.items():
            if not 0 < spent[window] < _LARGE_NEED * most:
                own = layout.ties[window].linking
                more[own], less[own] = np.maximum(more[own], result.moved), np.minimum(less[own], result.moved)
        wanted += (more + less) * np.where(layout.capacities, _MARGIN, 1.0)
        if not (layout.shares & (wanted != linking)).any():
            return wanted
        for window, result in results.items():  # others may not use theirs
            own = layout.ties[window].linking
            wanted[own[layout.shares[own]][: len(result.used)]] = result.used
        return self.stabilisation.shared_out(wanted)

    def _allowed(self, linking: Array, moved: Array) -> Solution:
        """The nearest links that meet their own rows, which undo what has been `moved` only if they must."""
        worth = self.stabilisation.worth * np.where(moved, _DEAR, 1.0)
        return nearest(self.program, linking, worth, self.backend, self.clock)
