"""Benders' method: an LP over a long horizon, solved by a master on the links and an LP for each window.

While the master searches, windows may move their links for a toll. `restore` then finds links that all agree on.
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
from carbonplan.decomposition.penalties import Penalties
from carbonplan.decomposition.restoration import FeasibilityRestoration
from carbonplan.decomposition.stabilisation import Stabilisation
from carbonplan.decomposition.subproblem import Recipe, Request, Subproblem, SubproblemResult, failure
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
_HIGH_PENALTY = 8.0
# Every so many windows are in the sample, which is solved to this share of its cost.
_SAMPLED, _ROUGH = 10, 1e-2
# Every so many are asked whether an LP is worth beginning.
_FEW = 30
# Share of the way to where the cuts are lowest at which the windows are asked for more.
_PROBE = 0.4
# Share of the gap that such a round may leave, if another is to follow.
_STALLED = 0.85


OnStep = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Lp:
    """An LP over the horizon: a recipe for each window, and the plan that it stays near and whose integers it keeps."""

    title: str
    recipes: Sequence[Recipe]
    plan: Array | None = None
    initial_step: float = 1.0  # the share of the usual first step that the master begins with
    name: str = field(default_factory=lambda: uuid4().hex)


@dataclass(frozen=True)
class _Round:
    """The windows' answers at some links."""

    linking: Array
    results: list[SubproblemResult]
    without_penalties: float
    owed: Array  # by each window, of each kind of toll
    wanted: Array  # the most by which any window raised each link

    def cost(self, penalties: Penalties) -> float:
        return self.without_penalties + float((penalties.factors * self.owed).sum())


class Benders:
    """The windows of one problem, which stay on their workers, and the `linking` at which the last LP ended."""

    def __init__(
        self, problem: Problem, levels: tuple[Array, Array], backend: Backend, pool: Pool, report: OnStep
    ) -> None:
        width = max(round(np.sqrt(WINDOW_SIZE * len(problem.steps) / problem.program.columns)), 1)
        count = -(-len(problem.steps) // width)
        self.layout = layout = Layout(problem, np.array_split(problem.steps, count), levels[0])
        self.backend, self.pool, self.report = backend, pool, report
        self.stabilisation = stabilisation = Stabilisation(layout, *levels)
        self.parts = Parts(len(layout), lambda window: Subproblem(layout.extract(window), layout.ties[window]))
        self.linking = stabilisation.start(built=True)
        self._penalties = Penalties.first(layout, stabilisation)

    def master(self, lp: Lp, before: Master | None = None) -> Master:
        """A master for `lp`, which may begin with the cuts of one `before` it."""
        program = self._program(lp)
        return Master(self.layout, program, np.arange(len(self.layout))) if before is None else before.copy_for(program)

    def solve_sample(self, lp: Lp, clock: Clock, rounds: int, linking: Array | None = None) -> tuple[float, Array]:
        """The cost that a sample of the windows suggests, and a start. Given `linking`, capacities are held.

        A sample misses the hours that set capacities, but its rounds cost a fraction.
        """
        layout, stabilisation, before = self.layout, self.stabilisation, (self.linking, self._penalties)
        windows = np.arange(len(layout))[min(_SAMPLED // 2, len(layout) - 1) :: _SAMPLED]
        used = np.isin(
            np.arange(layout.program.columns), np.concatenate([layout.ties[each].linking for each in windows])
        )
        program = stabilisation.sampled(self._program(lp, linking).relaxed(), used, len(layout) / len(windows))
        found = self._rounds(
            replace(lp, title=f"{lp.title}, on a sample"), Master(layout, program, windows), clock, _ROUGH, rounds
        )
        cost = np.inf if isinstance(found, Solution) else found.cost(self._penalties)
        self.linking, self._penalties = before
        return cost, self.linking if isinstance(found, Solution) else stabilisation.spread(found.linking, used)

    def sample_is_feasible(self, lp: Lp, clock: Clock, linking: Array) -> bool:
        """Whether a few windows can meet their rows with the capacities of `linking`."""
        penalties, windows = self._penalties.within(self._program(lp, linking)), range(0, len(self.layout), _FEW)
        results = self._ask(lp, clock, Subproblem.solve, linking, penalties, windows, "with nothing built").values()
        return all(
            result.outcome == "optimal" and result.missed <= self.stabilisation.demand / 100 for result in results
        )

    def has_time_for(self, lp: Lp, clock: Clock) -> bool:
        """Whether a few windows are solved quickly enough for a round of all to end in time."""
        count, penalties = len(self.layout), self._penalties.within(self._program(lp))
        windows = range(0, count, _FEW)
        own = clock.share(max(len(windows), self.pool.workers) / count)
        self._ask(lp, own, Subproblem.solve, self.linking, penalties, windows, "on a sample")
        return not own.expired

    def solve(self, lp: Lp, master: Master, clock: Clock, tolerance: float, rounds: int) -> Solution:
        """Move the links until a round promises less than a share `tolerance` of the cost.

        The dispatch may miss its rows a little. The `master` may bring the cuts of other LPs.
        """
        found, program, bound = self._rounds(lp, master, clock, tolerance, rounds), master.program, -np.inf
        if isinstance(found, Solution):
            return found
        self.linking = found.linking
        if program.integer.any():
            integral = master.solve_milp(
                found.linking, self.stabilisation.unit, found.cost(self._penalties), self.backend, clock
            )
            # Where the cuts give no answer, open every site that is used.
            chosen, bound = np.ceil(found.linking - 1e-3) if integral.x is None else integral.x, integral.bound
            again = self._rounds(lp, master.copy_for(program.holding_integers(chosen)), clock, tolerance, rounds)
            found = found if isinstance(again, Solution) else again
            self.linking = np.where(program.integer, chosen.round(), found.linking)
        x, cost = self.layout.joined(found.linking, [result.x for result in found.results]), found.cost(self._penalties)
        return Solution("stopped" if clock.expired else "optimal", x, cost, bound, master.duals())

    @contextmanager
    def with_high_penalties(self) -> Iterator[None]:
        """Raise the tolls on levels for a while. What windows still move in the end is dear to settle."""
        before, levels = self._penalties, np.tile([False, True, False], (len(self.layout), 1))
        self._raise(levels, _HIGH_PENALTY)
        yield
        self._penalties = before

    def bounds(self, lp: Lp, master: Master, clock: Clock, tolerance: float, rounds: int) -> Iterator[float]:
        """What the cuts prove, as the windows are asked on the way to where that is least.

        A descent leaves cuts near the best links alone. All that `master` has must be from LPs that are nowhere dearer.
        """
        centre, before = self.linking, np.inf
        for round_ in range(rounds + 1):
            cost = master.value(centre)
            lowest = master.lowest(centre, self.stabilisation.unit, cost, self.backend)
            yield lowest.bound
            left = cost - lowest.bound
            if lowest.x is None or round_ == rounds or clock.expired:
                return
            if left <= tolerance * abs(cost) or left > _STALLED * before:
                return
            self._round(lp, master, centre + _PROBE * (lowest.x - centre), clock, f"bounding {round_ + 1}")
            before = left

    def restore(self, lp: Lp, clock: Clock, linking: Array | None = None, exact: bool = True) -> Solution:
        """A dispatch that meets every row, at links as near as will do to the last ones.

        Given `linking`, their capacities are held. Unless `exact`, integers and either-ors may stay relaxed, and an
        infinite bound proves that there is none.
        """
        program = self._program(lp, linking)
        start = self.stabilisation.without_traces(self.linking) if linking is None else linking
        program = program.holding_integers(np.ceil(start - 1e-3)) if exact else program.relaxed()
        restoration = FeasibilityRestoration(
            self.layout, self.stabilisation, program, partial(self._ask, lp, clock), self.backend, clock
        )
        found = restoration.run(start, exact)
        return found if exact or found.x is not None or clock.expired else restoration.refute(start)

    def _program(self, lp: Lp, held: Array | None = None) -> Program:
        """The program on the links, with the integers that `lp` keeps and any capacities that are `held`."""
        layout, program = self.layout, self.layout.program
        if held is not None:
            program = program.holding(layout.capacities, held)
        return program if lp.plan is None else program.holding_integers(lp.plan[layout.columns])

    def _rounds(self, lp: Lp, master: Master, clock: Clock, tolerance: float, rounds: int) -> _Round | Solution:
        stabilisation = self.stabilisation
        start = nearest(
            master.program,
            stabilisation.seeded(self.linking, lp.initial_step),
            stabilisation.worth,
            self.backend,
            clock,
        )
        if start.x is None:
            return replace(start, bound=-np.inf)
        if isinstance(best := self._round(lp, master, start.x, clock, "round 1"), Solution):
            return best
        stabilisation.restart(lp.initial_step)
        wanted, promised = best.wanted, np.inf
        for round_ in range(1, rounds):
            cost, before = best.cost(self._penalties), promised
            linking = master.step(best.linking, *stabilisation.around(best.linking, master.program, wanted), cost)
            promised, enough, paid = (
                cost - master.value(linking),
                tolerance * abs(cost),
                self._penalties.factors * best.owed,
            )
            logger.debug("%s, round %d: %.6g, promises %.2g, pays %s", lp.title, round_, cost, promised, paid.sum(0))
            if promised < _NEAR * abs(cost) and self._raise((paid > 0) & (paid.sum(0) > max(2 * promised, enough / 2))):
                promised = np.inf
            elif promised <= enough and (before <= enough or promised <= enough / 10):
                break

            expected = master.costs(linking)
            if isinstance(trial := self._round(lp, master, linking, clock, f"round {round_ + 1}"), Solution):
                break
            gained = best.cost(self._penalties) - trial.cost(self._penalties)
            if gained > 0:
                stabilisation.moved(
                    linking - best.linking,
                    gained > _AS_PROMISED * (cost - expected.sum() - master.program.value(linking)),
                )
            else:
                stabilisation.failed()
            self._raise(self._foreseen_penalties(master, expected, trial, best), _RAISE_EARLY)
            best, wanted = (
                trial if gained > 0 else best,
                trial.wanted if gained > 0 else np.maximum(wanted, trial.wanted),
            )
        return best

    def _raise(self, where: Array, factor: float = _RAISE) -> bool:
        before, self._penalties = self._penalties, self._penalties.raised(where, factor)
        return self._penalties is not before

    def _foreseen_penalties(self, master: Master, expected: Array, trial: _Round, best: _Round) -> Array:
        """The tolls on levels that windows go on paying in a `trial`, though the master had `expected` the cost."""
        paid, surprise = (self._penalties.factors * trial.owed)[:, 1], np.full(len(self.layout), np.inf)
        surprise[master.windows] = master.costs(trial.linking) - expected
        lasting = (trial.owed[:, 1] > best.owed[:, 1] / 2) & (best.owed[:, 1] > 0)
        much = paid > np.maximum(surprise / _SURPRISE, _MUCH * abs(trial.without_penalties) / len(master.windows))
        return np.outer(lasting & much, [False, True, False])

    def _round(self, lp: Lp, master: Master, linking: Array, clock: Clock, step: str) -> _Round | Solution:
        """Price the master's windows at `linking`. The cuts that come in count, even if some do not."""
        layout, weight, penalties = (
            self.layout,
            len(self.layout) / len(master.windows),
            self._penalties.within(master.program),
        )
        results = self._ask(lp, clock, Subproblem.solve, linking, penalties, master.windows.tolist(), step)
        master.add(
            linking, {window: result.times(weight) for window, result in results.items() if result.slope is not None}
        )
        if (outcome := failure(results.values(), clock)) is not None:
            return outcome
        owed, wanted = np.zeros(penalties.factors.shape), np.zeros(len(linking))
        for window, result in results.items():
            owed[window] = weight * penalties.owed(window, result)
            np.maximum.at(wanted, layout.ties[window].linking, result.moved)
        cost = master.program.value(linking) + weight * sum(result.value for result in results.values())
        return _Round(linking, list(results.values()), cost - float((penalties.factors * owed).sum()), owed, wanted)

    def _ask(
        self,
        lp: Lp,
        clock: Clock,
        question: Any,
        linking: Array,
        penalties: Penalties,
        windows: Iterable[int],
        step: str,
    ) -> dict[int, SubproblemResult]:
        common, results = (self.stabilisation.running, self.stabilisation.demand, self.backend, clock), {}

        def request(window: int) -> Request:
            own, (prices, penalty) = linking[self.layout.ties[window].linking], penalties.of(window)
            return Request(lp.name, lp.recipes[window], own, prices, penalty, *common)

        def done(window: int, result: SubproblemResult) -> None:
            results[window] = result
            self.report(f"{lp.title}, {step}", len(results), len(tasks))

        tasks = {window: partial(question, request=request(window)) for window in windows}
        self.pool.run_on(self.parts, tasks, done)
        return dict(sorted(results.items()))
