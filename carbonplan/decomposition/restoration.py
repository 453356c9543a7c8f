"""Feasibility restoration: from linking values at which the subproblems nearly meet their rows to ones at which they
do.

An elastic subproblem says how it would move its linking variables, and they are moved so. Its neighbour takes up a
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
from carbonplan.decomposition.master import nearest
from carbonplan.decomposition.penalties import Penalties
from carbonplan.decomposition.stabilisation import Stabilisation
from carbonplan.decomposition.subproblem import Subproblem, SubproblemResult, failure
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.cutting_planes import Cut

logger = logging.getLogger(__name__)

# Rounds in all, and those after which tanks whose levels still move are used less.
_ROUNDS, _PATIENCE = 60, 15
# The multiple of their usual worth that moves cost, so that none is made for gain.
_DEAR = 30.0
# The factors on the price of a level with each round, and at a border that has just moved.
_STIFFER, _JUST_MOVED = 1.7, 3.0
# What that comes to at the most, and what a miss costs, in median capital costs.
_STIFFEST, _MISS = 5.0, 3000.0
# Windows build in turn: those that lack this share of what the neediest does. They get a little more.
_LARGE_NEED, _MARGIN = 0.3, 1.05
# Shares of the demand by which a window may miss its rows, and those on carbon. Exact tracing has the last word.
_ROUNDING, _TRACE = 5e-9, 1e-3

# Is given a method of `Subproblem`, the linking values, the penalties, the windows and a title.
Ask = Callable[[Any, Array, Penalties, Iterable[int], str], dict[int, SubproblemResult]]


@dataclass(frozen=True)
class FeasibilityRestoration:
    """One LP's subproblems, and the master's `program`."""

    layout: Layout
    stabilisation: Stabilisation
    program: Program
    ask: Ask
    backend: Backend
    clock: Clock

    def run(self, linking: Array) -> tuple[Array, Array] | None:
        """Linking values near those given, and a dispatch there that meets every row; None if none is found."""
        layout = self.layout
        for tied in (False, True):  # ramps over the borders seldom bind
            if (found := self._accepted_by_all(linking, partial(Subproblem.restore, tied=tied))) is None:
                return None
            linking, x = found
            if not layout.problem.program.broken_rows(x).any():
                return found
            linking[layout.loose] = x[layout.columns[layout.loose[: len(layout.columns)]]]
        return None

    def refutes(self, linking: Array) -> bool:
        """Whether feasibility cuts, from the `linking` values on, leave the master without a solution."""
        layout, cuts, penalties = self.layout, list[Cut](), Penalties.even(self.layout, 1.0, 1.0, np.inf)
        for round_ in range(_ROUNDS):
            found = nearest(self.program, linking, self.stabilisation.worth, self.backend, self.clock, cuts)
            if found.x is None:
                return found.bound == np.inf
            linking, rounding = found.x, _ROUNDING * self.stabilisation.demand
            results = self.ask(Subproblem.distance, linking, penalties, range(len(layout)), f"refuting {round_ + 1}")
            new = [each.cut(at, layout.ties[at], linking) for at, each in results.items() if each.bound > rounding]
            if not new:
                break
            cuts += new
        return False

    def _accepted_by_all(self, linking: Array, method: Any) -> tuple[Array, Array] | None:
        """Linking values that no window would move, and the dispatch there."""
        layout, stabilisation, results = self.layout, self.stabilisation, dict[int, SubproblemResult]()
        wanted, stale, demand = linking, set(range(len(layout))), stabilisation.demand
        for round_ in range(_ROUNDS):
            # The projection undoes the windows' moves only if it must.
            worth = stabilisation.worth * np.where(wanted != linking, _DEAR, 1.0)
            if (projected := nearest(self.program, wanted, worth, self.backend, self.clock).x) is None:
                return None
            before, linking = linking, projected
            penalties, title = self._penalties(linking != before, round_), f"restoring {round_ + 1}"
            # More capacity seldom harms a window that was feasible, so those are solved again only at the end.
            stale |= layout.windows_with(linking != before)
            waiting = layout.windows_with(np.where(layout.capacities, linking < before, linking != before))
            for windows in (waiting | _unsettled(results), stale):
                results |= self.ask(method, linking, penalties, sorted(windows), title)
                stale -= windows
                results |= self.ask(partial(method, may_build=True), linking, penalties, _neediest(results), title)
                if moving := len(_unsettled(results)):
                    break
            settled = (each for each in results.values() if not each.lacking)
            missed = (each.missed - min(each.excess_carbon, _TRACE * demand) for each in settled)
            if failure(results.values(), self.clock) is not None or max(missed, default=0) > _ROUNDING * demand:
                return None
            if not moving:
                return linking, layout.joined(linking, [results[window].x for window in range(len(layout))])
            wanted = self._wanted(linking, results)
            if round_ >= _PATIENCE:  # a change that no window takes up would go all round the horizon
                wanted = stabilisation.damped(wanted, (wanted - linking) * _STIFFER ** (round_ - _PATIENCE))
            logger.debug("Restoration: %d windows move, for %.3g", moving, self.program.cost @ (wanted - linking))
        return None

    def _penalties(self, moved: Array, round_: int) -> Penalties:
        layout, stabilisation = self.layout, self.stabilisation
        step = np.append(layout.problem.column_step[layout.columns], np.full(len(moved) - len(layout.columns), -1))
        stiff = min(stabilisation.running * _STIFFER**round_, _STIFFEST * stabilisation.dear)
        levels = stiff * np.where(np.isin(step, step[moved & (step >= 0)]), _JUST_MOVED, 1.0)
        miss, capacities = _DEAR * _MISS * stabilisation.dear, _DEAR * stabilisation.worth
        return Penalties.even(layout, miss, _DEAR * levels, capacities).within(self.program)

    def _wanted(self, linking: Array, results: dict[int, SubproblemResult]) -> Array:
        """`linking` after the moves of the windows that are not waiting to build."""
        layout, wanted, (more, less) = self.layout, linking.copy(), np.zeros((2, len(linking)))
        for window, result in results.items():
            if not result.lacking:
                own = layout.ties[window].linking
                more[own], less[own] = np.maximum(more[own], result.moved), np.minimum(less[own], result.moved)
        wanted += (more + less) * np.where(layout.capacities, _MARGIN, 1.0)
        if not (layout.shares & (wanted != linking)).any():
            return wanted
        for window, result in results.items():  # others may not use theirs
            own = layout.ties[window].linking
            wanted[own[layout.shares[own]][: len(result.used)]] = result.used
        return self.stabilisation.shared_out(wanted)


def dearest_carbon(stabilisation: Stabilisation) -> float:
    """The highest penalty on a tonne at which windows end by paying it. At more they would pass a level round."""
    return _DEAR * _STIFFEST * stabilisation.dear / 2


def _unsettled(results: dict[int, SubproblemResult]) -> set[int]:
    return {window for window, result in results.items() if result.lacking or result.moved.any()}


def _neediest(results: dict[int, SubproblemResult]) -> list[int]:
    """The windows that build first. What one builds may do for others."""
    most = max((result.lacking for result in results.values()), default=0.0)
    return [window for window, result in results.items() if result.lacking > _LARGE_NEED * most]
