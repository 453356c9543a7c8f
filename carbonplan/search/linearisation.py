"""The problem near one dispatch, as a linear program.

The carbon matrix is an M-matrix. So any intensities that leave no carbon over at any node are at
least the true ones, and limits can be put on them with inequalities alone. Those inequalities are
linearised, each with a penalised slack.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sum_at
from carbonplan.formulation.flows import Terms, is_two_way, parts_of
from carbonplan.formulation.problem import TAKEN_MW, Problem
from carbonplan.formulation.program import Program, widen
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.points import Point

# Where a quadratic cost gets tangents, as shares of the trust region.
_TANGENTS = np.array([-0.7, -0.3, -0.1, 0.0, 0.1, 0.3, 0.7])[:, None]

# MW within which a flow stands still, and either direction may be linearised.
_STILL = 1e-7
# Share of the typical flow from which a storage unit is taken to have chosen its direction.
_DECIDED = 1e-3


class Linearisation:
    """Builds the LPs of a problem. They all have one shape, so that each can start from the last one's basis.

    Columns: the program's own, a helper for the positive part of each two-way flow, the
    intensities, the slacks, any surpluses, and last the squares of quadratic costs.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem = problem
        program, flows = problem.program, problem.flows
        allowances, complements = problem.allowances, problem.complements
        two_way = np.flatnonzero(is_two_way(problem.flow_low, problem.flow_high) & problem.limited)
        self.terms = Terms.join([problem.balance, replace(allowances.terms, row=allowances.terms.row + problem.nodes)])
        self._limit = np.append(np.zeros(problem.nodes), allowances.limit)
        rows = len(self._limit)
        # Carbon dropped where no cap stands hides a real excess downstream, so it must cost more than any does.
        soft = ~allowances.hard
        dearest = (allowances.price[soft] / allowances.weight[soft].clip(min=1e-12)).max(initial=0.0)
        uncapped = np.isinf(problem.cap)
        self._uncapped = np.append(uncapped, np.zeros(len(soft), bool))
        self._slack_weight = np.append(problem.node_weight * (1 + uncapped), allowances.weight * ~soft)
        self._slack_price = np.append(2 * dearest * problem.node_weight * uncapped, np.where(soft, allowances.price, 0))

        first = program.columns + len(two_way)
        self.intensity_columns = first + np.arange(problem.nodes)
        self._slack_columns = first + problem.nodes + np.arange(rows)
        base = program.with_columns(np.zeros(len(two_way)), 0.0, np.inf)
        base = base.with_columns(np.zeros(problem.nodes), -np.inf, np.inf).with_columns(np.zeros(rows), 0.0, np.inf)
        self._surplus_columns = base.columns + np.arange(problem.nodes * allowances.rewarding)
        base = base.with_columns(np.zeros(len(self._surplus_columns)), 0.0, np.inf)
        place = two_way, program.columns + np.arange(len(two_way))
        helper = sp.csr_array((np.ones(len(two_way)), place), (flows.size, base.columns))
        signed = widen(flows.matrix, base.columns)
        base = base.with_rows((helper - signed)[two_way], flows.constant[two_way], np.inf)
        self.helper_columns = place[1]
        self._helper_rows = program.rows + np.arange(len(two_way))
        self.complement_rows = base.rows + np.arange(len(complements.constant))
        self._base = base.with_rows(complements.matrix, -complements.constant, np.inf)
        self.carbon_rows = self._base.rows + np.arange(rows)
        self._slacks = sp.csr_array((-np.ones(rows), (np.arange(rows), self._slack_columns)), (rows, base.columns))
        surplus = np.arange(len(self._surplus_columns)), self._surplus_columns
        self._slacks += sp.csr_array((np.ones(len(surplus[0])), surplus), self._slacks.shape)

        # Each part twice: as its flow, signed, and exactly, through the helper where the flow has two ways.
        each, sign = np.repeat(np.arange(flows.size), 2), np.tile([1.0, -1.0], flows.size)
        along = sp.diags_array(sign) @ signed[each]
        self._is_two_way = np.isin(each, two_way)
        self._one_way_on = np.column_stack([problem.flow_low >= 0, problem.flow_low < 0]).ravel() & ~self._is_two_way
        uses_flow = 1.0 * (self._is_two_way & (sign < 0))
        self._parts = sp.vstack([along, helper[each] + sp.diags_array(uses_flow) @ along], format="csr")
        constant = sign * flows.constant[each]
        self._part_constant = np.append(constant, uses_flow * constant)
        keys = self.terms.row.astype(int) * 2 * flows.size + self.terms.part
        pairs, self._pair = np.unique(keys, return_inverse=True)
        self._pair_row, self._pair_part = np.divmod(pairs, 2 * flows.size)

        moves = np.isin(np.arange(program.columns), flows.matrix.indices) | (program.curvature > 0)
        typical = max(abs(flows.at(x)).max(), 1.0)
        self._reach = np.where(moves & ~program.integer, (program.upper - program.lower).clip(1e-3, typical), np.inf)
        factors = problem.balance.coefficient[(problem.balance.node == NOWHERE) & (problem.balance.part > 1)]
        self._intensity_reach = max(np.quantile(abs(factors), 0.9) if len(factors) else 1.0, 1e-3)

    def at(self, point: Point, radius: float, penalty: Array | float, optimistic: bool, watched: Array) -> Program:
        """The LP in a trust region of relative `radius` about `point`.

        A flow that stands still gets credit for bringing cleaner power if `optimistic`, at the price of
        a false charge for running the other way. Complementarities that are `watched` keep
        their present zero side, unless the point has two.
        """
        base, problem, columns = self._base, self.problem, self.problem.program.columns
        matrix, limit = self._carbon_rows(problem.flows.at(point.x), point.intensity, optimistic)
        lower, upper, cost, row_upper = base.lower.copy(), base.upper.copy(), base.cost.copy(), base.row_upper.copy()
        x = point.x.clip(lower[:columns], upper[:columns])
        lower[:columns] = np.maximum(lower[:columns], x - radius * self._reach)
        upper[:columns] = np.minimum(upper[:columns], x + radius * self._reach)
        lower[self.intensity_columns] = point.intensity - radius * self._intensity_reach
        upper[self.intensity_columns] = np.minimum(point.intensity + radius * self._intensity_reach, problem.cap)
        penalty = np.where(self._uncapped, np.max(penalty, initial=0.0), penalty)
        cost[self._slack_columns] = penalty * self._slack_weight + self._slack_price
        if watched.any():
            complements = problem.complements
            taken = complements.slack(point.x) <= TAKEN_MW
            kept = taken & (watched & (sum_at(complements.group, taken, complements.groups) == 1))[complements.group]
            row_upper[self.complement_rows[kept]] = -complements.constant[kept]
        program = replace(base, lower=lower, upper=upper, cost=cost, row_upper=row_upper)
        curved = problem.program.curvature > 0
        points = x[curved] + _TANGENTS * min(radius, 1.0) * self._reach[curved].clip(max=1e6)
        return self._with_carbon_rows(program, matrix, limit).with_tangents(points)

    def confined(self, x: Array | None, intensity: Array, low: Array, high: Array, penalty: float = np.inf) -> Program:
        """The program about `x` and `intensity` in which only the intensities have a trust region, `low` to `high`.

        Without `x` all two-way flows are taken to stand still. Quadratic costs stay as they are.
        """
        base, flows = self._base, self.problem.flows
        flow = np.eye(1, flows.size)[0] if x is None else flows.at(x)
        matrix, limit = self._carbon_rows(flow, intensity, optimistic=False)
        lower, upper, cost, floor = base.lower.copy(), base.upper.copy(), base.cost.copy(), base.row_lower.copy()
        lower[self.intensity_columns], upper[self.intensity_columns] = low, high
        if np.isinf(penalty):
            upper[self._slack_columns[self._slack_weight > 0]], penalty = 0.0, 0.0
        cost[self._slack_columns] = penalty * self._slack_weight + self._slack_price
        # An interior point method pays for every row and column, and would let an unused helper drift off.
        helpers = self.helper_columns
        unused = np.bincount(matrix.indices, minlength=base.columns)[helpers] == 0
        upper[helpers[unused]], floor[self._helper_rows[unused]], floor[self.complement_rows] = 0.0, -np.inf, -np.inf
        program = replace(base, lower=lower, upper=upper, cost=cost, row_lower=floor)
        return self._with_carbon_rows(program, matrix, limit)

    def holding_choices(self, program: Program, x: Array) -> Program:
        """`program` with the integers of `x`, and with the direction of each unit of storage that runs there.

        Otherwise the LP would flush a tank by charging and discharging at once. A loss that is on its curve stays free.
        """
        flows, complements = abs(self.problem.flows.at(x)), self.problem.complements
        running = x[complements.storage_columns].max(axis=1, initial=0.0) > _DECIDED * np.median(flows[flows > 1e-3])
        decided = np.append(running, complements.least(x)[1][complements.pairs :] > _DECIDED)
        return complements.held(program.holding_integers(x), x, decided)

    def _with_carbon_rows(self, program: Program, matrix: sp.csr_array, limit: Array) -> Program:
        """Where a row rewards intensity, the balances are equations, and making up carbon is penalised too."""
        nodes = self._slack_columns[: len(self._surplus_columns)]
        program.cost[self._surplus_columns] = program.cost[nodes]
        program.upper[self._surplus_columns] = program.upper[nodes]
        return program.with_rows(matrix, np.where(np.arange(len(limit)) < len(nodes), limit, -np.inf), limit)

    def lifted(self, program: Program, x: Array, intensity: Array) -> Array:
        """A dispatch and its intensities as values of the columns of a `program` that is `confined` about them."""
        values, helpers = np.pad(x, (0, program.columns - len(x))), self.helper_columns
        values[self.intensity_columns] = intensity
        values[helpers] = self.problem.flows.at(x)[self._is_two_way[0::2]].clip(0, program.upper[helpers])
        values[self._slack_columns] = (program.matrix @ values - program.row_upper)[self.carbon_rows].clip(min=0)
        values[self._slack_columns[self._slack_weight > 0]] = 0.0
        return values

    def error(self, program: Program, solution: Array) -> Array:
        """By how much the true carbon rows exceed the linearised ones at an LP's `solution`."""
        parts = parts_of(self.problem.flows.at(solution[: self.problem.program.columns]))
        true = sum_at(self.terms.row, self.terms.values(solution[self.intensity_columns], parts), len(self._limit))
        linear = (program.matrix @ solution - program.row_upper)[self.carbon_rows]
        return true - self._limit + self._slacks @ solution[: self._base.columns] - linear

    def _carbon_rows(self, flow: Array, intensity: Array, optimistic: bool) -> tuple[sp.csr_array, Array]:
        terms, rows, parts = self.terms, len(self._limit), parts_of(flow)
        slope = sum_at(self._pair, terms.coefficient * np.append(intensity, 1.0)[terms.node], len(self._pair_row))

        # Taking in dirtier power is convex in the flow and stays exact. Only the cleaner direction is linearised.
        moving = np.column_stack([flow, -flow]).ravel() > (-_STILL if optimistic else _STILL)
        running = np.where(self._is_two_way, moving, self._one_way_on)
        exact = (slope > 0) & self._is_two_way[self._pair_part] & (not self.problem.allowances.rewarding)
        used = (exact | running[self._pair_part]) & (abs(slope) > 1e-11)
        place = self._pair_row[used], (self._pair_part + len(parts) * exact)[used]
        by_part = sp.csr_array((slope[used], place), (rows, 2 * len(parts)))

        mixed = (terms.node != NOWHERE) & (parts[terms.part] > 1e-9)
        row, node, size = terms.row[mixed], terms.node[mixed], (terms.coefficient * parts[terms.part])[mixed]
        by_intensity = sp.csr_array((size, (row, self.intensity_columns[node])), self._slacks.shape)
        limit = self._limit - by_part @ self._part_constant + sum_at(row, size * intensity[node], rows)
        return by_part @ self._parts + by_intensity + self._slacks, limit
