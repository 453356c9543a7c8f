"""The paper's exact form: a pair of variables for each two-way flow, of which at most one is positive."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box
from carbonplan.nonlinear.carbon import Attempt, CarbonNlp
from carbonplan.nonlinear.nlp import Symbols, take

# Products of opposite flows that are allowed in turn, in per-unit squared, when zero fails at the first try.
_EASED = (1e-2, 1e-3, 1e-4, 1e-6, 1e-8)


class Complementarity(CarbonNlp):
    """Opposite flows, like charge and discharge, have a product of at most zero (Chen et al., eq. relax)."""

    def __init__(
        self,
        problem: Problem,
        program: Program,
        box: Box,
        x: Array,
        options: Mapping[str, Any] | None,
        penalty: float = np.inf,
    ) -> None:
        self._pairs, self._products = problem.complements.storage_columns, casadi.MX(0, 1)
        super().__init__(problem, program, box, x, options, penalty)
        charge, discharge = (take(self.x.symbols, columns) for columns in problem.complements.storage_columns.T)
        self._opposed = self.nlp.add_rows(
            casadi.vertcat(charge * discharge, self._products) / self.base**2, -np.inf, 0.0
        )

    def split(self, flow: Symbols, start: Array) -> tuple[Symbols, Symbols]:
        forward, backward = (
            self.nlp.add_variables(0.0, np.inf, (sign * start).clip(min=0), self.base) for sign in (1, -1)
        )
        self.nlp.add_rows((forward.symbols - backward.symbols - flow) / self.base, 0.0, 0.0)
        self._pairs = np.vstack([self._pairs, np.column_stack([np.r_[forward.place], np.r_[backward.place]])])
        self._products = forward.symbols * backward.symbols
        return forward.symbols, backward.symbols

    def solve(self, clock: Clock) -> Attempt:
        """Solve as the paper does. If that ends badly, tighten the complementarity gradually; last, fix directions."""
        nlp = self.nlp
        nlp.minimise(self.objective)
        answer = nlp.solve(clock)
        if not answer.converged and len(self._pairs):
            last = None
            for allowed in _EASED:
                if not clock.expired:
                    nlp.row_upper[self._opposed] = allowed
                    eased = nlp.solve(clock, last)
                    answer, last = (eased, eased) if eased.converged else (answer, last)
        first = self.point(answer)
        if answer.converged and not first.feasible and not clock.expired:
            idle = self._pairs[np.arange(len(self._pairs)), answer.values[self._pairs].argmin(axis=1)]
            nlp.upper[idle], nlp.row_upper[self._opposed] = nlp.lower[idle].clip(min=0), np.inf
            polished = nlp.solve(clock, answer)
            answer = polished if polished.converged else answer
        return Attempt(answer, self.point(answer), first)
