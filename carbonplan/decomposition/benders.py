"""Benders' method: an LP over a long horizon, solved by a master on the links and an LP for each window.

Rows are soft while the master searches, so that any links have a cost. `settle` then makes them hold.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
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
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.parallel import Parts, Pool
from carbonplan.solvers.backend import Backend, Solution

logger = logging.getLogger(__name__)

# A window's steps times its columns. Simplex slows down with its length, and the master with the number of windows.
WINDOW_SIZE = 150_000
# The first penalties on a missed row, in running costs: inside a window, and at its border. A low one there keeps
# the cuts from being all about levels. Each rises by a factor while it is paid more than the master has left to gain.
_PENALTIES, _RAISE = np.array([33.0, 2.0]), 4.0
# The multiple of the first at which they stop rising, as they would without end on an LP that has no solution.
_HIGHEST = 4.0**7
# Share of the gain that a round promised from which it went as promised.
_AS_PROMISED = 0.3
# Share of the cost under which what is promised means that the master is near the end.
_NEAR = 0.02
# Every so many windows are in the sample, which is solved to this share of its cost.
_SAMPLED, _ROUGH = 10, 1e-2
# Factors on the penalties in its cost. Rows that it still misses inside its windows are dear to meet in all of them.
_UNSEEN = np.array([4.0, 1.0])
# Share of the cost under which what is promised makes it worth working out a bound.
_BOUNDED = 3e-3
# Rounds between two bounds.
_BOUND_ROUNDS = 4
# Share of the usual first step with which an LP near a plan begins.
_CAUTIOUS = 0.3


Say = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Lp:
    """An LP over the horizon: a recipe for each window, and the plan that it stays near and whose integers it keeps."""

    title: str
    recipes: Sequence[Recipe]
    plan: Array | None = None
    name: str = field(default_factory=lambda: uuid4().hex)


@dataclass(frozen=True)
class _Round:
    """The windows' answers at some links."""

    links: Array
    cuts: list[Cut]
    without_penalties: float
    missed: Array

    def cost(self, penalties: Array) -> float:
        return self.without_penalties + float(penalties @ self.missed)


class Benders:
    """The windows of one problem, which stay on their workers, and the `links` at which the last LP ended."""

    def __init__(self, problem: Problem, levels: tuple[Array, Array], backend: Backend, pool: Pool, say: Say) -> None:
        width = max(round(np.sqrt(WINDOW_SIZE * len(problem.steps) / problem.program.columns)), 1)
        count = -(-len(problem.steps) // width)
        self.layout = layout = Layout(problem, np.array_split(problem.steps, count))
        self.backend, self.pool, self.say = backend, pool, say
        self.strides = strides = Strides(layout, *levels)
        self.parts = Parts(len(layout), lambda window: Piece(*layout.cut(window)[::2]))
        self.links = strides.start(built=True)
        self._first_penalties = np.maximum(_PENALTIES * strides.running, [strides.capital / 2, 0.0])
        self.relent()
        self._masters: dict[str, Master] = {}

    def relent(self) -> None:
        """Go back to the first penalties. High ones make for many rounds."""
        self._penalties = self._first_penalties

    def master(self, lp: Lp) -> Master:
        """The master of `lp`, with its cuts if that was the last LP."""
        if lp.name not in self._masters:
            self._masters = {lp.name: Master(self.layout, self._program(lp), np.arange(len(self.layout)))}
        return self._masters[lp.name]

    def survey(self, lp: Lp, clock: Clock, rounds: int, links: Array | None = None) -> tuple[float, Array]:
        """The cost that a sample of the windows suggests, and links to start from. Given `links`, capacities are held.

        A sample misses the hours that set capacities, but its rounds cost a fraction.
        """
        layout, strides, before = self.layout, self.strides, (self.links, self._penalties)
        windows = np.arange(len(layout))[min(_SAMPLED // 2, len(layout) - 1) :: _SAMPLED]
        used = np.isin(np.arange(layout.program.columns), np.concatenate([layout.ties[each].links for each in windows]))
        program = strides.sampled(self._program(lp, links).relaxed(), used, len(layout) / len(windows))
        found = self._rounds(
            replace(lp, title=f"{lp.title}, on a sample"), Master(layout, program, windows), clock, _ROUGH, rounds
        )
        cost = np.inf if isinstance(found, Solution) else found.cost(self._penalties * _UNSEEN)
        self.links, self._penalties = before
        return cost, self.links if isinstance(found, Solution) else strides.spread(found.links, used)

    def might_do(self, lp: Lp, clock: Clock, links: Array) -> bool:
        """Whether a few windows can meet their rows at `links`, but perhaps for those at their borders."""
        asking, windows = partial(Piece.settle, tied=False, exact=False), range(0, len(self.layout), 3 * _SAMPLED)
        cuts = self._ask(lp, asking, links, windows, clock, f"{lp.title}, with nothing built").values()
        return all(cut.outcome == "optimal" and cut.missed[0] <= self.strides.demand / 100 for cut in cuts)

    def descend(
        self,
        lp: Lp,
        clock: Clock,
        tolerance: float,
        rounds: int,
        on_bound: Callable[[float], None] | None = None,
        master: Master | None = None,
    ) -> Solution:
        """Move the links until a round promises less than a share `tolerance` of the cost.

        The dispatch may miss its rows a little. Given `on_bound`, go on until a bound is as near. A `master` may
        bring the cuts of any LP that is nowhere dearer.
        """
        master = master or self.master(lp)
        found, program = self._rounds(lp, master, clock, tolerance, rounds, on_bound), master.program
        if isinstance(found, Solution):
            return found
        self.links = found.links
        if program.integer.any():
            whole = master.whole(found.links, self.strides.unit, found.cost(self._penalties), self.backend, clock)
            if on_bound is not None:
                on_bound(whole.bound)
            # Where the cuts give no answer, open every site that is used.
            chosen = np.ceil(found.links - 1e-3) if whole.x is None else whole.x
            held = Master(self.layout, program.holding_integers(chosen), master.windows)
            again = self._rounds(lp, held, clock, tolerance, rounds, None)
            found = found if isinstance(again, Solution) else again
            self.links = np.where(program.integer, chosen.round(), found.links)
        x = self.layout.joined(found.links, [cut.x for cut in found.cuts])
        return Solution("stopped" if clock.expired else "optimal", x, found.cost(self._penalties), duals=master.duals())

    def settle(self, lp: Lp, clock: Clock, links: Array | None = None, exact: bool = True) -> Solution:
        """A dispatch that meets every row, at links as near as will do to the last ones.

        Given `links`, their capacities are held. Unless `exact`, integers and either-ors may stay relaxed.
        """
        program = self._program(lp, links)
        doubted = links is None and lp.plan is None
        start = self.strides.without_traces(self.links) if links is None else links
        program = program.holding_integers(np.ceil(start - 1e-3)) if exact else program.relaxed()

        def ask(question: Any, at: Array, windows: Iterable[int], step: str) -> dict[int, Cut]:
            return self._ask(lp, question, at, windows, clock, f"{lp.title}, {step}")

        settling = partial(Settling, self.layout, self.strides, program, ask, self.backend, clock, exact)
        found = settling(strict=False, hopeful=lp.plan is not None).run(start)
        if found.x is None and doubted and (not exact or found.outcome == "infeasible") and not clock.expired:
            return settling(strict=True, hopeful=False).run(start)
        return found

    def _program(self, lp: Lp, held: Array | None = None) -> Program:
        """The program on the links, with the integers that `lp` keeps and any capacities that are `held`."""
        layout, program = self.layout, self.layout.program
        if held is not None:
            program = program.holding(layout.capacities, held)
        return program if lp.plan is None else program.holding_integers(lp.plan[layout.columns])

    def _rounds(
        self,
        lp: Lp,
        master: Master,
        clock: Clock,
        tolerance: float,
        rounds: int,
        on_bound: Callable[[float], None] | None = None,
    ) -> _Round | Solution:
        strides, best, promised = self.strides, None, np.inf
        boldness = 1.0 if lp.plan is None else _CAUTIOUS
        start = nearest(master.program, strides.seeded(self.links, boldness), strides.worth, self.backend, clock, [])
        if (links := start.x) is None:
            return replace(start, bound=-np.inf)
        strides.restart(boldness)
        for round_ in range(rounds):
            trial = self._round(lp, master, links, clock, f"{lp.title}, round {round_ + 1}")
            if isinstance(trial, Solution):
                break
            gained = np.inf if best is None else best.cost(self._penalties) - trial.cost(self._penalties)
            if best is not None and gained > 0:
                strides.moved(links - best.links, gained > _AS_PROMISED * promised)
            elif best is not None:
                strides.failed()
            best = trial if best is None or gained > 0 else best

            cost, before = best.cost(self._penalties), promised
            links = master.step(best.links, *strides.around(best.links, master.program), cost)
            promised, enough, paid = cost - master.value(links), tolerance * abs(cost), self._penalties * best.missed
            logger.debug("%s, round %d: %.6g, promises %.2g, pays %s", lp.title, round_ + 1, cost, promised, paid)
            raised = (paid > max(2 * promised, enough / 2)) & (promised < _NEAR * abs(cost))
            if (raised := raised & (self._penalties < _HIGHEST * self._first_penalties)).any():
                self._penalties = self._penalties * np.where(raised, _RAISE, 1.0)
            elif on_bound is None and promised <= enough and (before <= enough or promised <= enough / 10):
                break
            elif (
                on_bound is not None
                and promised <= _BOUNDED * abs(cost)
                and (round_ % _BOUND_ROUNDS == 0 or promised <= enough / 10)
            ):
                on_bound(bound := master.bound(best.links, strides.unit, cost, self.backend))
                if cost - bound <= enough:
                    return best
        if on_bound is not None:
            centre = links if best is None else best.links
            on_bound(master.bound(centre, strides.unit, master.value(centre), self.backend))
        return best or trial

    def _round(self, lp: Lp, master: Master, links: Array, clock: Clock, title: str) -> _Round | Solution:
        """Price the master's windows at `links`. The cuts that come in count, even if some do not."""
        weight = len(self.layout) / len(master.windows)
        asking = partial(Piece.price, penalties=self._penalties)
        answers = self._ask(lp, asking, links, master.windows.tolist(), clock, title)
        master.add(links, {window: cut.times(weight) for window, cut in answers.items() if cut.slope is not None})
        if (outcome := failure(answers.values(), clock)) is not None:
            return outcome
        cuts = [answers[window] for window in master.windows]
        missed, cost = weight * np.sum([cut.missed for cut in cuts], axis=0), weight * sum(cut.value for cut in cuts)
        return _Round(links, cuts, master.program.value(links) + cost - float(self._penalties @ missed), missed)

    def _ask(
        self, lp: Lp, question: Any, links: Array, windows: Iterable[int], clock: Clock, title: str
    ) -> dict[int, Cut]:
        scales, cuts = (self.strides.running, self.strides.demand), {}
        tasks = {
            window: partial(
                question,
                request=Request(
                    lp.name, lp.recipes[window], links[self.layout.ties[window].links], *scales, self.backend, clock
                ),
            )
            for window in windows
        }

        def done(window: int, cut: Cut) -> None:
            cuts[window] = cut
            self.say(title, len(cuts), len(tasks))

        self.pool.run_on(self.parts, tasks, done)
        return dict(sorted(cuts.items()))
