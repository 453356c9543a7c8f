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
from carbonplan.decomposition.master import Plane, nearest
from carbonplan.decomposition.pieces import Cut, Piece, failure
from carbonplan.decomposition.strides import Strides
from carbonplan.decomposition.tolls import Tolls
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
_NEEDY, _MARGIN = 0.3, 1.05
# Shares of the demand by which a window may miss its rows, and those on carbon. Exact tracing has the last word.
_ROUNDING, _TRACE = 5e-9, 1e-3

# Is given a question for a piece, the links, the tolls, the windows and a title.
Ask = Callable[[Any, Array, Tolls, Iterable[int], str], dict[int, Cut]]


@dataclass(frozen=True)
class Settling:
    """One LP's windows, and the `program` on its links."""

    layout: Layout
    strides: Strides
    program: Program
    ask: Ask
    backend: Backend
    clock: Clock

    def run(self, links: Array, exact: bool) -> Solution:
        """A dispatch that meets every row. An `exact` one has whole integers and keeps its ramps over the borders."""
        layout, whole = self.layout, self.layout.whole.program
        for tied in (False, True):
            if isinstance(found := self._content(links, partial(Piece.settle, tied=tied, exact=exact)), Solution):
                return found
            links, x = found
            if not exact or not whole.broken_rows(x).any():
                return Solution("optimal", x, whole.value(x))
            links[layout.loose] = x[layout.columns[layout.loose[: len(layout.columns)]]]
        return Solution("failed")

    def refute(self, links: Array) -> Solution:
        """Cut off links without a dispatch. If none are left, the bound is infinite."""
        layout, planes, tolls = self.layout, list[Plane](), Tolls.even(self.layout, 1.0, 1.0, np.inf)
        for round_ in range(_ROUNDS):
            if (found := nearest(self.program, links, self.strides.worth, self.backend, self.clock, planes)).x is None:
                return found
            links = found.x
            cuts = self.ask(Piece.distance, links, tolls, range(len(layout)), f"refuting {round_ + 1}")
            off = {window: cut for window, cut in cuts.items() if cut.bound > _ROUNDING * self.strides.demand}
            if not off:
                break
            planes += [Plane.of(layout, window, links, cut) for window, cut in off.items()]
        return Solution("failed")

    def _content(self, links: Array, question: Any) -> tuple[Array, Array] | Solution:
        """Links that no window would move, and the dispatch there."""
        layout, strides, cuts = self.layout, self.strides, dict[int, Cut]()
        wanted, stale = links, set(range(len(layout)))
        for round_ in range(_ROUNDS):
            if (found := self._allowed(wanted, wanted != links)).x is None:
                return Solution("stopped" if self.clock.expired else "failed")
            before, links = links, found.x
            tolls, title = self._tolls(links != before, round_), f"settling {round_ + 1}"
            # More capacity seldom harms a window that was content, so those are asked again only at the end.
            stale |= layout.windows_with(links != before)
            waiting = layout.windows_with(np.where(layout.capacities, links < before, links != before))
            for windows in (waiting | {window for window, cut in cuts.items() if cut.moved.any()}, stale):
                cuts |= self.ask(question, links, tolls, sorted(windows), title)
                stale -= windows
                if any(cut.moved.any() for cut in cuts.values()):
                    break
            if (outcome := failure(cuts.values(), self.clock)) is not None:
                return outcome
            if any(
                cut.missed > _ROUNDING * strides.demand + min(cut.spilt, _TRACE * strides.demand)
                for cut in cuts.values()
            ):
                break
            if not (moving := sum(cut.moved.any() for cut in cuts.values())):
                return links, layout.joined(links, [cuts[window].x for window in range(len(layout))])
            wanted = self._wanted(links, cuts)
            if round_ >= _PATIENCE:  # a change that nobody takes up would go all round the horizon
                wanted = strides.calmed(wanted, (wanted - links) * _STIFFER ** (round_ - _PATIENCE))
            logger.debug("Settling: %d windows move links, for %.3g", moving, self.program.cost @ (wanted - links))
        return Solution("failed")

    def _tolls(self, moved: Array, round_: int) -> Tolls:
        layout, strides = self.layout, self.strides
        step = np.pad(
            layout.whole.column_step[layout.columns], (0, len(moved) - len(layout.columns)), constant_values=-1
        )
        stiff = min(strides.running * _STIFFER**round_, _STIFFEST * strides.dear)
        levels = stiff * np.where(np.isin(step, step[moved & (step >= 0)]), _JUST_MOVED, 1.0)
        tolls = Tolls.even(layout, _DEAR * _MISS * strides.dear, _DEAR * levels, _DEAR * strides.worth)
        return tolls.within(self.program)

    def _wanted(self, links: Array, cuts: dict[int, Cut]) -> Array:
        """The links with the windows' moves made. What one builds may do for others, so the neediest go first."""
        layout, wanted, (more, less) = self.layout, links.copy(), np.zeros((2, len(links)))
        spent = {
            window: abs(cut.moved) @ (self.strides.worth * layout.capacities)[layout.ties[window].links]
            for window, cut in cuts.items()
        }
        most = max(spent.values())
        for window, cut in cuts.items():
            if not 0 < spent[window] < _NEEDY * most:
                own = layout.ties[window].links
                more[own], less[own] = np.maximum(more[own], cut.moved), np.minimum(less[own], cut.moved)
        wanted += (more + less) * np.where(layout.capacities, _MARGIN, 1.0)
        if not (layout.shares & (wanted != links)).any():
            return wanted
        for window, cut in cuts.items():  # others may not use theirs
            own = layout.ties[window].links
            wanted[own[layout.shares[own]][: len(cut.used)]] = cut.used
        return self.strides.shared_out(wanted)

    def _allowed(self, links: Array, moved: Array) -> Solution:
        """The nearest links that meet their own rows, which undo what has been `moved` only if they must."""
        worth = self.strides.worth * np.where(moved, _DEAR, 1.0)
        return nearest(self.program, links, worth, self.backend, self.clock)
