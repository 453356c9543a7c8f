"""What a block would do under some costs: as its relaxation sees it, and near there in truth. Nothing is proved."""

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
from carbonplan.proof.blame import Tracer
from carbonplan.proof.compact import Compactor, Lean
from carbonplan.proof.core import Core
from carbonplan.solvers.backend import Backend
from carbonplan.tolerances import IDLE_MW

# How far each step may go, as a share of the widest range of an intensity and of twice the mean range of a flow.
_RADII = (0.3, 0.2, 0.1, 0.05, 0.02)

# t/h by which a solution may miss its carbon balances, and how many steps may be repeated while it misses them by more.
_MISSED, _REPEATS = 0.01, 5


class Local:
    """Solves a block within its `ends`. On the way to a solution, a tonne that is missed costs `penalty`."""

    def __init__(self, core: Core, ends: Array, penalty: float) -> None:
        self.core, self.ends, self.penalty = core, ends, penalty
        self._basis: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Local, (self.core, self.ends, self.penalty)

    def solve(
        self, cost: Array, start: Array | None, backend: Backend, clock: Clock
    ) -> tuple[Array | None, Array | None]:
        """The relaxed optimum under a `cost` for the first columns, and a solution near `start` or else near that."""
        (compactor, lean), session = self._relaxation, backend()
        cost = np.append(cost, self.core.program.cost[len(cost) :])
        session.load(replace(lean.program, cost=compactor.costs(lean, cost)), basis=self._basis)
        if (z := session.guess(clock).x) is None:
            return None, None
        relaxed, self._basis = compactor.columns(lean, z), session.basis()
        start = Tracer(self.core).values(relaxed) if start is None else start
        return relaxed, self._descend(start.clip(*self.ends), cost, backend, clock)

    def _descend(self, values: Array, cost: Array, backend: Backend, clock: Clock) -> Array | None:
        """Move the flows and intensities by LPs in which each product is its tangent plane."""
        core, session, radii, repeats = self.core, backend(), list(_RADII), _REPEATS
        cost, forward = np.append(cost, self._elastic.cost[len(cost) :]), np.zeros(len(core.flow), bool)
        while radii:
            flow = values[: len(forward)]
            forward = np.where(abs(flow) < IDLE_MW, ~forward, flow > 0)  # one that stands still tries the other way
            session.load(replace(self._about(values, forward, radii[0]), cost=cost))
            if (x := session.guess(clock).x) is None:
                return None
            x[core.flow] = x[core.parts[0::2]] - x[core.parts[1::2]]
            values, misses = x[np.append(core.flow, core.intensity)], x[core.program.columns :].sum() > _MISSED
            radii, repeats = (radii, repeats - 1) if misses and repeats else (radii[1:], repeats)
        return None if misses else x

    def _about(self, values: Array, forward: Array, radius: float) -> Program:
        core, program, flows = self.core, self._elastic, len(forward)
        low, high = np.clip(values + np.outer([-radius, radius], self._reach), *self.ends)
        forward = (forward | (low[:flows] >= 0)) & (high[:flows] > 0)
        lower, upper, matrix = program.lower.copy(), program.upper.copy(), program.matrix.copy()
        lower[core.intensity], upper[core.intensity] = low[flows:], high[flows:]
        lower[core.parts], most = part_ranges(low[:flows], high[:flows])
        upper[core.parts] = np.where(np.column_stack([forward, ~forward]).ravel(), most, 0.0)
        intensity, power = values[flows + core.node], parts_of(values[:flows])[core.part]
        planes = matrix.data[matrix.indptr[core.program.rows] :].reshape(-1, 3)
        planes[:, 1], planes[:, 2] = intensity, power
        floor, ceiling = (np.append(end, intensity * power) for end in (core.program.row_lower, core.program.row_upper))
        return replace(program, lower=lower, upper=upper, matrix=matrix, row_lower=floor, row_upper=ceiling)

    @cached_property
    def _relaxation(self) -> tuple[Compactor, Lean]:
        """With a cost on every column, so that none is left out for want of one."""
        program = self.core.program
        compactor = Compactor(replace(self.core, program=replace(program, cost=np.ones(program.columns))), self.ends)
        return compactor, compactor.build(self.ends)

    @cached_property
    def _elastic(self) -> Program:
        """The block with slacks on its balances, and a last row on each product, its power and its intensity."""
        core = self.core
        slacks = core.program.columns + np.arange(2 * len(core.balances)).reshape(2, -1)
        program = core.program.with_columns(np.full(slacks.size, self.penalty), 0.0, np.inf)
        program.lower[core.carbon], program.upper[core.carbon] = -np.inf, np.inf
        missing = sparse(program.matrix.shape, (core.balances, slacks, np.array([[1.0], [-1.0]])))
        factors = np.column_stack([core.carbon, core.parts[core.part], core.intensity[core.node]])
        entries = -np.ones(factors.size), factors.ravel(), 3 * np.arange(len(factors) + 1)
        planes = sp.csr_array(entries, (len(factors), program.columns))
        return replace(program, matrix=program.matrix + missing).with_rows(planes, 0.0, 0.0)

    @cached_property
    def _reach(self) -> Array:
        widths = np.split(self.ends[1] - self.ends[0], [len(self.core.flow)])
        flows, intensities = (each[np.isfinite(each)] for each in widths)
        reach = 2 * flows.sum() / max(len(flows), 1), intensities.max(initial=0.0)
        return np.repeat([each or 1.0 for each in reach], [len(each) for each in widths])
