"""The `binary` model on matrices: PyPSA's program with binary directions and enveloped products on top.

Every plan within the box that it is built on is one of its solutions, so its optimum is a bound.
Its dispatch may break the limits and is never an answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, shared_label, sum_at
from carbonplan.formulation.envelopes import Builder, add_choice, add_envelope, add_piecewise_envelope
from carbonplan.formulation.flows import Terms, carbon_balance, part_of, part_ranges, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box
from carbonplan.graph.mixing import NOWHERE, Kind


@dataclass(frozen=True)
class Relaxation:
    """The model as a program whose first columns and rows are the problem's own."""

    program: Program
    column_step: Array
    lasting_rows: int  # the first rows, which are the same in every box: all but big-Ms and envelopes
    products: tuple[Array, Array, Array]  # columns of each product, its intensity and its power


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

        model, flows, allowances = Builder(self.program, problem.column_step), problem.flows, problem.allowances
        self._flow = model.add_columns(problem.flow_step)
        self._part = model.add_columns(np.repeat(problem.flow_step, 2))
        self._intensity = model.add_columns(problem.node_step)
        self._carbon = model.add_columns(problem.node_step[self.node])
        excess = model.add_columns(self._allowance_steps(), 0.0, np.where(allowances.hard, 0.0, np.inf))
        model.cost[excess] = np.where(allowances.hard, 0.0, allowances.price)
        self.box_columns = np.append(self._flow, self._intensity)
        """The columns of the flows and intensities, in the order of `Box.low`."""

        model.add_rows(flows.constant, flows.constant, (1.0, self._flow), matrix=-flows.matrix)
        model.add_rows(0.0, 0.0, (-1.0, self._flow), (1.0, self._part[0::2]), (-1.0, self._part[1::2]))
        balance, injected = self._linear(self.balance, problem.nodes, model.columns)
        model.add_rows(-injected, -injected, matrix=balance)
        spent, fixed = self._linear(allowances.terms, len(allowances.limit), model.columns)
        model.add_rows(-np.inf, allowances.limit - fixed, (-1.0, excess), matrix=spent)
        self._lasting = model.program(), model.step

    def build(self, box: Box, segments: int = 1, split: Array | None = None) -> Relaxation:
        """The relaxation on `box`, with the intensities of the nodes in `split` (default: all) in `segments` pieces."""
        model = Builder(*self._lasting)
        model.lower[self.box_columns], model.upper[self.box_columns] = box.low, box.high
        model.lower[self._part], model.upper[self._part] = part_ranges(box.flow_low, box.flow_high)
        products = self._carbon, self._intensity[self.node], self._part[self.part]
        two_way = self.directed(box)
        add_choice(model, self._part[part_of(two_way, backward=False)], self._part[part_of(two_way, backward=True)])
        add_choice(model, *self.storage_pairs.T)
        add_envelope(model, *products)
        if segments > 1:
            carbon, intensity, power = (columns[self.pieced(box, split)] for columns in products)
            add_piecewise_envelope(model, carbon, intensity, power, segments)
        return Relaxation(model.program(), model.step, self._lasting[0].rows, products)

    def lift(self, x: Array, intensity: Array, box: Box) -> Array:
        """A plan with its traced intensities, as a solution of the relaxation on `box` with one segment."""
        flow, intensity = self.problem.flows.at(x), intensity.clip(box.intensity_low, box.intensity_high)
        parts, (charge, discharge) = parts_of(flow), self.storage_pairs.T
        carbon, excess = intensity[self.node] * parts[self.part], self.problem.allowances.excess(intensity, parts)
        excess = excess * ~self.problem.allowances.hard
        return np.concatenate(
            [x, flow, parts, intensity, carbon, excess, flow[self.directed(box)] > 0, x[charge] > x[discharge]]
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
        pairs = self.problem.either.storage_columns
        return pairs[(np.isfinite(self.program.upper[pairs]) & (self.program.upper[pairs] > 0)).all(axis=1)]

    def product_of(self, terms: Terms) -> Array:
        """The position of each bilinear term's product."""
        return np.searchsorted(self._products, self._key(terms))

    def _key(self, terms: Terms) -> Array:
        return terms.node.astype(int) * 2 * self.problem.flows.size + terms.part

    def _linear(self, terms: Terms, rows: int, columns: int) -> tuple[sp.csr_array, Array]:
        """`terms` as a matrix on the model's columns, and a constant. A fixed load needs no product."""
        terms = terms[terms.part != 1]  # the backward part of the constant 1
        fixed, plain = terms.flow == 0, terms.node == NOWHERE
        column = np.where(plain, self._part[terms.part], np.append(self._intensity, 0)[terms.node])
        column[~fixed & ~plain] = self._carbon[self.product_of(terms[~fixed & ~plain])]
        varies = ~(fixed & plain)
        matrix = sp.csr_array((terms.coefficient[varies], (terms.row[varies], column[varies])), (rows, columns))
        return matrix, sum_at(terms.row, terms.coefficient * ~varies, rows)

    def _allowance_steps(self) -> Array:
        problem, terms = self.problem, self.problem.allowances.terms
        terms = terms[(terms.node != NOWHERE) | (terms.flow > 0)]
        return shared_label(terms.row, problem.step_of(terms), len(problem.allowances.limit))
