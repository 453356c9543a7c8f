"""The LPs that a horizon is solved as. Each is built window by window, where the window lives."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from carbonplan.arrays import Array, sum_at
from carbonplan.decomposition.benders import Lp
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.subproblem import Built
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.pooled import pooled
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import initial_box, intensity_ranges
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.windows import Window
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.pinned import Restriction, with_token, without_dirty_sources
from carbonplan.search.starts import running_cost

_NONE = np.zeros(0, int)
# t/MWh under which a difference of intensities is left out. Simplex stumbles over them.
_FAINT = 1e-8


def plain(layout: Layout, carbon_price: float = 0.0) -> Lp:
    """Plain OPF."""
    return Lp("under a carbon price" if carbon_price else "plain OPF", [partial(_plain, carbon_price)] * len(layout))


def restricted(layout: Layout, restriction: Restriction) -> Lp:
    if restriction.pins is not None:
        return pinned(layout, restriction.pins, restriction.title)
    return Lp(restriction.title, [partial(_clean, restriction.dirtiest, running_cost(layout.problem))] * len(layout))


def pinned(layout: Layout, intensity: Array, title: str, x: Array | None = None) -> Lp:
    """The restriction in which no node is above its `intensity`. Given a plan `x`, flows keep its directions."""
    running = running_cost(layout.problem)
    recipes = [
        partial(
            _confined,
            [intensity[own.nodes]] * 3,
            intensity[own.upstream],
            None if x is None else x[own.columns],
            np.zeros(len(own.nodes)),
            running,
        )
        for own in layout.places
    ]
    return Lp(title, recipes, x)


def linearised(layout: Layout, x: Array, ranges: Array, carbon_price: float, initial_step: float) -> Lp:
    """The LP about `x` in which intensities may move from a centre to a lower or a higher end, the three `ranges`.

    It is no restriction. A window takes what comes over its border as it was, and pays for passing on more carbon.
    """
    whole, running, terms = layout.problem, running_cost(layout.problem), layout.problem.balance
    passed = terms[(terms.node != NOWHERE) & (layout.of_node[terms.node] != layout.of_node[terms.row])]
    tonnes = passed.values(np.ones(whole.nodes), parts_of(whole.flows.at(x))) * whole.node_weight[passed.row]
    charges = carbon_price * sum_at(passed.node, tonnes, whole.nodes)
    recipes = [
        partial(_confined, ranges[:, own.nodes], ranges[0, own.upstream], x[own.columns], charges[own.nodes], running)
        for own in layout.places
    ]
    return Lp("intensities free", recipes, x, initial_step)


def cleanest_of(whole: Problem) -> Array | None:
    """The intensities that are best for whatever a node feeds. None if there is no such best case to assume."""
    cleanest = np.zeros(whole.nodes)
    if min(whole.arcs.low.min(initial=0.0), whole.cap.min(initial=0.0)) < 0:
        cleanest = intensity_ranges(whole, whole.cap)[0]
    return None if whole.allowances.rewarding or not np.isfinite(cleanest).all() else cleanest


def relaxed(layout: Layout, coarse: bool) -> Lp:
    """The pooled relaxation or else McCormick's, in which what crosses a border comes in at its cleanest."""
    if (cleanest := cleanest_of(layout.problem)) is None:
        return plain(layout)
    recipes = [partial(_pooled if coarse else _enveloped, cleanest[own.upstream]) for own in layout.places]
    return Lp("pooled relaxation" if coarse else "McCormick's relaxation", recipes)


def _plain(carbon_price: float, window: Window) -> Built:
    problem = window.outline
    return Built(
        replace(problem.program, cost=problem.program.cost + carbon_price * problem.linear_emission), _NONE, _NONE
    )


def _clean(most: float, running: float, window: Window) -> Built:
    problem = window.fed(np.zeros(window.from_outside.sum()))
    return Built(with_token(without_dirty_sources(problem, most), problem, running), _NONE, _NONE)


def _confined(ranges: Any, upstream: Array, x: Array | None, charges: Array, running: float, window: Window) -> Built:
    centre, low, high = ranges
    problem = replace(window.fed(upstream), cap=high)
    linear = Linearisation(problem, np.zeros(problem.program.columns))
    program = linear.confined(x, centre, low, high)
    on_carbon = program.matrix.data[program.matrix.indptr[linear.carbon_rows[0]] :]
    on_carbon[abs(on_carbon) < _FAINT] = 0.0
    program.matrix.eliminate_zeros()
    program.cost[linear.intensity_columns] = charges
    program = replace(program, offset=program.offset - float(charges @ centre))
    program = program if x is None else program.holding_integers(x)
    return Built(with_token(program, problem, running), *np.split(linear.carbon_rows, [problem.nodes]))


def _pooled(upstream: Array, window: Window) -> Built:
    program, rows = pooled(window.fed(upstream))
    return Built(program.relaxed(), *np.split(rows, [window.outline.nodes]))


def _enveloped(upstream: Array, window: Window) -> Built:
    problem = window.fed(upstream)
    relaxation = Relaxer(problem).build(initial_box(problem))
    rows = (np.flatnonzero(relaxation.rows_of(name)) for name in ("balance", "limit"))
    return Built(relaxation.program.relaxed(), *rows)
