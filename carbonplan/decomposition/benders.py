"""Benders' method: an LP over a long horizon as a master on the linking variables and a subproblem for each window.

The subproblems are elastic, so any linking values give an optimality cut. Feasibility restoration then finds values
at which no subproblem needs its slacks.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any
from uuid import uuid4

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.master import Master, nearest
from carbonplan.decomposition.penalties import Penalties
from carbonplan.decomposition.recipes import recipes_of
from carbonplan.decomposition.restoration import FeasibilityRestoration, dearest_carbon
from carbonplan.decomposition.stabilisation import Stabilisation
from carbonplan.decomposition.subproblem import Recipe, Request, Subproblem, SubproblemResult, failure
from carbonplan.formulation.program import Program
from carbonplan.parallel import Packed, Parts
from carbonplan.search.horizon_lp import POOLED, CleanOnly, HorizonLp, Linearised, Lp, Relaxed
from carbonplan.search.incumbent import relative_gap
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.restrictions import restrictions
from carbonplan.search.strategy import Context, Effort
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.cutting_planes import Cut

logger = logging.getLogger(__name__)

# Share of the predicted gain from which a round went as predicted.
_AS_PREDICTED = 0.3
# Share of the cost under which the predicted gain means that the master is near its end, and the factor by which
# penalties then rise if more is paid in them than is left to gain.
_NEAR, _RAISE = 0.02, 4.0
# Share of the cost from which what is paid for misses shows that their penalty is too low in every window.
_MUCH = 3e-3
_ON_LEVELS = np.array([False, True])
# Every so many windows are solved to see whether an LP is worth beginning.
SAMPLED = 30
# Share of the time for the rounds. The rest is for restoration, or for the bound.
ROUNDS_SHARE = 0.75
FIRST_PLAN, _BEFORE_RESTORATION = Effort(1e-3, 3), Effort(5e-4, 12)
# Every so many windows give the capacities a start, with this effort and share of the time.
_START_SAMPLE, _START, _START_SHARE = 10, Effort(1e-2, 14), 0.2
# In-out separation (Ben-Ameur and Neto, 2007): its rounds, the share of the way to the master's minimum at which it
# solves the subproblems, and the share of the gap that a round may leave if another is to follow.
_SEPARATIONS, _OUTWARDS, _STALLED = 5, 0.4, 0.85
# Under local limits a start has the grid's capacities about right, and usual seeds could cost more than the premium.
# They then cost this share of the cost under a radius of 1, and less in a shorter step or for a small premium.
_SEED_MONEY = 0.03
# There a radius is a share of the grid's intensity, not of a cap. A step under this one is small, and
# without caps one under the second, as it then moves little but a few sums.
_SMALL_LOCAL_STEP, _SMALL_UNDER_SUMS = 0.1, 0.3
# Share of the gap between a plan and a relaxation to which that relaxation's bound is worked out.
_BESIDE_THE_GAP = 0.1


@dataclass(frozen=True)
class _Round:
    """The subproblems' results at some linking values."""

    linking: Array
    results: list[SubproblemResult]
    without_penalties: float
    owed: Array  # over (window, kind of penalty), before the factors

    def cost(self, penalties: Penalties) -> float:
        return self.without_penalties + float((penalties.factors * self.owed).sum())


class BendersLp(HorizonLp):
    """The subproblems stay on their workers. An LP begins at the linking values of the last, unless it has a start."""

    def __init__(self, evaluator: Evaluator, context: Context, levels: tuple[Array, Array]) -> None:
        super().__init__(evaluator, context)
        steps, columns = self.problem.steps, self.problem.program.columns
        width = max(round(np.sqrt(context.strategy.subproblem_size * len(steps) / columns)), 1)
        self.layout = layout = Layout(self.problem, np.array_split(steps, -(-len(steps) // width)), levels[0])
        self.stabilisation = Stabilisation(layout, *levels)
        self.parts = Parts(len(layout), lambda at: Subproblem(Packed(layout.extract(at)), layout.ties[at]))
        self._linking = self.stabilisation.start(built=True)
        self._penalties = Penalties.first(layout, self.stabilisation)
        self._seed_money: float | None = None
        self._built: tuple[str, str, list[Recipe]] = "", "", []
        self.last_step: Master | None = None
        """The master of the last SLP step."""
        self._solved = ""  # the name of the last LP
        self._restored: Array | None = None  # its linking values after restoration
        self._earlier: list[Cut] = []  # its cuts, if it was an SLP step

    @cached_property
    def lower(self) -> Master:
        """The master of the relaxations. All its cuts hold for every plan."""
        return Master(self.layout, self.layout.program, self.context.backend)

    def solve(self, lp: Lp, clock: Clock, effort: Effort, start: Point | None = None) -> Solution:
        """With an `effort` of one round, the capacities stay where the start has them."""
        if start is not None:
            self._linking = self.layout.linking_at(start.x, start.intensity)
            radius = lp.radius if isinstance(lp, Linearised) else _SMALL_LOCAL_STEP
            self._seed_money = (
                _SEED_MONEY * radius**2 * effort.precision * abs(start.cost) if self.problem.is_local else None
            )
        program, backend = self._program(lp, self._linking if effort.rounds == 1 else None), self.context.backend
        step = lp if isinstance(lp, Linearised) and lp.radius else None
        if step is not None and effort.rounds > 1:
            # A round gives one cut for each window, so many capacities in few windows need more.
            rounds = np.clip(self.problem.shared.sum() // len(self.layout), effort.rounds, 3 * effort.rounds)
            effort = replace(effort, rounds=int(rounds))
        master = self._master(lp, program, from_plan=start is not None and start.feasible)
        self._penalties = self._penalties_for(lp, step, start)
        if isinstance(found := self._rounds(lp, master, clock, effort), Solution):
            return found
        self._solved, self._linking, self._restored = lp.name, found.linking, None
        self._earlier, bound = master.cuts if step else [], -np.inf
        if program.integer.any():
            integral = master.solve_milp(found.linking, self.stabilisation.unit, found.cost(self._penalties), clock)
            # Where the cuts give no answer, open every site that is used.
            chosen, bound = np.ceil(found.linking - 1e-3) if integral.x is None else integral.x, integral.bound
            held = Master(self.layout, program.holding_integers(chosen), backend, master.cuts)
            found = found if isinstance(again := self._rounds(lp, held, clock, effort), Solution) else again
            self._linking = np.where(program.integer, chosen.round(), found.linking)
            if lp.is_relaxation:  # its cuts near the choice are what a later MILP's bound lacks
                master.cuts += held.cuts
        x, cost = self.layout.joined(found.linking, [result.x for result in found.results]), found.cost(self._penalties)
        if step is not None:
            # A window in a dark week would go on buying its opening level, for less than a plant costs.
            self._penalties, self.last_step = self._penalties.raised((found.owed > 0) & _ON_LEVELS, _RAISE**2), master
        return Solution("stopped" if clock.expired else "optimal", x, cost, bound, master.duals())

    def exact(self, lp: Lp, clock: Clock, linking: Array | None = None) -> Point | None:
        """Restores feasibility near the last linking values or, with their capacities held, near `linking`."""
        # From the values of another LP, windows would each build what they lack.
        if lp.x is not None and lp.name != self._solved:
            self.solve(lp, clock.share(1 - ROUNDS_SHARE), _BEFORE_RESTORATION)
        start = linking
        if start is None:
            start = self._linking if self._restored is None else self._restored
        program = self._program(lp, linking).holding_integers(np.ceil(start - 1e-3))
        if linking is None and self._restored is None:
            start = self.stabilisation.without_traces(start)
        start = self.layout.scaled_to_allowances(start, program)
        if (found := self._restoration(lp, program, clock).run(start)) is None:
            return None
        self._restored = found[0] if linking is None else None
        return self.evaluator(found[1])

    def bound(self, lp: Relaxed, clock: Clock, effort: Effort, plan: Point | None) -> float:
        found, gap = self.solve(lp, clock.share(ROUNDS_SHARE), effort, plan), effort.gap
        if plan is not None and found.x is not None:  # no cut can close what the relaxation itself leaves open
            gap = max(gap, _BESIDE_THE_GAP * (relative_gap(plan.cost, found.objective) or 0.0))
        return max(found.bound, self.separate(lp, clock, gap, _SEPARATIONS))

    def separate(self, lp: Lp, clock: Clock, gap: float, rounds: int) -> float:
        """The bound of the cuts, after up to so many `rounds` that add some on the way to the master's minimum.

        The stabilised rounds leave cuts near the best linking values alone.
        """
        master, centre, bound, before = self.lower, self._linking, -np.inf, np.inf
        for round_ in range(rounds + 1):
            cost = master.value(centre)
            lowest = master.lowest(centre, self.stabilisation.unit, cost)
            bound, left = max(bound, lowest.bound), cost - lowest.bound
            if lowest.x is None or round_ == rounds or clock.expired or not gap * abs(cost) < left <= _STALLED * before:
                break
            self._round(lp, master, centre + _OUTWARDS * (lowest.x - centre), clock, f"bounding {round_ + 1}")
            before = left
        return bound

    def first_plan(self, clock: Clock) -> Point | None:
        """One that builds nothing if that would shed little load, and else one from a few rounds."""
        lps, nothing = list(restrictions(self.problem)), self.stabilisation.start(built=False)
        builds, trace = self.problem.shared.any(), self.stabilisation.demand / 100
        for lp in lps:
            sample = self._sample(lp, clock, nothing, "with nothing built") if builds else []
            # At the first penalties, a window would rather miss a row than shed load.
            promising = failure(sample, clock) is None and sum(each.missed for each in sample) <= trace * len(sample)
            if promising and (point := self.exact(lp, clock, nothing)) is not None and point.feasible:
                return point
        # Pins hold storage for as dirty as the cap, so the few hours that live on it would cost the most.
        for lp in sorted(lps, key=lambda lp: not isinstance(lp, CleanOnly)) if builds else ():
            self._linking = self.stabilisation.start(built=True)
            self.start_from_sample(lp, clock)
            self.solve(lp, clock.share(ROUNDS_SHARE), FIRST_PLAN)
            if (point := self.exact(lp, clock)) is not None and point.feasible:
                return point
        return None

    def start_from_sample(self, lp: Lp, clock: Clock) -> None:
        """Solve `lp` on a sample of the windows, which misses the hours that set capacities but costs a fraction."""
        layout, penalties = self.layout, self._penalties
        windows = range(min(_START_SAMPLE // 2, len(layout) - 1), len(layout), _START_SAMPLE)
        if self.problem.shared.any():
            used = np.isin(range(layout.program.columns), np.concatenate([layout.ties[at].linking for at in windows]))
            program = self.stabilisation.sampled(layout.program.relaxed(), used, len(layout) / len(windows))
            others = [Cut(at, np.zeros(0, int), np.zeros(0), 0.0) for at in range(len(layout)) if at not in windows]
            master = Master(layout, program, self.context.backend, others)
            master.windows = windows
            if not isinstance(found := self._rounds(lp, master, clock.share(_START_SHARE), _START), Solution):
                self._linking = self.stabilisation.spread(found.linking, used)
            self._penalties = penalties

    def refutes(self, clock: Clock, lp: Lp = POOLED) -> bool:
        return self._restoration(lp, self.layout.program.relaxed(), clock).refutes(self._linking)

    def has_time_for(self, lp: Lp, clock: Clock) -> bool:
        """Whether a few subproblems are solved quickly enough for a round of all to end in time."""
        own = clock.share(ROUNDS_SHARE * max(1 / SAMPLED, self.context.pool.workers / len(self.layout)))
        self._sample(lp, own, None, "on a sample")
        return not own.expired

    def raise_level_penalties(self) -> None:
        """Make it dearer for every window to move its levels, so that restoration starts from a small mismatch."""
        self._penalties = self._penalties.raised(_ON_LEVELS, 2 * _RAISE)

    def release(self) -> None:
        """Free the workers' memory."""
        self._earlier, self._built = [], ("", "", [])
        self.context.pool.forget(self.parts)

    def _master(self, lp: Lp, program: Program, from_plan: bool) -> Master:
        """The master of `lp`, on that `program`. For a step of the SLP, this also sets the scales and the start."""
        if lp.is_relaxation:
            return self.lower
        cuts = []
        if isinstance(lp, Linearised) and lp.x is not None:
            if lp.near is not None and self.stabilisation.focus(lp.near):
                self._penalties = Penalties.first(self.layout, self.stabilisation)
            self._linking = self.layout.scaled_to_allowances(self._linking, program)
            # The last step's cuts steady a small step, and would hold a large one back.
            # Under local limits they would also keep a plan from giving up the capacity that it has to spare.
            small = _SMALL_UNDER_SUMS if np.isinf(self.problem.cap).all() else _SMALL_LOCAL_STEP
            is_steadied = lp.radius < 1.0 if lp.near is None else lp.radius < small and not from_plan
            cuts = self._earlier if is_steadied else []
        return Master(self.layout, program, self.context.backend, cuts)

    def _penalties_for(self, lp: Lp, step: Linearised | None, start: Point | None) -> Penalties:
        """The last LP's penalties, as `lp` begins with them. `step` is that LP, if it is a step of the SLP."""
        penalties = self._penalties
        goes_far = isinstance(lp, Relaxed) or (step is not None and step.radius >= 1 and step.near is None)
        if start is not None and not goes_far:
            penalties = penalties.strict()
            if step is not None and not start.feasible and self.problem.program.admits(start.x):
                penalties = penalties.eased()  # its levels already fit
        # A local limit may be out of one step's reach, and at ever higher penalties the master would build without end.
        return penalties.up_to(np.inf if step is None or step.near is None or step.is_soft else step.penalty)

    def _program(self, lp: Lp, held: Array | None = None) -> Program:
        """The master's program, with the integers that `lp` keeps and the capacities of any `held` linking values."""
        layout, program = self.layout, self.layout.program
        if isinstance(lp, Linearised):
            margin = np.broadcast_to(lp.margin, len(self.problem.allowances.limit))[layout.spanning]
            after = program.rows - len(layout.rows) - len(margin)
            program = replace(program, row_upper=program.row_upper - np.pad(margin, (len(layout.rows), after)))
        if isinstance(lp, Linearised) and lp.held is not None and lp.x is not None:
            more = 0, program.columns - len(layout.columns)
            program = program.holding(np.pad(lp.held[layout.columns], more), np.pad(lp.x[layout.columns], more))
        if held is not None:
            program = program.holding(layout.capacities, held)
        return program if lp.x is None else program.holding_integers(lp.x[layout.columns])

    def _restoration(self, lp: Lp, program: Program, clock: Clock) -> FeasibilityRestoration:
        ask = partial(self._ask, lp, clock)
        if isinstance(lp, Linearised) and lp.radius:
            ask = partial(self._ask_leniently, lp, clock)
        return FeasibilityRestoration(self.layout, self.stabilisation, program, ask, self.context.backend, clock)

    def _sample(self, lp: Lp, clock: Clock, held: Array | None, step: str) -> list[SubproblemResult]:
        penalties, windows = self._penalties.within(self._program(lp, held)), range(0, len(self.layout), SAMPLED)
        linking = self._linking if held is None else held
        return list(self._ask(lp, clock, Subproblem.solve, linking, penalties, windows, step).values())

    def _rounds(self, lp: Lp, master: Master, clock: Clock, effort: Effort) -> _Round | Solution:
        """The best round, once the predicted gain is within the `effort`'s gap; or why the first one failed."""
        stabilisation, program = self.stabilisation, master.program
        size = 1.0
        if isinstance(lp, Linearised) and lp.x is not None:
            size = np.sqrt(np.clip(lp.radius, 0.04 if lp.near is None else 0.25, 1)) / 2
        linking = stabilisation.seeded(self._linking, size, self._seed_money)
        start = nearest(program, linking, stabilisation.worth, master.backend, clock)
        if start.x is None:
            return replace(start, bound=-np.inf)
        if isinstance(best := self._round(lp, master, start.x, clock, "round 1"), Solution):
            return best
        stabilisation.restart(size)
        predicted = np.inf
        for round_ in range(1, effort.rounds):
            cost, before = best.cost(self._penalties), predicted
            step = master.step(best.linking, *stabilisation.around(best.linking, program), cost)
            linking, expected, enough = np.asarray(step.x), step.objective, effort.gap * effort.precision * abs(cost)
            predicted, paid = cost - expected, self._penalties.factors * best.owed
            logger.debug("%s, round %d: %.6g, predicts %.2g, pays %s", lp.title, round_, cost, predicted, paid.sum(0))
            paying = (paid > 0) | (~_ON_LEVELS & (paid.sum(0) > _MUCH * effort.precision * abs(cost)))
            raised = self._penalties.raised(paying & (paid.sum(0) > max(2 * predicted, enough / 2)), _RAISE)
            if predicted < _NEAR * effort.precision * abs(cost) and raised is not self._penalties:
                self._penalties, predicted = raised, np.inf
            elif predicted <= enough and (before <= enough or predicted <= enough / 10):
                break
            if isinstance(trial := self._round(lp, master, linking, clock, f"round {round_ + 1}"), Solution):
                break
            if (gained := best.cost(self._penalties) - trial.cost(self._penalties)) > 0:
                stabilisation.serious_step(linking - best.linking, gained > _AS_PREDICTED * (cost - expected))
                best = trial
            else:
                stabilisation.null_step()
        return best

    def _round(self, lp: Lp, master: Master, linking: Array, clock: Clock, step: str) -> _Round | Solution:
        """Solve every subproblem at `linking`. The cuts that come in count, even if some do not."""
        layout, penalties = self.layout, self._penalties.within(master.program)
        results = self._ask(lp, clock, Subproblem.solve, linking, penalties, master.windows, step)
        weight = len(layout) / len(master.windows)
        master.add(linking, {at: result.times(weight) for at, result in results.items() if result.slope is not None})
        if (outcome := failure(results.values(), clock)) is not None:
            return outcome
        owed = np.zeros(penalties.factors.shape)
        for window, result in results.items():
            owed[window] = weight * penalties.owed(window, result)
        cost = master.program.value(linking) + weight * sum(result.value for result in results.values())
        return _Round(linking, list(results.values()), cost - float((penalties.factors * owed).sum()), owed)

    def _ask_leniently(
        self,
        lp: Linearised,
        clock: Clock,
        method: Any,
        linking: Array,
        penalties: Penalties,
        windows: Iterable[int],
        step: str,
    ) -> dict[int, SubproblemResult]:
        """The same, but carbon has the rounds' prices. An SLP step has errors anyway, and only tracing counts."""
        prices = np.where(self.layout.of_allowances, lp.overdraft * self._penalties.prices, penalties.prices)
        on_carbon = lp.overdraft * self._penalties.penalty * self._penalties.factors[:, 0].max()
        on_carbon = min(on_carbon, dearest_carbon(self.stabilisation))
        return self._ask(
            lp, clock, method, linking, replace(penalties, prices=prices, on_carbon=on_carbon), windows, step
        )

    def _ask(
        self,
        lp: Lp,
        clock: Clock,
        method: Callable[..., SubproblemResult],
        linking: Array,
        penalties: Penalties,
        windows: Iterable[int],
        step: str,
    ) -> dict[int, SubproblemResult]:
        """What a `method` of `Subproblem` gives for each of the `windows`, in their order."""
        if self._built[0] != lp.name:
            self._built = lp.name, uuid4().hex, recipes_of(lp, self.layout, self.stabilisation.running)
        _, name, recipes = self._built
        common = (
            self.stabilisation.running,
            self.stabilisation.demand,
            self.context.backend,
            clock,
            self.problem.is_local,
            penalties.on_carbon,
        )
        tasks, results = {}, {}
        for window in windows:
            own, (prices, penalty) = linking[self.layout.ties[window].linking], penalties.of(window)
            tasks[window] = partial(method, request=Request(name, recipes[window], own, prices, penalty, *common))

        def done(window: int, result: SubproblemResult) -> None:
            results[window] = result
            self.context.doing(f"{lp.title}, {step}", len(results), len(tasks))

        self.context.pool.run_on(self.parts, tasks, done)
        return dict(sorted(results.items()))
