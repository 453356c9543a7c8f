"""The oracle of the bundle method: a block's McCormick optimum under given costs, and a true solution by SLP."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse
from carbonplan.clock import Clock
from carbonplan.formulation.flows import part_ranges, parts_of
from carbonplan.formulation.program import Program
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.compact import CompactLp, Compactor
from carbonplan.proof.violation import ViolationScorer
from carbonplan.search.slp import Schedule, Step, sequential_lp
from carbonplan.solvers.backend import Backend
from carbonplan.tolerances import IDLE_MW

# How far each step may go, as a share of the widest range of an intensity and of twice the mean range of a flow.
_RADII = (0.3, 0.2, 0.1, 0.05, 0.02)

# t/h by which a solution may miss its carbon balances, and how many steps may be repeated while it misses them by more.
_MISSED, _REPEATS = 0.01, 5


class BlockOracle:
    """Solves a block within its `ranges`. On the way to a solution, a tonne that is missed costs `penalty`."""

    def __init__(self, model: BlockModel, ranges: Array, penalty: float) -> None:
        self.model, self.ranges, self.penalty = model, ranges, penalty
        self._basis: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockOracle, (self.model, self.ranges, self.penalty)

    def solve(
        self, cost: Array, start: Array | None, backend: Backend, clock: Clock
    ) -> tuple[Array | None, Array | None]:
        """The relaxed optimum under a `cost` for the first columns, and a solution near `start` or else near that."""
        (compactor, lp), session = self._relaxation, backend()
        cost = np.append(cost, self.model.program.cost[len(cost) :])
        session.load(replace(lp.program, cost=compactor.costs(lp, cost)), basis=self._basis)
        if (z := session.guess(clock).x) is None:
            return None, None
        relaxed, self._basis = compactor.columns(lp, z), session.basis()
        start = ViolationScorer(self.model).values(relaxed) if start is None else start
        return relaxed, self._local_optimum(start.clip(*self.ranges), cost, backend, clock)

    def _local_optimum(self, values: Array, cost: Array, backend: Backend, clock: Clock) -> Array | None:
        """The end of an SLP from those flows and intensities, with each product as its tangent; None if it misses."""
        model, session, repeats = self.model, backend(), _REPEATS
        cost, forward = np.append(cost, self._elastic.cost[len(cost) :]), np.zeros(len(model.flow), bool)
        entries, start = np.append(model.flow, model.intensity), np.ones(self._elastic.columns)
        start[entries] = values

        def solve(x: Array, radius: float) -> Step[Array]:
            flow = x[model.flow]
            forward[:] = np.where(abs(flow) < IDLE_MW, ~forward, flow > 0)  # one that stands still tries the other way
            found = session.loaded(replace(self._about(x[entries], forward, radius), cost=cost)).guess(clock).x
            if found is not None:
                found[model.flow] = found[model.parts[0::2]] - found[model.parts[1::2]]
            return Step(found)

        def misses(x: Array) -> bool:
            return x is start or x[model.program.columns :].sum() > _MISSED

        def revise(radii: list[float], _: Array, step: Step[Array]) -> list[float]:
            nonlocal repeats
            if step.trial is not None and misses(step.trial) and repeats:
                repeats -= 1
                return radii
            return [] if step.trial is None else radii[1:]

        end = sequential_lp(solve, Schedule(_RADII, revise), start, clock)
        return None if misses(end) else end

    def _about(self, values: Array, forward: Array, radius: float) -> Program:
        model, program, flows = self.model, self._elastic, len(forward)
        low, high = np.clip(values + np.outer([-radius, radius], self._reach), *self.ranges)
        forward = (forward | (low[:flows] >= 0)) & (high[:flows] > 0)
        lower, upper, matrix = program.lower.copy(), program.upper.copy(), program.matrix.copy()
        lower[model.intensity], upper[model.intensity] = low[flows:], high[flows:]
        lower[model.parts], most = part_ranges(low[:flows], high[:flows])
        upper[model.parts] = np.where(np.column_stack([forward, ~forward]).ravel(), most, 0.0)
        intensity, power = values[flows + model.node], parts_of(values[:flows])[model.part]
        planes = matrix.data[matrix.indptr[model.program.rows] :].reshape(-1, 3)
        planes[:, 1], planes[:, 2] = intensity, power
        floor = np.append(model.program.row_lower, intensity * power)
        ceiling = np.append(model.program.row_upper, intensity * power)
        return replace(program, lower=lower, upper=upper, matrix=matrix, row_lower=floor, row_upper=ceiling)

    @cached_property
    def _relaxation(self) -> tuple[Compactor, CompactLp]:
        """With a cost on every column, so that none is left out for want of one."""
        program = self.model.program
        compactor = Compactor(replace(self.model, program=replace(program, cost=np.ones(program.columns))), self.ranges)
        return compactor, compactor.build(self.ranges)

    @cached_property
    def _elastic(self) -> Program:
        """The block with slacks on its balances, and a last row on each product, its power and its intensity."""
        model = self.model
        slacks = model.program.columns + np.arange(2 * len(model.balances)).reshape(2, -1)
        program = model.program.with_columns(np.full(slacks.size, self.penalty), 0.0, np.inf)
        program.lower[model.carbon], program.upper[model.carbon] = -np.inf, np.inf
        missing = sparse(program.matrix.shape, (model.balances, slacks, np.array([[1.0], [-1.0]])))
        factors = np.column_stack([model.carbon, model.parts[model.part], model.intensity[model.node]])
        entries = -np.ones(factors.size), factors.ravel(), 3 * np.arange(len(factors) + 1)
        planes = sp.csr_array(entries, (len(factors), program.columns))
        return replace(program, matrix=program.matrix + missing).with_rows(planes, 0.0, 0.0)

    @cached_property
    def _reach(self) -> Array:
        widths = np.split(self.ranges[1] - self.ranges[0], [len(self.model.flow)])
        flows, intensities = (each[np.isfinite(each)] for each in widths)
        reach = 2 * flows.sum() / max(len(flows), 1), intensities.max(initial=0.0)
        return np.repeat([each or 1.0 for each in reach], [len(each) for each in widths])
