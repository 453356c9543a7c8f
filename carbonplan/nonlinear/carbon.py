"""The carbon flow equations with exact products, on top of a linear program."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, times
from carbonplan.clock import Clock
from carbonplan.formulation.flows import Terms, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box, intensity_ranges
from carbonplan.nonlinear.nlp import Answer, Nlp, Symbols, add_at, apply, take, typical_size
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.prices import Prices
from carbonplan.tolerances import IDLE_MW

# t/MWh, and share of a budget, kept free so that IPOPT's own tolerance stays inside the limit.
_MARGIN = 1e-7

# t/MWh added to each side of an intensity's range: a bus that one plant feeds would sit exactly on its bound.
_ROOM = 0.1


@dataclass(frozen=True)
class Attempt:
    """IPOPT's last answer as a point of the problem, and the point as it stood before any polishing."""

    answer: Answer
    point: Point
    first: Point


class CarbonNlp(ABC):
    """The problem as an NLP, started at `x`. Subclasses say how a two-way flow is split into its directions.

    `program` is the problem's own, with any integer columns held. A flow whose range in `box` has
    one sign is not split. Hard limits may be missed at the `penalty` for a tonne. More
    rows may be added to `nlp` before solving.
    """

    def __init__(
        self,
        problem: Problem,
        program: Program,
        box: Box,
        x: Array,
        options: Mapping[str, Any] | None,
        penalty: float = np.inf,
    ) -> None:
        self.problem, self.evaluator, self.nlp = problem, Evaluator(problem), Nlp(options)
        self.base = typical_size(problem.flows.at(x))
        self.x = self.nlp.add_program(program, x, self.base)
        cost = casadi.dot(program.cost + program.curvature * self.x.symbols, self.x.symbols)
        if problem.limited:
            cost += self._add_carbon(box, x, penalty)
        self._money = max(abs(program.cost).max(initial=0.0) * self.base, 1.0) / 10
        self.objective = cost / self._money

    @abstractmethod
    def solve(self, clock: Clock) -> Attempt:
        """Run IPOPT, as often as it takes."""

    @abstractmethod
    def split(self, flow: Symbols, start: Array) -> tuple[Symbols, Symbols]:
        """The forward and the backward part of two-way flows, which start at `start`."""

    def point(self, answer: Answer) -> Point:
        return self.evaluator(answer.values[self.x.place])

    def prices(self, answer: Answer) -> Prices:
        """IPOPT's multipliers as prices."""
        rows = -answer.row_multipliers[: self.problem.program.rows] * self._money
        if not self.problem.limited:
            return Prices(rows, np.zeros(0), np.zeros(0))
        caps = answer.bound_multipliers[self._intensity.place].clip(min=0) * np.isfinite(self.problem.cap)
        return Prices(rows, caps * self._money, answer.row_multipliers[self._allowance_rows] * self._money / self.base)

    def _parts(self, box: Box, x: Array) -> tuple[Symbols, Array]:
        """Every part of every flow, and which of them can be positive."""
        flows = self.problem.flows
        flow = apply(flows.matrix, self.x.symbols) + flows.constant
        sign = np.select([box.flow_low >= 0, box.flow_high <= 0], [1.0, -1.0], 0.0)
        runs = np.maximum(box.flow_high, -box.flow_low) > IDLE_MW / 100
        one_way, two_way = np.flatnonzero(runs & (sign != 0)), np.flatnonzero(runs & (sign == 0))
        place = 2 * one_way + (sign[one_way] < 0), one_way
        parts = apply(sp.coo_array((sign[one_way], place), (2 * flows.size, flows.size)), flow)
        for side, part in enumerate(self.split(take(flow, two_way), flows.at(x)[two_way]) if len(two_way) else ()):
            parts += add_at(2 * two_way + side, part, 2 * flows.size)
        return parts, np.isin(np.arange(2 * flows.size), np.concatenate([place[0], 2 * two_way, 2 * two_way + 1]))

    def _add_carbon(self, box: Box, x: Array, penalty: float) -> Symbols:
        """Add the carbon flow equations (Chen et al., eq. n1) and the limits, and return the cost of missing any."""
        problem, nlp, allowances = self.problem, self.nlp, self.problem.allowances
        (parts, possible), (traced, throughput) = self._parts(box, x), self.evaluator.traced(x)
        cap, cost = problem.cap - _MARGIN * (problem.cap > box.intensity_low), 0.0
        if penalty == np.inf:
            self._intensity = nlp.add_variables(
                box.intensity_low - _ROOM, np.minimum(box.intensity_high + _ROOM, cap), traced
            )
        else:
            low, high = intensity_ranges(problem, np.full(problem.nodes, np.inf))
            self._intensity, capped = (
                nlp.add_variables(low - _ROOM, high + _ROOM, traced),
                np.flatnonzero(np.isfinite(cap)),
            )
            over = nlp.add_variables(0.0, np.inf, (traced - cap)[capped].clip(min=0)).symbols
            nlp.add_rows(take(self._intensity.symbols, capped) - over, -np.inf, cap[capped])
            cost = casadi.dot(casadi.DM(penalty * (problem.node_weight * throughput.clip(min=self.base))[capped]), over)
        intensity = casadi.vertcat(self._intensity.symbols, 1.0)

        def total(terms: Terms, rows: int) -> Symbols:
            terms = terms[possible[terms.part]]
            values = take(intensity, terms.node % (problem.nodes + 1)) * take(parts, terms.part) * terms.coefficient
            return add_at(terms.row, values, rows) / self.base

        fed = np.unique(problem.balance.row[possible[problem.balance.part]])
        nlp.add_rows(take(total(problem.balance, problem.nodes), fed), 0.0, 0.0)
        self._allowance_rows = slice(0, 0)
        if not len(allowances.limit):
            return cost
        start = allowances.excess(traced, parts_of(problem.flows.at(x)))
        price = np.where(allowances.hard, times(allowances.weight, np.asarray(penalty)), allowances.price)
        excess = nlp.add_variables(
            0.0, np.where(allowances.hard & (penalty == np.inf), 0.0, np.inf), start, self.base
        ).symbols
        limit = allowances.limit - _MARGIN * abs(allowances.limit) * (allowances.hard & (not allowances.rewarding))
        spent = total(allowances.terms, len(limit)) - excess / self.base
        self._allowance_rows = nlp.add_rows(spent, -np.inf, limit / self.base)
        return cost + casadi.dot(casadi.DM(np.nan_to_num(price, posinf=0.0)), excess)
