"""The search on a horizon too large for one LP. The master solves each of its LPs by windows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carbonplan.arrays import Array, sum_at
from carbonplan.clock import Clock
from carbonplan.decomposition import recipes
from carbonplan.decomposition.benders import Lp
from carbonplan.decomposition.horizon import AFRESH, NEARBY, WORTHWHILE, HorizonSearch, TrustRegion, within_budgets
from carbonplan.formulation.flows import parts_of
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.pinned import highest_under, lowest_in_each_grid, working_caps
from carbonplan.search.points import Point

# Rounds of the master: on a sample, before the first plan, and for the capacities.
_SURVEY_ROUNDS, _FIRST_ROUNDS, _ROUNDS = 14, 3, 18
# The trust radius of the LP that moves the intensities, its rounds, and those of the LP that is pinned where it ends.
_RADIUS, _FREE_ROUNDS, _PINNED_ROUNDS = 1.0, 16, 10
# Every so many windows are swept first, to see whether the rest are worth it.
_PROBED = 12
# Share of a grid's throughput from which it counts as filling its storage.
_CHARGING = 0.01
# Share of a window's demand from which what the tanks can carry over a border is worth planning.
_STORED = 0.02


@dataclass(frozen=True)
class _Option:
    """A restriction, with the cost and the links that a sample suggests."""

    lp: Lp
    cost: float
    links: Array


class ByMaster(HorizonSearch):
    """Finds plans for a problem with limits."""

    _chosen: Lp | None = None  # the restriction that gave the first plan
    _unbuilt = False  # whether that builds nothing

    def first_plan(self, clock: Clock) -> Point | None:
        """A plan that builds nothing if there is a simple one, and else one from a few rounds."""
        benders = self.benders
        nothing = benders.strides.start(built=False)
        for lp in self._restrictions:
            if self._builds and not benders.might_do(lp, clock, nothing):
                continue
            if (plan := self._settled(lp, clock, nothing)) is not None:
                self._chosen, self._unbuilt = lp, True
                return plan
        for option in self._options(clock) if self._builds else ():
            benders.links = option.links
            if (plan := self._solved(option.lp, clock, _FIRST_ROUNDS)) is not None:
                self._chosen = option.lp
                return plan
        return None

    def start(self, clock: Clock) -> Point | None:
        point = self.reporter.closest
        if point is None or not point.feasible:
            return self.priced(clock) or point
        if self._unbuilt and self._builds:
            return self._from_nothing(point, clock)
        return point if self._chosen is None or not self._tied else self._built(self._chosen, point, clock)

    def pin(self, point: Point, clock: Clock) -> Point:
        if point.feasible and not self._tied:
            return point
        benders, problem = self.benders, self.problem
        benders.links = benders.layout.links_at(point.x, point.intensity)
        lp = recipes.linearised(benders.layout, point.x, *TrustRegion(problem).about(point, _RADIUS))
        free = benders.descend(lp, clock.share(0.45), WORTHWHILE / 4, _FREE_ROUNDS)
        if (x := free.x) is None or (point.feasible and free.objective > point.cost - WORTHWHILE * abs(point.cost)):
            return point
        moved = within_budgets(problem, self.judge(problem.either.netted(x), point))
        lp = recipes.pinned(benders.layout, moved.intensity, "intensities pinned", moved.x)
        self._solved(lp, clock, _PINNED_ROUNDS)
        return min(self.reporter.closest or point, point, key=lambda each: each.rank)

    def improve(self, point: Point, round_: int, clock: Clock) -> Point:
        """Sweep a few windows, and the rest if that promises enough."""
        starts, probed = AFRESH if round_ == 1 else NEARBY, range(0, self.sweeper.parts.count, _PROBED)
        self.pool.forget(self.benders.parts)
        after = self.sweep(point, starts, round_, clock, probed)
        needed = WORTHWHILE * (5 if self._builds and not self._unbuilt else 1)  # the master makes more of the time
        if not point.feasible or _PROBED * (point.cost - after.cost) > needed * abs(point.cost):
            after = self.sweep(after, starts, round_, clock, {*range(self.sweeper.parts.count)} - {*probed} or probed)
        self.pool.forget(self.sweeper.parts)
        return after

    def is_done(self, round_: int, before: Point, after: Point) -> bool:
        """A round costs as much as all before it, and has to save more than one of whole-horizon LPs."""
        if round_ == 1 and self._tied:  # the next is the first to move intensities and capacities together
            return False
        needed = WORTHWHILE if round_ == 1 else 10 * WORTHWHILE
        return before.feasible and after.cost > before.cost - needed * abs(before.cost)

    @cached_property
    def _tied(self) -> bool:
        """Whether the master has anything to decide that a sweep cannot."""
        benders = self.benders
        return self._builds or bool(benders.layout.shares.any()) or benders.strides.stored > _STORED

    @cached_property
    def _builds(self) -> bool:
        return bool(self.problem.shared.any())

    @cached_property
    def _lowest(self) -> Array:
        return lowest_in_each_grid(self.problem, working_caps(self.problem))

    @cached_property
    def _restrictions(self) -> list[Lp]:
        """Those of `search.pinned`, in its order."""
        problem, layout, cap = self.problem, self.benders.layout, working_caps(self.problem)
        found = [recipes.pinned(layout, highest_under(problem, self._lowest), "each grid at its lowest cap")]
        found.append(recipes.clean(layout, cap.min(initial=np.inf)))
        if (self._lowest != cap).any():
            found.append(recipes.pinned(layout, highest_under(problem, cap), "each bus at its own cap"))
        return found

    def _options(self, clock: Clock) -> list[_Option]:
        """The restrictions, the cheapest first."""
        options = []
        for lp in self._restrictions[::-1]:
            options.append(_Option(lp, *self.benders.survey(lp, clock.share(0.2), _SURVEY_ROUNDS)))
            self.benders.links = min(options, key=lambda option: option.cost).links
        return sorted(options, key=lambda option: option.cost)

    def _from_nothing(self, unbuilt: Point, clock: Clock) -> Point:
        """Run what is there as well as can be, unless building is cheaper than even its plain OPF. Then build."""
        benders, nothing = self.benders, self.benders.strides.start(built=False)
        best = self._options(clock)[0]
        restricted, plain = (
            benders.survey(lp, clock, 1, nothing)[0] for lp in (self._restrictions[0], recipes.plain(benders.layout))
        )
        point = self.improve(unbuilt, 1, clock) if plain < best.cost else unbuilt
        if point is not unbuilt and point.cost < unbuilt.cost * best.cost / restricted:
            self.offer(point, "round 1", clock)
            return point
        self.reporter.finished -= {stage for stage in self.reporter.finished if stage.startswith("window")}
        benders.links, self._unbuilt = best.links, False
        return self._built(best.lp, self._solved(best.lp, clock, _FIRST_ROUNDS) or unbuilt, clock)

    def _built(self, lp: Lp, plan: Point, clock: Clock) -> Point:
        """The best capacities under a restriction that has given `plan`."""
        if lp is self._restrictions[1]:
            lp = recipes.pinned(self.benders.layout, self._with_clean_storage(plan), "storage kept clean")
        return min(plan, self._solved(lp, clock, _ROUNDS) or plan, key=lambda each: each.rank)

    def _with_clean_storage(self, plan: Point) -> Array:
        """Pins at which a grid is as clean as in `plan` while it fills its storage there, and else at its cap."""
        problem, grid, arcs = self.problem, self.problem.grids, self.problem.arcs
        limited = np.append(np.isfinite(self._lowest), False)
        sent = parts_of(problem.flows.at(plan.x))[arcs.sent] * arcs.sent_scale * limited[arcs.tail]
        stored = sum_at(grid[arcs.tail], sent * ((arcs.head != NOWHERE) & ~limited[arcs.head]), problem.nodes)
        used = sum_at(grid[arcs.tail], sent * (arcs.head == NOWHERE), problem.nodes)
        charging = (stored > _CHARGING * used)[grid] & limited[:-1]
        traced, throughput = self.judge.traced(plan.x)
        clean = traced[charging & (throughput > 1e-3)].max(initial=0.0)
        pins = highest_under(problem, np.where(limited[:-1], self._lowest.clip(max=clean), np.inf))
        return np.where(limited[:-1] & ~charging, self._lowest, pins)

    def _solved(self, lp: Lp, clock: Clock, rounds: int) -> Point | None:
        self.benders.descend(lp, clock.share(0.7), WORTHWHILE / 2, rounds)
        return self._settled(lp, clock)

    def _settled(self, lp: Lp, clock: Clock, links: Array | None = None) -> Point | None:
        if (x := self.benders.settle(lp, clock, links).x) is None:
            return None
        if not (point := self.judge(x)).feasible and lp.plan is not None:  # by a trace, which its window can mend
            over = {at for at, own in enumerate(self.sweeper.windows.places) if point.over[own.nodes].any()}
            point = self.sweep(point, NEARBY, 0, clock, over)
        if not point.feasible:
            return None
        self.offer(point)
        return point
