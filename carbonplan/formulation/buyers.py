"""The two sides of a market: the grid with the projects' schedules held, and the projects as price takers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.flows import Arcs, Flows, parts_of
from carbonplan.formulation.price_taker import PriceTaker
from carbonplan.formulation.problem import Problem
from carbonplan.graph.mixing import NOWHERE
from carbonplan.graph.projects import NOBODY, read_projects


class Buyers:
    """The `columns` and the `nodes` of all projects together.

    A project may also have a limit at a bus of the grid. There its own power takes the place of the rest of what flows
    in, whose mix is taken as given.
    """

    def __init__(self, formulation: Formulation) -> None:
        dispatch, problem, graph = formulation.dispatch, formulation.problem, formulation.wiring.graph
        tables, layers = dispatch.tables, len(formulation.quantities)
        owners, self.problem = read_projects(tables).owners, problem
        self.columns = dispatch.owners(owners) != NOBODY
        own = np.zeros(graph.size, bool)
        for block in (block for block in graph.nodes if block.assets.component in owners):
            owner = owners[block.assets.component][tables.names(block.assets.component).get_indexer(block.assets.names)]
            own[graph.nodes_of(block)] = owner != NOBODY
        self.nodes, inside = np.tile(own, layers), np.append(np.tile(own, layers), False)
        self._touching = inside[problem.arcs.tail] | inside[problem.arcs.head]
        self._moving = self.columns | problem.columns_of(self._touching)
        row = np.tile(
            np.pad(dispatch.balance_rows().ravel(), (0, graph.size - graph.bus_nodes), constant_values=-1), layers
        )
        self._shared = np.flatnonzero(problem.under_limits & ~self.nodes & (row >= 0))
        self._given = problem.program.matrix[row[self._shared]] @ sp.diags_array(1.0 * self._moving)

    def grid(self, x: Array) -> Problem:
        """The problem without limits in which the projects keep to `x`."""
        program = self.problem.program
        settled = abs(program.matrix) @ ~self.columns == 0
        return self.problem.without_limits(program.holding(self.columns, x).without_rows(settled))

    def taker(self, x: Array, intensity: Array) -> PriceTaker:
        """The projects' own problem about the dispatch `x`, in which the grid's nodes have that `intensity`."""
        problem, arcs, shared = self.problem, self.problem.arcs, self._shared
        into = np.isin(arcs.head, shared)
        is_own = self._touching | (into & (abs(problem.flows.matrix) @ self._moving > 0)[arcs.received // 2])
        rest = arcs[into & ~is_own]
        size, at = (
            rest.received_scale * parts_of(problem.flows.at(x))[rest.received],
            np.searchsorted(shared, rest.head),
        )
        carried = size * np.where(rest.tail == NOWHERE, rest.factor, intensity[rest.tail])
        inflow = sum_at(at, size * rest.energy, len(shared))
        mix = np.where(inflow > 0, ratio(sum_at(at, carried, len(shared)), inflow), intensity[shared])
        part, none = 2 * (problem.flows.size + np.arange(len(shared))), np.zeros(len(shared))
        others = Arcs.of(
            NOWHERE, shared, part, 1.0, part, 1.0, mix, True, mix, mix, False, -1, problem.node_step[shared]
        )
        matrix = sp.vstack([problem.flows.matrix, -self._given], format="csr")
        matrix.eliminate_zeros()
        problem = replace(
            problem,
            flows=Flows(matrix, np.append(problem.flows.constant, inflow + self._given @ x)),
            flow_low=np.append(problem.flow_low, none - np.inf),
            flow_high=np.append(problem.flow_high, none + np.inf),
            emission=np.pad(problem.emission, (0, 2 * len(shared))),
            arcs=Arcs.join([arcs[is_own], others]),
        )
        nodes, terms = self.nodes | np.isin(np.arange(problem.nodes), shared), problem.allowances.terms
        beyond = terms.row[~np.append(nodes, True)[terms.node]]
        problem = replace(problem, allowances=replace(problem.allowances, terms=terms[~np.isin(terms.row, beyond)]))
        return PriceTaker(problem, nodes, columns=self.columns, others=self.problem.columns_of(~is_own))
