"""From links at which the windows nearly meet their rows to links at which they do, at little extra cost."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.master import Plane, evenly, nearest
from carbonplan.decomposition.pieces import Cut, Piece, failure
from carbonplan.decomposition.strides import Strides
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Backend, Solution

logger = logging.getLogger(__name__)

# Rounds in all, and those that may bring no progress.
_ROUNDS, _PATIENCE = 60, 10
# The factor by which the miss may grow, and a slight one as a share of the demand.
_ASTRAY, _SLIGHT = 10.0, 1e-3
# The share by which a miss is more than made up for: at first, with each round, and at the most.
_OVERSHOOT, _BOLDER, _BOLDEST = 0.5, 0.19, 2.0
# How much dearer an asset counts that is hardly built, and a level with each round.
_UNTRIED, _STIFFER = 100.0, 2.5
# The most that mending a unit of a miss can be taken to cost, in median capital costs or else in running costs.
_DEAREST = (200.0, 1e3)
# An asset helps to mend a miss if it does so at this share of that cost, and is this share as good as the best.
_CHEAPLY, _ABOUT_AS_GOOD = 0.1, 0.2
# Share of the investment that is spent without first trying the levels. It doubles with each round.
_SPENT = 1e-3

Ask = Callable[[Any, Array, Collection[int], str], dict[int, Cut]]


@dataclass
class Settling:
    """One attempt, within the `program` on the links.

    An `exact` dispatch has whole integers and keeps its ramps. `strict` cuts are slow, and can prove there is none.
    """

    layout: Layout
    strides: Strides
    program: Program
    ask: Ask
    backend: Backend
    clock: Clock
    exact: bool
    strict: bool
    hopeful: bool  # whether a dispatch is known to be near, so that a cut which says otherwise is wrong
    _planes: list[Plane] = field(default_factory=list)

    def run(self, links: Array) -> Solution:
        layout, demand, proves, tied = self.layout, self.strides.demand, self.strict and not self.exact, False
        cuts: dict[int, Cut] = {}
        misses: list[float] = []
        stale = set(range(len(layout)))
        for round_ in range(_ROUNDS):
            missing = {window: cut for window, cut in cuts.items() if cut.missed.any()}
            proves &= all(cut.proves for cut in missing.values())
            if (moved := self._move(links, cuts, round_)).x is None:
                return Solution(moved.outcome, bound=moved.bound if proves else -np.inf)
            # More capacity seldom harms a window that was content, so those are asked again only at the end.
            stale |= layout.windows_with(moved.x != links)
            waiting = {*missing, *layout.windows_with(np.where(layout.capacities, moved.x < links, moved.x != links))}
            links, question = moved.x, partial(Piece.settle, tied=tied, exact=self.exact, strict=self.strict)
            stuck = len(misses) > _PATIENCE and min(misses[-_PATIENCE:]) > 0.9 * min(misses[:-_PATIENCE])
            for windows in (waiting, stale):
                if windows is waiting or stuck or not any(cut.missed.any() for cut in cuts.values()):
                    cuts |= self.ask(question, links, sorted(windows), f"settling {round_ + 1}")
                    stale -= windows
            if (outcome := failure(cuts.values(), self.clock)) is not None:
                return outcome
            misses.append(sum(cut.missed.sum() for cut in cuts.values()))
            logger.debug("Settling: the windows miss by %.3g", misses[-1])
            if misses[-1] > (_SLIGHT * demand if stuck else _ASTRAY * max(misses[0], demand)):
                break
            if misses[-1] and not stuck:
                continue
            x = layout.joined(links, [cuts[window].x for window in range(len(layout))])
            complete = not stuck and (tied or not self.exact)
            # A row on carbon that is missed by a trace need not break any limit. Tracing will tell.
            if complete or (self.exact and not layout.whole.program.broken_rows(x).any()):
                return Solution("optimal", x, layout.whole.program.value(x))
            if tied or not self.exact:
                break
            links[layout.loose] = x[layout.columns[layout.loose[: len(layout.columns)]]]
            tied, stale, misses = True, set(range(len(layout))), []
        return Solution("failed")

    def _move(self, links: Array, cuts: dict[int, Cut], round_: int) -> Solution:
        """Links near `links` that make up for what the `cuts` miss, and for every miss before."""
        program, new = self.program, self._planes_of(links, cuts)
        if any(self.layout.shares[plane.at].any() for plane in new):  # others may not use theirs
            links = links.copy()
            for window, cut in cuts.items():
                own = self.layout.ties[window].links
                links[own[self.layout.shares[own]][: len(cut.used)]] = cut.used
            fits = not program.broken_rows(links)[abs(program.matrix) @ self.layout.shares > 0].any()
            links = self.strides.shared_out(links)
            program = program.holding(self.layout.shares & fits, links)
        over = min(_OVERSHOOT + _BOLDER * round_, _BOLDEST)
        beyond = [
            replace(each, constant=each.constant + over * short + 1e-6)
            for each in new
            if (short := each.value(links)) > 1e-9
        ]
        # An asset that is not built promises what it cannot keep without others. A level only passes a miss on.
        factor = np.where(
            self.layout.capacities, 1 + _UNTRIED * self.strides.hardly_built(links), _STIFFER ** min(round_, 8)
        )
        worth = self.strides.worth * factor
        added = np.minimum(self._relief(links, beyond, worth), program.upper - links)
        if program.cost @ added <= _SPENT * 2**round_ * (abs(program.cost) @ abs(links)):
            links = links + added
        links = evenly(program, links, np.sqrt(self.strides.unit / worth), self._planes + beyond)

        attempts = [self._planes + beyond, self._planes + new]
        if not self.strict:  # rough cuts hold only near where they were made
            attempts += [new, []] if self.hopeful else [new]
        for number, planes in enumerate(attempts):
            if (moved := nearest(program, links, worth, self.backend, self.clock, planes)).x is not None:
                self._planes = attempts[max(number, 1)]
                break
        return moved

    def _planes_of(self, links: Array, cuts: dict[int, Cut]) -> list[Plane]:
        """A rough cut also has the faint slopes of the costs, which say nothing about its miss."""
        planes = []
        for window, cut in ((window, cut) for window, cut in cuts.items() if cut.missed.any()):
            slope, worth = np.asarray(cut.slope), self.strides.worth[self.layout.ties[window].links]
            slope = slope * (self.strict | (abs(slope) * self._dearest > worth))
            if self.strict or slope.any():
                planes.append(Plane.of(self.layout, window, links, replace(cut, slope=slope)))
        return planes

    def _relief(self, links: Array, planes: list[Plane], worth: Array) -> Array:
        """What to build so that each cut is met, by all the assets that are about as good for it as any.

        A cut adds up the misses of many rows. The one best asset would mend one of them, at the cost of all.
        """
        added, growing = np.zeros(len(links)), self.layout.capacities & (links < self.program.upper)
        for plane in planes:
            at = plane.at
            helps = growing[at] & (-plane.slope * _CHEAPLY * self._dearest > self.strides.worth[at])
            relief = -plane.slope / worth[at] * helps
            good = relief > _ABOUT_AS_GOOD * relief.max(initial=0.0)
            if good.any():
                added[at] = np.maximum(added[at], good * plane.value(links) / relief[good].sum() / worth[at])
        return added

    @property
    def _dearest(self) -> float:
        return max(_DEAREST[0] * self.strides.capital, _DEAREST[1] * self.strides.running)
