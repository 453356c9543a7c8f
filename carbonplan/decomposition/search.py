"""The search on a horizon too large for one LP. The master solves each of its LPs by windows."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition import recipes
from carbonplan.decomposition.benders import Lp
from carbonplan.decomposition.horizon import (
    AFRESH,
    FIRST_PRICE,
    NEARBY,
    WORTHWHILE,
    HorizonSearch,
    TrustRegion,
    within_budgets,
)
from carbonplan.search.pinned import CLEAN, restrictions
from carbonplan.search.points import Point

# Rounds of the master: on a sample, before the first plan, for a restriction, and for each linearised LP.
_SAMPLE_ROUNDS, _FIRST_ROUNDS, _ROUNDS, _FREE_ROUNDS = 14, 3, 14, 12
# The trust radii of the linearised LPs: at first, and after a sweep.
_RADII, _NEARBY_RADII = (1.0, 0.3), (0.3,)
# Share of the cost from which an LP's gain shows that the radius holds it back. It then doubles, up to the widest.
_HELD_BACK, _WIDEST = 0.07, 16.0
# The price of carbon that a window passes on to the next, in typical prices.
_PASSED_ON = 4.0
# Share by which a sample is taken to understate a restriction with pins. They hold storage for as dirty as the cap, and
# the few hours that live on it then cost the most.
_UNSEEN = 0.3
# Every so many windows are swept first, to see whether the rest are worth it.
_PROBED = 24
# Share of a window's demand from which what the tanks can carry over a border is worth planning.
_STORED = 0.02


@dataclass(frozen=True)
class _Option:
    """A restriction, with the cost and the links that a sample suggests."""

    lp: Lp
    cost: float
    linking: Array


class ByMaster(HorizonSearch):
    """Finds plans for a problem with limits."""

    _chosen: Lp | None = None  # the restriction that gave the first plan
    _unbuilt = False  # whether the best plan has had no word from the master

    def first_plan(self, clock: Clock) -> Point | None:
        """A plan that builds nothing if there is a simple one, and else one from a few rounds."""
        benders = self.benders
        nothing = benders.stabilisation.start(built=False)
        for lp in self._restrictions:
            if self._builds and not benders.sample_is_feasible(lp, clock, nothing):
                continue
            if (plan := self._restored(lp, clock, nothing)) is not None:
                self._chosen, self._unbuilt = lp, True
                return plan
        for option in self._options(clock) if self._builds else ():
            benders.linking = option.linking
            if (plan := self._solved(option.lp, clock, _FIRST_ROUNDS)) is not None:
                self._chosen = option.lp
                return plan
        return None

    def start(self, clock: Clock) -> Point | None:
        point = self.best.closest
        if point is None or not point.feasible:
            point = self.priced(clock.share(0.3)) or point
        elif self._unbuilt and self._builds and (improved := self._without_building(point, clock)):
            return improved
        elif self._chosen is not None and self._tied:
            self._solved(self._chosen, clock.share(0.4), _ROUNDS)
            point = self.best.closest
        self._unbuilt = False
        if point is None or not self._tied:
            return point
        point = self._linearised(point, _RADII, clock)
        if self._chosen is not None and self._is_far_off(point, clock) and (priced := self.priced(clock.share(0.4))):
            point = min(point, self._linearised(priced, _RADII, clock), key=lambda each: each.rank)
        return point

    def pin(self, point: Point, clock: Clock) -> Point:
        if point.feasible and not self._tied:
            return point
        return self._linearised(point, _NEARBY_RADII if point.feasible else _RADII, clock)

    def improve(self, point: Point, round_: int, clock: Clock) -> Point:
        """Sweep a few windows, and the rest if that promises enough."""
        starts, probed = AFRESH if round_ == 1 else NEARBY, range(0, self.by_window.parts.count, _PROBED)
        self.pool.forget(self.benders.parts)
        after = self.fix_and_optimise(point, starts, round_, clock, probed)
        needed = WORTHWHILE * (5 if self._builds and not self._unbuilt else 1)  # the master makes more of the time
        if not point.feasible or _PROBED * (point.cost - after.cost) > needed * abs(point.cost):
            after = self.fix_and_optimise(
                after, starts, round_, clock, {*range(self.by_window.parts.count)} - {*probed} or probed
            )
        self.pool.forget(self.by_window.parts)
        return after

    def is_done(self, round_: int, before: Point, after: Point) -> bool:
        """A round costs as much as all before it, and has to save more than one of whole-horizon LPs."""
        if (
            round_ == 1 and self._tied and self._unbuilt
        ):  # the next is the first to move intensities and capacities together
            return False
        needed = 10 * WORTHWHILE if self._tied or round_ > 1 else WORTHWHILE
        return before.feasible and after.cost > before.cost - needed * abs(before.cost)

    def linearised_at(self, plan: Point) -> Lp:
        """The LP whose duals are the prices at `plan`."""
        ranges = np.array(TrustRegion(self.problem).about(plan, _NEARBY_RADII[0]))
        return recipes.linearised(self.benders.layout, plan.x, ranges, 0.0, initial_step=0.2)

    @cached_property
    def _tied(self) -> bool:
        """Whether the master has anything to decide that a sweep cannot."""
        benders = self.benders
        return self._builds or bool(benders.layout.shares.any()) or benders.stabilisation.stored > _STORED

    @cached_property
    def _builds(self) -> bool:
        return bool(self.problem.shared.any())

    @cached_property
    def _free_rounds(self) -> int:
        """A round gives one cut for each window, so many capacities in few windows need more."""
        return int(np.clip(self.problem.shared.sum() / len(self.benders.layout), _FREE_ROUNDS, 3 * _FREE_ROUNDS))

    @cached_property
    def _restrictions(self) -> list[Lp]:
        return [recipes.restricted(self.benders.layout, each) for each in restrictions(self.problem)]

    def _options(self, clock: Clock) -> list[_Option]:
        """The restrictions, the most promising first."""
        options = []
        for lp in sorted(self._restrictions, key=lambda lp: lp.title != CLEAN):  # the quickest gives the others a start
            options.append(_Option(lp, *self.benders.solve_sample(lp, clock.share(0.2), _SAMPLE_ROUNDS)))
            self.benders.linking = min(options, key=lambda option: option.cost).linking
        return sorted(options, key=lambda option: option.cost + _UNSEEN * abs(option.cost) * (option.lp.title != CLEAN))

    def _without_building(self, unbuilt: Point, clock: Clock) -> Point | None:
        """The best plan with nothing built, unless a sample shows that building under a restriction beats it."""
        benders, nothing, best = self.benders, self.benders.stabilisation.start(built=False), self._options(clock)[0]
        restricted, plain = (
            benders.solve_sample(lp, clock, 1, nothing)[0]
            for lp in (self._chosen or best.lp, recipes.plain(benders.layout))
        )
        self._chosen, benders.linking, ratio = best.lp, best.linking, best.cost / restricted
        if plain > best.cost:
            return None
        point = self.improve(unbuilt, 1, clock)
        if point.cost < unbuilt.cost * ratio:
            self.offer(point, "round 1", clock)
            return point
        self.best.stages -= {stage for stage in self.best.stages if stage.startswith("window")}
        return None

    def _is_far_off(self, point: Point, clock: Clock) -> bool:
        """Whether a sample under a carbon price costs far less. A restriction's plan can be a poor place to start."""
        lp = recipes.plain(self.benders.layout, FIRST_PRICE * self.unit)
        cost, self.benders.linking = self.benders.solve_sample(lp, clock.share(0.1), _SAMPLE_ROUNDS)
        return point.cost > cost + _UNSEEN * abs(cost)

    def _linearised(self, point: Point, radii: tuple[float, ...], clock: Clock) -> Point:
        """Move intensities and links together, in LPs that are linearised where the last one ended. Then pin them."""
        benders, region, start, master = self.benders, TrustRegion(self.problem), point, None
        benders.linking = benders.layout.linking_at(point.x, point.intensity)
        waiting = [*radii]
        while waiting:
            radius, before = waiting.pop(0), point
            ranges = np.array(region.about(point, radius))
            initial_step = np.sqrt(min(radius, 1.0)) / 2
            lp = recipes.linearised(benders.layout, point.x, ranges, _PASSED_ON * self.unit, initial_step)
            # The last one's cuts steady a small step, and would hold a large one back.
            master, own = benders.master(lp, master if radius < 1 else None), clock.share(1 / (len(waiting) + 2))
            with nullcontext() if waiting else benders.with_high_penalties():
                found = benders.solve(lp, master, own, WORTHWHILE / 10, self._free_rounds)
            if start.feasible and point is start and found.objective > start.cost - WORTHWHILE * abs(start.cost):
                return start
            point = point if found.x is None else self.evaluator(self.problem.complements.netted(found.x), point)
            if waiting and radius < _WIDEST and found.objective < before.cost - _HELD_BACK * abs(before.cost):
                waiting.insert(0, 2 * radius)
        pins = within_budgets(self.problem, point).intensity
        self._restored(recipes.pinned(benders.layout, pins, "intensities pinned", point.x), clock)
        return min(self.best.closest or start, start, key=lambda each: each.rank)

    def _solved(self, lp: Lp, clock: Clock, rounds: int) -> Point | None:
        self.benders.solve(lp, self.benders.master(lp), clock.share(0.7), WORTHWHILE / 2, rounds)
        return self._restored(lp, clock)

    def _restored(self, lp: Lp, clock: Clock, linking: Array | None = None) -> Point | None:
        if (x := self.benders.restore(lp, clock, linking).x) is None:
            return None
        if not (point := self.evaluator(x)).feasible and lp.plan is not None:  # by a trace, which its window can mend
            over = {at for at, own in enumerate(self.by_window.windows.places) if point.over[own.nodes].any()}
            point = self.fix_and_optimise(point, NEARBY, 0, clock, over)
        if not point.feasible:
            return None
        self.offer(point)
        return point
