"""Evaluate a dispatch: its cost, its intensities, and how far it is from meeting the limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from carbonplan.arrays import INDEX, Array, sum_at
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.graph.mixing import NOWHERE
from carbonplan.tolerances import IDLE_MW

# t/MWh over a cap, and share over a budget, that the search accepts: well inside what verification allows.
_CAP_SLACK = 3e-7
_BUDGET_SLACK = 3e-7

# MW under which a node is idle, and the MW that it is then taken to get from each source, neighbour and
# earlier step.
# That gives it the intensity it would have if used, so that a plant at zero can be started.
_IDLE, _SOURCE_TRICKLE, _NEIGHBOUR_TRICKLE, _CARRY_OVER_TRICKLE = 1e-7, 1e-6, 1e-9, 1e-12


@dataclass(frozen=True)
class Point:
    """A dispatch that meets the linear rows, and perhaps the carbon limits."""

    x: Array
    intensity: Array  # traced, but clipped at the caps
    cost: float
    violation: Array  # weighted tonnes that do not fit under the hard limits, for each node and then each allowance
    feasible: bool

    def merit(self, penalty: Array) -> float:
        return self.cost + float(penalty @ self.violation)

    @property
    def over(self) -> Array:
        """Which limits it misses by more than a trace of the worst miss."""
        return self.violation > 1e-3 * self.violation.max(initial=0.0)

    @property
    def within_allowances(self) -> bool:
        """Whether all that it misses, if anything, is caps."""
        return not self.violation[len(self.intensity) :].any()

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Sorts plans before the rest; plans by cost and the rest by violation, and ties in a fixed order."""
        return not self.feasible, self.cost if self.feasible else float(self.violation.sum()), float(self.x @ self.x)


class Evaluator:
    """Turns dispatches of one problem into `Point`s."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        terms, nodes = problem.balance, problem.nodes
        self._own = terms.row == terms.node
        self._linear = terms.node == NOWHERE
        piped = ~self._own & ~self._linear
        arc = terms.row.astype(int) * 2 * problem.flows.size + terms.part
        earlier = piped & (problem.node_step[terms.node] != problem.node_step[terms.row])
        self._trickle = np.select(
            [terms.part <= 1, np.isin(arc, arc[earlier]), np.isin(arc, arc[piped])],
            [0.0, _CARRY_OVER_TRICKLE, _NEIGHBOUR_TRICKLE],
            _SOURCE_TRICKLE,
        )
        # The matrix keeps its pattern, so each term's place among its entries is found once.
        keys = np.append((terms.node.astype(int) * nodes + terms.row)[piped], np.arange(nodes) * (nodes + 1))
        entries, place = np.unique(keys, return_inverse=True)
        self._piped, (self._place, self._diagonal) = piped, np.split(place.astype(INDEX), [piped.sum()])
        self._rows = (entries % nodes).astype(INDEX)
        self._starts = np.searchsorted(entries // nodes, np.arange(nodes + 1)).astype(INDEX)

    def __call__(self, x: Array, near: Point | None = None) -> Point:
        """The point of `x`. A point `near` it tells which caps are likely to clip."""
        problem, allowances, x = self.problem, self.problem.allowances, self.problem.program.snapped(x)
        parts = parts_of(problem.flows.at(x))
        system = self._system(parts)
        clipped = np.zeros(problem.nodes, bool) if near is None else near.intensity >= problem.cap
        intensity, excess_carbon = self._clip(*system, clipped)
        excess = allowances.excess(intensity, parts)
        hard = allowances.hard
        violation = np.append(problem.node_weight * excess_carbon, allowances.weight * excess * hard)

        feasible = bool((excess_carbon <= _CAP_SLACK * system[1] + IDLE_MW * (system[1] < IDLE_MW)).all())
        if feasible:
            exact = self._solve(*system, np.zeros(problem.nodes, bool)) if excess_carbon.any() else intensity
            excess = allowances.excess(exact, parts)
            feasible = not self.over_caps(exact, system[1]).any()
            feasible &= bool((excess <= _BUDGET_SLACK * allowances.size(exact, parts))[hard].all())
            feasible = feasible and problem.complements.holds(x) and problem.program.admits(x)
        cost = problem.program.value(x) + allowances.price[~hard] @ excess[~hard]
        return Point(x, intensity, float(cost), violation, feasible)

    def traced(self, x: Array) -> tuple[Array, Array]:
        """Each node's true intensity, and its throughput."""
        system = self._system(parts_of(self.problem.flows.at(x)))
        return self._solve(*system, np.zeros(self.problem.nodes, bool)), system[1]

    def over_caps(self, intensity: Array, throughput: Array) -> Array:
        """Which nodes miss their caps, given what is `traced`."""
        return (intensity > self.problem.cap + _CAP_SLACK) & (throughput > IDLE_MW / 2)

    def emission_gradient(self, x: Array, nodes: Array) -> Array:
        """The slope, in each column, of the weighted carbon from sources that feed `nodes` and are above their caps."""
        problem, terms = self.problem, self.problem.balance
        parts = parts_of(problem.flows.at(x))
        running = terms[self._piped & (parts[terms.part] > IDLE_MW)]
        upstream = sp.csr_array((np.ones(len(running.row)), (running.row, running.node)), (problem.nodes,) * 2)
        feeds = np.isfinite(dijkstra(upstream, indices=np.flatnonzero(nodes), min_only=True))
        sources = terms[self._linear & feeds[terms.row] & (parts[terms.part] > IDLE_MW)]
        sources = sources[sources.coefficient > min(problem.cap[nodes].min(), sources.coefficient.max(initial=0) / 2)]
        slope = sources.coefficient * problem.node_weight[sources.row] * (1 - 2 * (sources.part % 2))
        return problem.flows.matrix.T @ sum_at(sources.part // 2, slope, problem.flows.size)

    def _system(self, parts: Array) -> tuple[Array, Array, Array]:
        """The carbon equations: the entries of what is carried between nodes, throughput, and carbon injected."""
        terms, nodes = self.problem.balance, self.problem.nodes
        size = parts[terms.part]
        idle = sum_at(terms.row[self._own], -(terms.coefficient * size)[self._own], nodes) < _IDLE
        value = terms.coefficient * (size + self._trickle * idle[terms.row])
        # The last term keeps a loop that nothing feeds solvable.
        throughput = sum_at(terms.row[self._own], -value[self._own], nodes) * (1 + 1e-13) + 1e-18
        carried = sum_at(self._place, value[self._piped], len(self._rows))
        return carried, throughput, sum_at(terms.row[self._linear], value[self._linear], nodes)

    def _solve(self, carried: Array, throughput: Array, injected: Array, clipped: Array) -> Array:
        if not len(clipped):
            return injected
        entries = -carried * (~clipped / throughput)[self._rows]
        entries[self._diagonal] = 1.0
        matrix = sp.csc_array((entries, self._rows.copy(), self._starts.copy()), (len(clipped),) * 2)
        matrix.eliminate_zeros()
        factors = splu(matrix, relax=1, panel_size=1)  # nearly triangular, so dense blocks would be padding
        return factors.solve(np.where(clipped, self.problem.cap, injected / throughput))

    def _clip(self, carried: Array, throughput: Array, injected: Array, clipped: Array) -> tuple[Array, Array]:
        """Intensities held at their caps, and the t/h that each cap spills. Policy iteration on who is held."""
        cap = self.problem.cap
        between = sp.csc_array((carried, self._rows, self._starts), (len(cap),) * 2)
        for _ in range(len(cap) + 1):
            intensity = self._solve(carried, throughput, injected, clipped)
            over = (between @ intensity + injected) / throughput - cap
            if (over[clipped] > -1e-12).all() and (over[~clipped] < 1e-12).all():
                break
            clipped = over > 0
        return np.minimum(np.where(clipped, cap, intensity), cap), over.clip(min=0) * throughput
