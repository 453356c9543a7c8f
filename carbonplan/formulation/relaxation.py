"""The `binary` model: PyPSA's program with binary directions and enveloped products on top.

Every plan within the box that it is built on is one of its solutions, so its optimum is a bound.
Its dispatch may break the limits and is never an answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from linopy import Model

from carbonplan.arrays import Array, sum_at
from carbonplan.formulation.envelopes import Ranged, add_choice, add_envelope, add_piecewise_envelope, combine, over
from carbonplan.formulation.equations import carbon_balance
from carbonplan.formulation.flows import Arcs, Terms, part_ranges, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program, widen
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

    def __init__(self, problem: Problem, arcs: Arcs, kinds: Array, cutoff: float = np.inf) -> None:
        self.problem, self.arcs, self.kinds, self.cutoff = problem, arcs, kinds, cutoff
        self._first_part = problem.program.columns + problem.flows.size
        self._first_node = self._first_part + 2 * problem.flows.size
        self._first_product = self._first_node + problem.nodes
        self.box_columns = np.r_[problem.program.columns : self._first_part, self._first_node : self._first_product]
        """The columns of the flows and intensities, in the order of `Box.low`."""
        lower, upper = problem.program.implied_bounds(cutoff)
        self._program = replace(problem.program, lower=lower, upper=upper)
        # In outflow form an arc has one product that both its ends use, so carbon is conserved exactly.
        self._balance = carbon_balance(arcs, by_outflow=kinds != Kind.JUNCTION)
        terms = Terms.join([self._balance, problem.allowances.terms])
        bilinear = terms[(terms.node != NOWHERE) & (terms.part > 1)]
        self._products = np.unique(bilinear.node * 2 * problem.flows.size + bilinear.part)
        self.node, self.part = np.divmod(self._products, 2 * problem.flows.size)

        entries = problem.flows.matrix.tocoo()
        self.flow_step = shared_step(entries.row, problem.column_step[entries.col], problem.flows.size)
        spending = problem.allowances.terms
        spent_at = np.where(
            spending.node != NOWHERE, problem.node_step[spending.node], self.flow_step[spending.part // 2]
        )
        timed = (spending.node != NOWHERE) | (spending.part > 1)
        self._allowance_step = shared_step(spending.row[timed], spent_at[timed], len(problem.allowances.limit))

    def build(self, box: Box, segments: int = 1, split: Array | None = None) -> Relaxation:
        """The relaxation on `box`, with the intensities of the nodes in `split` (default: all) in `segments` pieces."""
        problem, model = self.problem, Model()
        allowances, flows = problem.allowances, problem.flows
        decision = Ranged.add(model, "decision", "column", self._program.lower, self._program.upper)
        Ranged.add(model, "flow", "flow", box.flow_low, box.flow_high)
        part = Ranged.add(model, "part", "part", *part_ranges(box.flow_low, box.flow_high))
        steps = [problem.column_step, self.flow_step, np.repeat(self.flow_step, 2)]
        labels = np.arange(model.nvars + problem.nodes + len(self.node) + len(allowances.limit))

        def require(name: str, matrix: sp.sparray, sense: str, limit: Array | float) -> None:
            if matrix.shape[0]:
                rows = combine(matrix, labels, model, "row")
                model.add_constraints(
                    rows, sense, over("row", np.broadcast_to(limit, matrix.shape[0])), name=f"Carbon-{name}"
                )

        each = sp.eye_array(flows.size, format="csr")
        require("flow", sp.hstack([-flows.matrix, each]), "=", flows.constant)
        require("split", sp.hstack([0 * flows.matrix, -each, sp.kron(each, [[1.0, -1.0]])]), "=", 0.0)
        if problem.nodes:
            intensity = Ranged.add(model, "intensity", "node", box.intensity_low, box.intensity_high)
            free = np.where(part.high.to_numpy()[self.part] > 0, np.inf, 0.0)
            carbon = Ranged.add(model, "carbon", "product", -free, free)
            Ranged.add(
                model, "excess", "allowance", np.zeros(len(allowances.limit)), np.where(allowances.hard, 0, np.inf)
            )
            steps += [problem.node_step, problem.node_step[self.node], self._allowance_step]
            balance, injected = self._linear(self._balance, problem.nodes)
            require("balance", balance, "=", -injected)
            spent, fixed = self._linear(allowances.terms, len(allowances.limit))
            require("allowance", sp.hstack([spent, -sp.eye_array(len(fixed))]), "<=", allowances.limit - fixed)
        lasting = problem.program.rows + model.ncons

        for name, first, second, step in self._choices(box, decision, part):
            add_choice(model, name, first, second)
            steps.append(step)
        if len(self.node):
            add_envelope(
                model,
                "envelope",
                carbon.variable,
                intensity.take(self.node, "product"),
                part.take(self.part, "product"),
            )
            if segments > 1:
                steps += self._add_segments(model, carbon, intensity, part, segments, split)
        return self._on_top(Program.from_linopy(model), np.concatenate(steps), lasting)

    def lift(self, x: Array, intensity: Array, box: Box) -> Array:
        """A plan with its traced intensities, as a solution of the relaxation on `box` with one segment."""
        flow, intensity = self.problem.flows.at(x), intensity.clip(box.intensity_low, box.intensity_high)
        parts, (charge, discharge) = parts_of(flow), self._storage_pairs()
        carbon, excess = intensity[self.node] * parts[self.part], self.problem.allowances.excess(intensity, parts)
        excess = excess * ~self.problem.allowances.hard
        return np.concatenate(
            [x, flow, parts, intensity, carbon, excess, flow[self._two_way(box)] > 0, x[charge] > x[discharge]]
        )

    def _linear(self, terms: Terms, rows: int) -> tuple[sp.csr_array, Array]:
        """`terms` as a matrix on the model's columns, and a constant. A fixed load needs no product."""
        first_part, first_node, first_product = self._first_part, self._first_node, self._first_product
        product = np.searchsorted(self._products, terms.node * 2 * self.problem.flows.size + terms.part)
        fixed, plain = terms.part <= 1, terms.node == NOWHERE
        column = np.select([plain, fixed], [first_part + terms.part, first_node + terms.node], first_product + product)
        entry, varies = terms.coefficient * (terms.part != 1), ~(fixed & plain)
        matrix = sp.csr_array(
            (entry[varies], (terms.row[varies], column[varies])), (rows, first_product + len(self.node))
        )
        return matrix, sum_at(terms.row, entry * ~varies, rows)

    def _two_way(self, box: Box) -> Array:
        """Flows that need a direction and have a big-M. One without stays free, which only relaxes."""
        undecided = (box.flow_low < 0) & (box.flow_high > 0) & np.isfinite(box.flow_high - box.flow_low)
        return np.flatnonzero(undecided & (self.problem.nodes > 0))

    def _storage_pairs(self) -> tuple[Array, Array]:
        pairs = self.problem.either.storage_columns
        pairs = pairs[(np.isfinite(self._program.upper[pairs]) & (self._program.upper[pairs] > 0)).all(axis=1)]
        return pairs[:, 0], pairs[:, 1]

    def _choices(self, box: Box, decision: Ranged, part: Ranged) -> list[tuple[str, Ranged, Ranged, Array]]:
        two_way, (charge, discharge) = self._two_way(box), self._storage_pairs()
        choices = [
            ("is_forward", part, 2 * two_way, 2 * two_way + 1, self.flow_step[two_way]),
            ("is_charging", decision, charge, discharge, self.problem.column_step[charge]),
        ]
        return [(name, of.take(a, "choice"), of.take(b, "choice"), step) for name, of, a, b, step in choices if len(a)]

    def _add_segments(
        self, model: Model, carbon: Ranged, intensity: Ranged, part: Ranged, segments: int, split: Array | None
    ) -> list[Array]:
        width = (intensity.high - intensity.low).to_numpy()
        wanted = np.isfinite(width) & (width > 0) & (True if split is None else split)
        products = np.flatnonzero(wanted[self.node] & np.isfinite(part.high.to_numpy()[self.part]))
        if not len(products):
            return []
        nodes, node_of_product = np.unique(self.node[products], return_inverse=True)
        add_piecewise_envelope(
            model,
            carbon.take(products, "split_product").variable,
            intensity.take(nodes, "split_node"),
            part.take(self.part[products], "split_product"),
            node_of_product,
            segments,
        )
        step = self.problem.node_step[nodes]
        return [np.repeat(step, segments), step, np.repeat(step[node_of_product], segments)]

    def _on_top(self, carbon: Program, column_step: Array, lasting_rows: int) -> Relaxation:
        """Put the problem's own costs and rows in front of the carbon model's."""
        own, problem = self._program, self.problem
        first_flow, added = own.columns, carbon.columns - own.columns
        program = own.with_columns(np.zeros(added), carbon.lower[first_flow:], carbon.upper[first_flow:])
        program = program.with_rows(widen(carbon.matrix, carbon.columns), carbon.row_lower, carbon.row_upper)
        program.integer[first_flow:] = carbon.integer[first_flow:]
        excess = self._first_product + len(self.node) + np.arange(len(problem.allowances.limit))
        program.cost[excess] = np.where(problem.allowances.hard, 0.0, problem.allowances.price)
        products = (
            self._first_product + np.arange(len(self.node)),
            self._first_node + self.node,
            self._first_part + self.part,
        )
        return Relaxation(program, column_step, lasting_rows, products)


def shared_step(owner: Array, step: Array, owners: int) -> Array:
    """For each owner, the step that all its entries share; -1 if they differ or it has none."""
    first, last = np.full(owners, np.iinfo(int).max), np.full(owners, -1)
    np.minimum.at(first, owner, step)
    np.maximum.at(last, owner, step)
    return np.where(first == last, last, -1)
