"""Benders' method: an LP over a long horizon, solved by a master on the links and an LP for each window.

While the master searches, windows may move their links for a toll. `settle` then finds links that all agree on.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.master import Master, nearest
from carbonplan.decomposition.pieces import Cut, Piece, Recipe, Request, failure
from carbonplan.decomposition.settling import Settling
from carbonplan.decomposition.strides import Strides
from carbonplan.decomposition.tolls import Tolls
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.parallel import Parts, Pool
from carbonplan.solvers.backend import Backend, Solution

logger = logging.getLogger(__name__)

# A window's steps times its columns. Simplex slows down with its length, and the master with the number of windows.
WINDOW_SIZE = 60_000
# Share of the gain that a round promised from which it went as promised.
_AS_PROMISED = 0.3
# Share of the cost under which what is promised means that the master is near the end, and the factor by which tolls
# then rise if they are paid more than it has left to gain.
_NEAR, _RAISE = 0.02, 4.0
# Share of a window's mean cost from which its toll on levels rises at any time, and the factor by which it does.
_MUCH, _RAISE_EARLY = 0.01, 2.0
# Share of that toll which the master may not have foreseen. Cuts from before a rise miss half, so it must be less.
_SURPRISE = 0.3
# The factor on those tolls in the last LP before a plan is settled.
_STRICT = 8.0
# Every so many windows are in the sample, which is solved to this share of its cost.
_SAMPLED, _ROUGH = 10, 1e-2
# Every so many are asked whether an LP is worth beginning.
_FEW = 30
# Share of the way to where the cuts are lowest at which the windows are asked for more.
_PROBE = 0.4
# Share of the gap that such a round may leave, if another is to follow.
_STALLED = 0.85


Say = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Lp:
    """An LP over the horizon: a recipe for each window, and the plan that it stays near and whose integers it keeps."""

    title: str
    recipes: Sequence[Recipe]
    plan: Array | None = None
    boldness: float = 1.0  # the share of the usual first step that the master begins with
    name: str = field(default_factory=lambda: uuid4().hex)


@dataclass(frozen=True)
class _Round:
    """The windows' answers at some links."""

    links: Array
    cuts: list[Cut]
    without_tolls: float
    owed: Array  # by each window, of each kind of toll
    wanted: Array  # the most by which any window raised each link

    def cost(self, tolls: Tolls) -> float:
        return self.without_tolls + float((tolls.factors * self.owed).sum())


class Benders:
    """The windows of one problem, which stay on their workers, and the `links` at which the last LP ended."""

    def __init__(self, problem: Problem, levels: tuple[Array, Array], backend: Backend, pool: Pool, say: Say) -> None:
        width = max(round(np.sqrt(WINDOW_SIZE * len(problem.steps) / problem.program.columns)), 1)
        count = -(-len(problem.steps) // width)
        self.layout = layout = Layout(problem, np.array_split(problem.steps, count), levels[0])
        self.backend, self.pool, self.say = backend, pool, say
        self.strides = strides = Strides(layout, *levels)
        self.parts = Parts(len(layout), lambda window: Piece(layout.cut(window), layout.ties[window]))
        self.links = strides.start(built=True)
        self._tolls = Tolls.first(layout, strides)

    def master(self, lp: Lp, before: Master | None = None) -> Master:
        """A master for `lp`, which may begin with the cuts of one `before` it."""
        program = self._program(lp)
        return Master(self.layout, program, np.arange(len(self.layout))) if before is None else before.heir(program)

    def survey(self, lp: Lp, clock: Clock, rounds: int, links: Array | None = None) -> tuple[float, Array]:
        """The cost that a sample of the windows suggests, and links to start from. Given `links`, capacities are held.

        A sample misses the hours that set capacities, but its rounds cost a fraction.
        """
        layout, strides, before = self.layout, self.strides, (self.links, self._tolls)
        windows = np.arange(len(layout))[min(_SAMPLED // 2, len(layout) - 1) :: _SAMPLED]
        used = np.isin(np.arange(layout.program.columns), np.concatenate([layout.ties[each].links for each in windows]))
        program = strides.sampled(self._program(lp, links).relaxed(), used, len(layout) / len(windows))
        found = self._rounds(
            replace(lp, title=f"{lp.title}, on a sample"), Master(layout, program, windows), clock, _ROUGH, rounds
        )
        cost = np.inf if isinstance(found, Solution) else found.cost(self._tolls)
        self.links, self._tolls = before
        return cost, self.links if isinstance(found, Solution) else strides.spread(found.links, used)

    def might_do(self, lp: Lp, clock: Clock, links: Array) -> bool:
        """Whether a few windows can meet their rows with the capacities of `links`."""
        tolls, windows = self._tolls.within(self._program(lp, links)), range(0, len(self.layout), _FEW)
        cuts = self._ask(lp, clock, Piece.price, links, tolls, windows, "with nothing built").values()
        return all(cut.outcome == "optimal" and cut.missed <= self.strides.demand / 100 for cut in cuts)

    def has_time_for(self, lp: Lp, clock: Clock) -> bool:
        """Whether a few windows are solved quickly enough for a round of all to end in time."""
        count, tolls = len(self.layout), self._tolls.within(self._program(lp))
        windows = range(0, count, _FEW)
        own = clock.share(max(len(windows), self.pool.workers) / count)
        self._ask(lp, own, Piece.price, self.links, tolls, windows, "on a sample")
        return not own.expired

    def descend(self, lp: Lp, master: Master, clock: Clock, tolerance: float, rounds: int) -> Solution:
        """Move the links until a round promises less than a share `tolerance` of the cost.

        The dispatch may miss its rows a little. The `master` may bring the cuts of other LPs.
        """
        found, program, bound = self._rounds(lp, master, clock, tolerance, rounds), master.program, -np.inf
        if isinstance(found, Solution):
            return found
        self.links = found.links
        if program.integer.any():
            whole = master.whole(found.links, self.strides.unit, found.cost(self._tolls), self.backend, clock)
            # Where the cuts give no answer, open every site that is used.
            chosen, bound = np.ceil(found.links - 1e-3) if whole.x is None else whole.x, whole.bound
            again = self._rounds(lp, master.heir(program.holding_integers(chosen)), clock, tolerance, rounds)
            found = found if isinstance(again, Solution) else again
            self.links = np.where(program.integer, chosen.round(), found.links)
        x, cost = self.layout.joined(found.links, [cut.x for cut in found.cuts]), found.cost(self._tolls)
        return Solution("stopped" if clock.expired else "optimal", x, cost, bound, master.duals())

    @contextmanager
    def strictly(self) -> Iterator[None]:
        """Raise the tolls on levels for a while. What windows still move in the end is dear to settle."""
        before, levels = self._tolls, np.tile([False, True, False], (len(self.layout), 1))
        self._raise(levels, _STRICT)
        yield
        self._tolls = before

    def bounds(self, lp: Lp, master: Master, clock: Clock, tolerance: float, rounds: int) -> Iterator[float]:
        """What the cuts prove, as the windows are asked on the way to where that is least.

        A descent leaves cuts near the best links alone. All that `master` has must be from LPs that are nowhere dearer.
        """
        centre, before = self.links, np.inf
        for round_ in range(rounds + 1):
            cost = master.value(centre)
            lowest = master.lowest(centre, self.strides.unit, cost, self.backend)
            yield lowest.bound
            left = cost - lowest.bound
            if lowest.x is None or round_ == rounds or clock.expired:
                return
            if left <= tolerance * abs(cost) or left > _STALLED * before:
                return
            self._round(lp, master, centre + _PROBE * (lowest.x - centre), clock, f"bounding {round_ + 1}")
            before = left

    def settle(self, lp: Lp, clock: Clock, links: Array | None = None, exact: bool = True) -> Solution:
        """A dispatch that meets every row, at links as near as will do to the last ones.

        Given `links`, their capacities are held. Unless `exact`, integers and either-ors may stay relaxed, and an
        infinite bound proves that there is none.
        """
        program = self._program(lp, links)
        start = self.strides.without_traces(self.links) if links is None else links
        program = program.holding_integers(np.ceil(start - 1e-3)) if exact else program.relaxed()
        settling = Settling(self.layout, self.strides, program, partial(self._ask, lp, clock), self.backend, clock)
        found = settling.run(start, exact)
        return found if exact or found.x is not None or clock.expired else settling.refute(start)

    def _program(self, lp: Lp, held: Array | None = None) -> Program:
        """The program on the links, with the integers that `lp` keeps and any capacities that are `held`."""
        layout, program = self.layout, self.layout.program
        if held is not None:
            program = program.holding(layout.capacities, held)
        return program if lp.plan is None else program.holding_integers(lp.plan[layout.columns])

    def _rounds(self, lp: Lp, master: Master, clock: Clock, tolerance: float, rounds: int) -> _Round | Solution:
        strides = self.strides
        start = nearest(master.program, strides.seeded(self.links, lp.boldness), strides.worth, self.backend, clock)
        if start.x is None:
            return replace(start, bound=-np.inf)
        if isinstance(best := self._round(lp, master, start.x, clock, "round 1"), Solution):
            return best
        strides.restart(lp.boldness)
        wanted, promised = best.wanted, np.inf
        for round_ in range(1, rounds):
            cost, before = best.cost(self._tolls), promised
            links = master.step(best.links, *strides.around(best.links, master.program, wanted), cost)
            promised, enough, paid = cost - master.value(links), tolerance * abs(cost), self._tolls.factors * best.owed
            logger.debug("%s, round %d: %.6g, promises %.2g, pays %s", lp.title, round_, cost, promised, paid.sum(0))
            if promised < _NEAR * abs(cost) and self._raise((paid > 0) & (paid.sum(0) > max(2 * promised, enough / 2))):
                promised = np.inf
            elif promised <= enough and (before <= enough or promised <= enough / 10):
                break

            expected = master.costs(links)
            if isinstance(trial := self._round(lp, master, links, clock, f"round {round_ + 1}"), Solution):
                break
            gained = best.cost(self._tolls) - trial.cost(self._tolls)
            if gained > 0:
                strides.moved(
                    links - best.links, gained > _AS_PROMISED * (cost - expected.sum() - master.program.value(links))
                )
            else:
                strides.failed()
            self._raise(self._knowingly_paid(master, expected, trial, best), _RAISE_EARLY)
            best, wanted = (
                trial if gained > 0 else best,
                trial.wanted if gained > 0 else np.maximum(wanted, trial.wanted),
            )
        return best

    def _raise(self, where: Array, factor: float = _RAISE) -> bool:
        before, self._tolls = self._tolls, self._tolls.raised(where, factor)
        return self._tolls is not before

    def _knowingly_paid(self, master: Master, expected: Array, trial: _Round, best: _Round) -> Array:
        """The tolls on levels that windows go on paying in a `trial`, though the master had `expected` the cost."""
        paid, surprise = (self._tolls.factors * trial.owed)[:, 1], np.full(len(self.layout), np.inf)
        surprise[master.windows] = master.costs(trial.links) - expected
        lasting = (trial.owed[:, 1] > best.owed[:, 1] / 2) & (best.owed[:, 1] > 0)
        much = paid > np.maximum(surprise / _SURPRISE, _MUCH * abs(trial.without_tolls) / len(master.windows))
        return np.outer(lasting & much, [False, True, False])

    def _round(self, lp: Lp, master: Master, links: Array, clock: Clock, step: str) -> _Round | Solution:
        """Price the master's windows at `links`. The cuts that come in count, even if some do not."""
        layout, weight, tolls = self.layout, len(self.layout) / len(master.windows), self._tolls.within(master.program)
        cuts = self._ask(lp, clock, Piece.price, links, tolls, master.windows.tolist(), step)
        master.add(links, {window: cut.times(weight) for window, cut in cuts.items() if cut.slope is not None})
        if (outcome := failure(cuts.values(), clock)) is not None:
            return outcome
        owed, wanted = np.zeros(tolls.factors.shape), np.zeros(len(links))
        for window, cut in cuts.items():
            owed[window] = weight * tolls.owed(window, cut)
            np.maximum.at(wanted, layout.ties[window].links, cut.moved)
        cost = master.program.value(links) + weight * sum(cut.value for cut in cuts.values())
        return _Round(links, list(cuts.values()), cost - float((tolls.factors * owed).sum()), owed, wanted)

    def _ask(
        self, lp: Lp, clock: Clock, question: Any, links: Array, tolls: Tolls, windows: Iterable[int], step: str
    ) -> dict[int, Cut]:
        common, cuts = (self.strides.running, self.strides.demand, self.backend, clock), {}

        def request(window: int) -> Request:
            own, (prices, penalty) = links[self.layout.ties[window].links], tolls.of(window)
            return Request(lp.name, lp.recipes[window], own, prices, penalty, *common)

        def done(window: int, cut: Cut) -> None:
            cuts[window] = cut
            self.say(f"{lp.title}, {step}", len(cuts), len(tasks))

        tasks = {window: partial(question, request=request(window)) for window in windows}
        self.pool.run_on(self.parts, tasks, done)
        return dict(sorted(cuts.items()))
