"""The paper's exact form: dual flow variables with relaxed complementarity, and exact products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.formulation.flows import Terms, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box
from carbonplan.nonlinear.nlp import Answer, Nlp, Symbols, add_at, apply, take
from carbonplan.solve.clock import Clock
from carbonplan.solve.points import Judge, Point
from carbonplan.solve.prices import Prices

# Products of opposite flows that are allowed in turn, in per-unit squared, when zero fails at the first try.
_EASED = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)

# t/MWh, and share of a budget, kept free so that IPOPT's own tolerance stays inside the limit.
_MARGIN = 1e-7


@dataclass(frozen=True)
class Attempt:
    """IPOPT's last answer as a point of the problem, and as it stood before directions were fixed."""

    answer: Answer
    point: Point
    first: Point


def power_base(problem: Problem, x: Array) -> float:
    """MW that count as one unit: the typical flow."""
    flows = abs(problem.flows.at(x))
    return float(np.median(flows[flows > 1e-3]))  # never empty: flow 0 is the constant 1


class Complementarity:
    """The problem as an NLP, started at `x`. Flows whose range in `box` has one sign need no pair of variables.

    `program` is the problem's own, with any integer columns held. More rows may be added to `nlp` before solving.
    """

    def __init__(self, problem: Problem, program: Program, box: Box, x: Array) -> None:
        self.problem, self.judge, self.nlp = problem, Judge(problem), Nlp()
        self.base = power_base(problem, x)
        self.x = self.nlp.add_program(program, x, self.base)
        objective = casadi.dot(program.cost + program.curvature * self.x.symbols, self.x.symbols)

        self._pairs = problem.either.storage_columns
        if problem.limited:
            objective += self._add_carbon(box, x)
        everything = casadi.vertcat(self.x.symbols, *([self._dual.symbols] if problem.limited else []))
        opposed = take(everything, self._pairs[:, 0]) * take(everything, self._pairs[:, 1])
        self._opposed = self.nlp.add_rows(opposed / self.base**2, -np.inf, 0.0)  # eq. relax and ES:comple
        self._money = max(abs(program.cost).max(initial=0.0) * self.base, 1.0) / 10
        self._objective = objective / self._money

    def solve(self, clock: Clock, accept: Callable[[Point], bool]) -> Attempt:
        """Solve as the paper does. If that ends badly, tighten the complementarity gradually; last, fix directions."""
        nlp = self.nlp
        nlp.minimise(self._objective)
        answer = nlp.solve(clock)
        if not answer.converged and len(self._pairs):
            start = nlp.start
            for allowed in _EASED:
                if not clock.expired:
                    nlp.row_upper[self._opposed] = allowed
                    eased = nlp.solve(clock, start)
                    answer, start = (eased, eased.values) if eased.converged else (answer, start)
        first = point = self.judge(answer.values[self.x.place])
        if not (answer.converged and accept(point)) and not clock.expired:
            idle = self._pairs[np.arange(len(self._pairs)), answer.values[self._pairs].argmin(axis=1)]
            nlp.upper[idle], nlp.row_upper[self._opposed] = nlp.lower[idle], np.inf
            answer = nlp.solve(clock, answer.values)
            point = self.judge(answer.values[self.x.place])
        return Attempt(answer, point, first)

    def prices(self, answer: Answer) -> Prices:
        """IPOPT's multipliers as prices."""
        rows = -answer.row_multipliers[: self.problem.program.rows] * self._money
        if not self.problem.limited:
            return Prices(rows, np.zeros(0), np.zeros(0))
        caps = answer.bound_multipliers[self._intensity.place].clip(min=0) * np.isfinite(self.problem.cap)
        return Prices(rows, caps * self._money, answer.row_multipliers[self._allowance_rows] * self._money / self.base)

    def _add_carbon(self, box: Box, x: Array) -> Symbols:
        """Add the carbon flow equations (eq. n1) and the limits, and return the soft limits' cost."""
        problem, nlp, flows, allowances = self.problem, self.nlp, self.problem.flows, self.problem.allowances
        flow, start = apply(flows.matrix, self.x.symbols) + flows.constant, parts_of(flows.at(x))
        two_way = np.flatnonzero((box.flow_low < 0) & (box.flow_high > 0))
        dual_parts = np.column_stack([2 * two_way, 2 * two_way + 1])
        self._dual = dual = nlp.add_variables(0.0, np.inf, start[dual_parts.ravel()], self.base)
        positions = np.arange(dual_parts.size).reshape(-1, 2)
        self._pairs = np.vstack([self._pairs, dual.place.start + positions])
        split = take(dual.symbols, positions[:, 0]) - take(dual.symbols, positions[:, 1]) - take(flow, two_way)
        nlp.add_rows(split / self.base, 0.0, 0.0)

        # A direction that the box fixes, but the linear rows do not, has to be imposed.
        sign = np.select([box.flow_low >= 0, box.flow_high <= 0], [1.0, -1.0], 0.0)
        imposed = np.flatnonzero((sign != 0) & (problem.flow_low < 0) & (problem.flow_high > 0))
        nlp.add_rows(take(flow, imposed) * sign[imposed] / self.base, 0.0, np.inf)
        one_way = np.flatnonzero(sign)
        place = 2 * one_way + (sign[one_way] < 0), one_way
        parts = apply(sp.coo_array((sign[one_way], place), (len(start), flows.size)), flow)
        parts += add_at(dual_parts.ravel(), dual.symbols, len(start))
        possible = np.isin(np.arange(len(start)), np.append(place[0], dual_parts))

        # Ranges are widened a little, as a bus that one plant feeds would otherwise sit exactly on its bound.
        traced = self.judge.traced(x)[0]
        highest = np.minimum(box.intensity_high + 0.1, problem.cap - _MARGIN * (problem.cap > box.intensity_low))
        self._intensity = nlp.add_variables(box.intensity_low - 0.1, highest, traced)
        intensity = casadi.vertcat(self._intensity.symbols, 1.0)

        def total(terms: Terms, rows: int) -> Symbols:
            terms = terms[possible[terms.part]]
            values = take(intensity, terms.node % (problem.nodes + 1)) * take(parts, terms.part) * terms.coefficient
            return add_at(terms.row, values, rows) / self.base

        fed = np.unique(problem.balance.row[possible[problem.balance.part]])
        nlp.add_rows(take(total(problem.balance, problem.nodes), fed), 0.0, 0.0)
        if not len(allowances.limit):
            self._allowance_rows = slice(0, 0)
            return 0.0
        most = np.where(allowances.hard, 0.0, np.inf)
        excess = nlp.add_variables(0.0, most, allowances.excess(traced, start), self.base).symbols
        limit = allowances.limit - _MARGIN * abs(allowances.limit) * allowances.hard
        spent = total(allowances.terms, len(limit)) - excess / self.base
        self._allowance_rows = nlp.add_rows(spent, -np.inf, limit / self.base)
        return casadi.dot(casadi.DM(np.where(allowances.hard, 0.0, allowances.price)), excess)
