"""The `binary` model on matrices: PyPSA's program with binary directions and enveloped products on top.

Every plan within the box that it is built on is one of its solutions, so its optimum is a bound.
Its dispatch may break the limits and is never an answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, shared_label, sum_at, times
from carbonplan.formulation.envelopes import Builder, Family, add_choice, add_envelope, add_segments
from carbonplan.formulation.flows import Terms, carbon_balance, part_ranges, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box
from carbonplan.graph.mixing import NOWHERE, Kind
from carbonplan.rounding import HUGE

# Branch and bound takes a range within its tolerance for a point, and may then find a feasible MILP infeasible.
_NARROWEST = 1e-5


@dataclass(frozen=True)
class Relaxation:
    """The model as a program whose first columns and rows are the problem's own."""

    program: Program
    column_step: Array
    products: tuple[Array, Array, Array]  # columns of each product, its intensity and its power
    families: tuple[Family, ...]

    def rows_of(self, name: str) -> Array:
        """Which rows are of a family."""
        rows = next(family.positions for family in self.families if family.of_rows and family.name == name)
        return np.isin(np.arange(self.program.rows), rows)


class Relaxer:
    """Builds relaxations of one problem on any box, for solutions that cost at most `cutoff`."""

    def __init__(self, problem: Problem, cutoff: float = np.inf) -> None:
        self.problem, self.cutoff = problem, cutoff
        lower, upper = problem.program.implied_bounds(cutoff)
        self.program = replace(problem.program, lower=lower, upper=upper)
        # In outflow form an arc has one product that both its ends use, so carbon is conserved exactly.
        self.balance = carbon_balance(problem.arcs, by_outflow=problem.kinds != Kind.JUNCTION)
        terms = Terms.join([self.balance, problem.allowances.terms])
        self._products = np.unique(self._key(terms[(terms.node != NOWHERE) & (terms.flow > 0)]))
        self.node, self.part = np.divmod(self._products, 2 * problem.flows.size)

        model = Builder(self.program, problem.column_step)
        self._add_flows(model)
        self._add_carbon_balance(model)
        self._add_allowances(model)
        self._lasting = model.program(), model.step, model.families
        self.box_columns = np.append(self.flow, self.intensity)
        """The columns of the flows and intensities, in the order of `Box.low`."""

    def build(self, box: Box, segments: int = 1, split: Array | None = None) -> Relaxation:
        """The relaxation on `box`, with the intensities of the nodes in `split` (default: all) in `segments` pieces."""
        model, products = Builder(*self._lasting), self._factors
        self._add_ranges(model, box)
        width = model.upper - model.lower
        model.upper[(width > 0) & (width < _NARROWEST)] += _NARROWEST
        self._add_directions(model, box)
        add_envelope(model, "envelope", *products)
        if segments > 1:
            carbon, intensity, power = (columns[self.pieced(box, split)] for columns in products)
            add_segments(model, carbon, intensity, power, segments)
        return self._relaxation(model)

    def bare(self, box: Box) -> Relaxation:
        """The rows that are the same in every box, with `box` as the bounds."""
        model = Builder(*self._lasting)
        self._add_ranges(model, box)
        return self._relaxation(model)

    @property
    def _factors(self) -> tuple[Array, Array, Array]:
        return self.carbon, self.intensity[self.node], self.parts[self.part]

    def _relaxation(self, model: Builder) -> Relaxation:
        return Relaxation(model.program(), model.step, self._factors, model.families)

    def _add_flows(self, model: Builder) -> None:
        """flow = forward - backward (Chen et al., eq. n1)."""
        flows, step = self.problem.flows, self.problem.flow_step
        self.flow = model.add_columns("flow", step)
        forward, backward = (model.add_columns(way, step, self.flow) for way in ("forward", "backward"))
        self.parts = np.column_stack([forward, backward]).ravel()
        value = flows.constant, flows.constant
        model.add_rows("flow", self.flow, *value, (1.0, self.flow), matrix=-flows.matrix)
        model.add_rows("split", self.flow, *value, (1.0, forward), (-1.0, backward), matrix=-flows.matrix)

    def _add_carbon_balance(self, model: Builder) -> None:
        """Carbon in = carbon out at each bus, link and tank (eq. mcieq), with a column for each product."""
        problem = self.problem
        self.intensity = model.add_columns("intensity", problem.node_step)
        self.carbon = model.add_columns("carbon", problem.node_step[self.node])
        balance, injected = self.linear(self.balance, problem.nodes, model.columns)
        model.add_rows("balance", self.intensity, -injected, -injected, matrix=balance)

    def _add_allowances(self, model: Builder) -> None:
        """Budgets, and limits that may be exceeded at a price (eq. capne and cap:relax)."""
        allowances = self.problem.allowances
        self.excess = model.add_columns(
            "excess", self._allowance_steps(), None, 0.0, np.where(allowances.hard, 0, np.inf)
        )
        model.cost[self.excess] = np.where(allowances.hard, 0.0, allowances.price)
        spent, fixed = self.linear(allowances.terms, len(allowances.limit), model.columns)
        model.add_rows("limit", self.excess, -np.inf, allowances.limit - fixed, (-1.0, self.excess), matrix=spent)

    def _add_ranges(self, model: Builder, box: Box) -> None:
        """The box as bounds. The caps (eq. cap:node) are the upper ends of the intensities."""
        model.lower[self.box_columns], model.upper[self.box_columns] = box.low, box.high
        model.lower[self.parts], model.upper[self.parts] = powers = part_ranges(box.flow_low, box.flow_high)
        corners = [
            times(one[self.node], other[self.part])
            for one in (box.intensity_low, box.intensity_high)
            for other in powers
        ]
        model.lower[self.carbon], model.upper[self.carbon] = np.min(corners, axis=0), np.max(corners, axis=0)

    def _add_directions(self, model: Builder, box: Box) -> None:
        """Each flow runs one way (eq. n2), and storage charges or discharges (eq. ES:comple)."""
        two_way, (charge, discharge) = self.directed(box), self.storage_pairs.T
        add_choice(model, ("forward", "backward"), self.flow[two_way], *self.parts.reshape(-1, 2)[two_way].T)
        add_choice(model, ("charging", "discharging"), charge, charge, discharge)

    def lift(self, x: Array, intensity: Array, box: Box) -> Array:
        """A plan with its traced intensities, as a solution of the relaxation on `box` with one segment."""
        flow, intensity = self.problem.flows.at(x), intensity.clip(box.intensity_low, box.intensity_high)
        parts, (charge, discharge) = parts_of(flow), self.storage_pairs.T
        carbon, excess = intensity[self.node] * parts[self.part], self.problem.allowances.excess(intensity, parts)
        excess = excess * ~self.problem.allowances.hard
        return np.concatenate(
            [
                x,
                flow,
                parts[0::2],
                parts[1::2],
                intensity,
                carbon,
                excess,
                flow[self.directed(box)] > 0,
                x[charge] > x[discharge],
            ]
        )

    def directed(self, box: Box) -> Array:
        """Flows that need a direction and have a big-M. One without stays free, which only relaxes."""
        return np.flatnonzero(box.two_way & np.isfinite(box.flow_high - box.flow_low) & (self.problem.nodes > 0))

    def pieced(self, box: Box, split: Array | None = None) -> Array:
        """The products whose ranges are finite, so that they can be cut into segments."""
        width, most = box.intensity_high - box.intensity_low, part_ranges(box.flow_low, box.flow_high)[1]
        wanted = np.isfinite(width) & (width > 0) & (True if split is None else split)
        return np.flatnonzero(wanted[self.node] & np.isfinite(most[self.part]) & (most[self.part] > 0))

    @property
    def storage_pairs(self) -> Array:
        """The charge and discharge columns of the storage that can do both, and has big-Ms."""
        pairs = self.problem.complements.storage_columns
        return pairs[((self.program.upper[pairs] <= HUGE) & (self.program.upper[pairs] > 0)).all(axis=1)]

    def product_of(self, terms: Terms) -> Array:
        """The position of each bilinear term's product."""
        return np.searchsorted(self._products, self._key(terms))

    def _key(self, terms: Terms) -> Array:
        return terms.node.astype(int) * 2 * self.problem.flows.size + terms.part

    def linear(self, terms: Terms, rows: int, columns: int) -> tuple[sp.csr_array, Array]:
        """`terms` as a matrix on the model's columns, and a constant. A fixed load needs no product."""
        terms = terms[terms.part != 1]  # the backward part of the constant 1
        fixed, plain = terms.flow == 0, terms.node == NOWHERE
        column = np.where(plain, self.parts[terms.part], np.pad(self.intensity, (0, 1))[terms.node])
        column[~fixed & ~plain] = self.carbon[self.product_of(terms[~fixed & ~plain])]
        varies = ~(fixed & plain)
        matrix = sp.csr_array((terms.coefficient[varies], (terms.row[varies], column[varies])), (rows, columns))
        return matrix, sum_at(terms.row, terms.coefficient * ~varies, rows)

    def _allowance_steps(self) -> Array:
        problem, terms = self.problem, self.problem.allowances.terms
        terms = terms[(terms.node != NOWHERE) | (terms.flow > 0)]
        return shared_label(terms.row, problem.step_of(terms), len(problem.allowances.limit))
