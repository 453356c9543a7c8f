"""The user's own rows and costs on intensities and on loads' carbon.

In PyPSA's model those are free variables. Whatever mentions them is taken out of its matrices, and
becomes a cap or an allowance, which every method holds to the traced values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from linopy import Model

from carbonplan.arrays import Array, ratio, renumber, sum_at
from carbonplan.errors import InputError
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.flows import Flows, Terms, part_of, part_ranges
from carbonplan.formulation.problem import Allowances, Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.mixing import NOWHERE
from carbonplan.rounding import without_huge

INTENSITY, RATE = "Bus-co2_intensity", "Load-co2_rate"


def add_carbon_variables(decisions: Decisions) -> None:
    """Add each bus's intensity in t/MWh, and each load's carbon in t/h."""
    tables = decisions.tables
    mixes = carries_energy(tables)
    for name, names, where in (
        (INTENSITY, tables.buses, mixes),
        (RATE, tables.names("Load"), mixes[tables.bus_of("Load")]),
    ):
        if len(names):
            mask = decisions.labelled(np.broadcast_to(where, (tables.steps, len(names))), names)
            decisions.model.add_variables(coords=mask.coords, name=name, mask=mask)


def uses_carbon_variables(model: Model) -> bool:
    """Whether any row, bound or cost of the user's is on them."""
    variables = [model[name] for name in (INTENSITY, RATE) if name in model.variables]
    if any(np.isfinite(end).any() for each in variables for end in (each.lower, each.upper)):
        return True
    ranges = [each.range for each in variables]
    mentioned = (each.vars.to_numpy() for each in (model.objective, *(rows for _, rows in model.constraints.items())))
    return bool(ranges) and any(((low <= at) & (at < high)).any() for at in mentioned for low, high in ranges)


@dataclass(frozen=True)
class OwnRows:
    """``lower <= on_carbon @ carbon + on_columns @ x <= upper``, and a `cost` on the carbon variables.

    Those are the intensities over (step, bus) and then the loads' rates over (step, load), with `labels`.
    """

    on_carbon: sp.csr_array
    on_columns: sp.csr_array
    lower: Array
    upper: Array
    cost: Array
    labels: Array
    row_labels: Array  # -1 for a row that stands for a variable's bound
    buses: int
    loads: int

    @classmethod
    def taken_from(
        cls, decisions: Decisions, program: Program, column_labels: Array, row_labels: Array
    ) -> tuple[OwnRows | None, Program, Array, Array]:
        """The user's rows, if a model has carbon variables, and the rest of its program with the labels that remain."""
        if INTENSITY not in decisions.model.variables:
            return None, program, column_labels, row_labels
        tables = decisions.tables
        variables = decisions.variable("Bus", "co2_intensity"), decisions.variable("Load", "co2_rate")
        labels = np.concatenate([each.label.max(axis=-1, initial=-1).ravel() for each in variables])
        place = np.flatnonzero(labels >= 0)
        column = np.searchsorted(column_labels, labels[place])
        if program.curvature[column].any():
            raise InputError(f"a cost on {INTENSITY} or {RATE} must be linear")
        is_carbon = np.isin(np.arange(program.columns), column)
        bounded = column[np.isfinite(program.lower[column]) | np.isfinite(program.upper[column])]
        each = sp.eye_array(program.columns, format="csr")[bounded]
        whole = program.with_rows(each, program.lower[bounded], program.upper[bounded])
        picking = sp.csr_array((np.ones(len(place)), (column, place)), (program.columns, len(labels)))
        rows = abs(whole.matrix) @ is_carbon > 0
        own, named = whole.keeping_rows(rows), np.append(row_labels, np.full(len(bounded), -1))
        matrices, limits = (own.matrix @ picking, own.matrix[:, ~is_carbon]), (own.row_lower, own.row_upper)
        sizes = len(tables.buses), len(tables.names("Load"))
        taken = cls(*matrices, *limits, picking.T @ program.cost, labels, named[rows], *sizes)
        rest = whole.keeping_rows(~rows).keeping_columns(~is_carbon, np.zeros(program.columns))
        return taken, rest, column_labels[~is_carbon], named[~rows]

    @property
    def used(self) -> bool:
        return bool(len(self.lower) or self.cost.any())

    def joined(self, problem: Problem) -> tuple[Problem, Array, Array]:
        """`problem` with these rows and costs. Also, for each allowance added, its row's label and its multiple."""
        below, above = np.flatnonzero(np.isfinite(self.upper)), np.flatnonzero(np.isfinite(self.lower))
        row, sign = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
        priced, turned = np.flatnonzero(self.cost), sp.diags_array(sign)
        costs = sp.csr_array((self.cost[priced], (np.arange(len(priced)), priced)), (len(priced), len(self.cost)))
        terms = self._carbon_terms(problem, sp.vstack([turned @ self.on_carbon[row], costs], format="csr"))
        problem, linear = _linear_terms(problem, turned @ self.on_columns[row])
        is_cost = np.arange(len(row) + len(priced)) >= len(row)
        # A cost is the excess over the least that it can be.
        least = _least(problem, terms[is_cost[terms.row]], len(is_cost))
        limit = np.append(np.append(self.upper[below], -self.lower[above]), least[is_cost])
        program = replace(problem.program, offset=problem.program.offset + least.sum())

        alone = np.bincount(np.append(terms.row, linear.row), minlength=len(limit))[terms.row] == 1
        caps, cap = terms[alone & (terms.part == 0) & (terms.coefficient > 0) & ~is_cost[terms.row]], problem.cap.copy()
        np.minimum.at(cap, caps.node, limit[caps.row] / caps.coefficient)
        kept = ~np.isin(np.arange(len(limit)), caps.row)
        multiple, weight = _in_tonnes(problem, terms, len(limit))
        terms = Terms.join([terms, linear])
        terms = terms[kept[terms.row]]
        terms = replace(terms, row=renumber(kept)[terms.row], coefficient=terms.coefficient * multiple[terms.row])
        rows = Allowances(terms, limit * multiple, np.where(is_cost, 1 / multiple, np.inf), weight, 0 * weight)
        allowances = Allowances.join([problem.allowances, rows.only(kept, terms)])
        labels = np.append(self.row_labels[row], np.full(len(priced), -1))[kept]
        joined = replace(problem, program=program, cap=cap, allowances=allowances)
        return joined, labels, (multiple * np.append(sign, np.ones(len(priced))))[kept]

    def values(self, problem: Problem, intensity: Array, parts: Array) -> Array:
        """The carbon variables at a dispatch."""
        terms = self._carbon_terms(problem, sp.eye_array(len(self.labels), format="csr"))
        return sum_at(terms.row, terms.values(intensity, parts), len(self.labels))

    def _carbon_terms(self, problem: Problem, matrix: sp.csr_array) -> Terms:
        bus_nodes = len(self.labels) // (self.buses + self.loads) * self.buses
        direct, loads = matrix[:, :bus_nodes].tocoo(), problem.arcs.load_terms(self.loads)
        drawn = matrix[:, bus_nodes + loads.row].tocoo()
        of_loads = replace(loads[drawn.col], row=drawn.row, coefficient=drawn.data * loads.coefficient[drawn.col])
        # A bus's intensity and a fixed load's carbon there are one term, and may cancel.
        return Terms.join([Terms.of(direct.row, direct.col, 0, direct.data), of_loads]).collected()


def _linear_terms(problem: Problem, matrix: sp.csr_array) -> tuple[Problem, Terms]:
    """`matrix` as terms, with each column that it uses added to the problem's flows."""
    entries, program, first = matrix.tocoo(), problem.program, problem.flows.size
    columns, flow = np.unique(entries.col, return_inverse=True)
    added = sp.eye_array(program.columns, format="csr")[columns]
    low, high = without_huge(program.lower[columns], program.upper[columns])
    problem = replace(
        problem,
        flows=Flows(
            sp.vstack([problem.flows.matrix, added], format="csr"), np.pad(problem.flows.constant, (0, len(columns)))
        ),
        flow_low=np.append(problem.flow_low, low),
        flow_high=np.append(problem.flow_high, high),
        emission=np.pad(problem.emission, (0, 2 * len(columns))),
    )
    sides = [
        Terms.of(entries.row, NOWHERE, part_of(first + flow, back), entries.data * (1 - 2 * back))
        for back in (False, True)
    ]
    terms = Terms.join(sides)
    return problem, terms[part_ranges(problem.flow_low, problem.flow_high)[1][terms.part] > 0]


def _least(problem: Problem, terms: Terms, rows: int) -> Array:
    if not len(terms.row):
        return np.zeros(rows)
    low, high = intensity_ranges(problem, problem.cap)
    worst = (terms.coefficient * np.where(terms.coefficient > 0, low[terms.node], high[terms.node])).clip(max=0)
    least = np.where(
        worst < 0, worst * part_ranges(problem.flow_low, problem.flow_high)[1][terms.part].clip(min=1e-300), 0.0
    )
    if np.isinf(least).any():
        raise InputError(f"the cost on {INTENSITY} or {RATE} has no lower limit: it rewards an intensity that has none")
    return sum_at(terms.row, least, rows)


def _in_tonnes(problem: Problem, terms: Terms, rows: int) -> tuple[Array, Array]:
    """The multiple of each row that is about in t/h, as the carbon rows are, and what a t/h there counts for."""
    most = part_ranges(problem.flow_low, problem.flow_high)[1].clip(max=1e6)
    sinks = problem.arcs[problem.arcs.load >= 0]
    demand = sum_at(sinks.tail, sinks.sent_scale * most[sinks.sent], problem.nodes)
    demand[demand == 0] = demand[demand > 0].mean() if demand.any() else 1.0
    size = sum_at(terms.row, abs(terms.coefficient) * most[terms.part], rows)
    count = np.bincount(terms.row, minlength=rows)
    weight = ratio(sum_at(terms.row, problem.node_weight[terms.node], rows), count, problem.node_weight.max())
    return ratio(sum_at(terms.row, demand[terms.node], rows), size, 1.0), weight
