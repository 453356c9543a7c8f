"""How each window builds its part of an LP over the horizon, on its own worker."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array, sum_at
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.subproblem import Built, Recipe
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.pooled import pooled
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import initial_box, intensity_ranges
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.remote import without
from carbonplan.formulation.windows import Window
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.horizon_lp import CleanOnly, Linearised, Lp, Plain, Relaxed
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.restrictions import with_token, without_dirty_sources

_NONE = np.zeros(0, int)
# t/MWh under which a difference of intensities is left out. Simplex stumbles over them.
_FAINT = 1e-8


def recipes_of(lp: Lp, layout: Layout, running: float) -> list[Recipe]:
    """A recipe for each window, given the typical `running` cost.

    What comes over a border has the intensity of the linearisation's centre or, in a relaxation, the cleanest.
    """
    if isinstance(lp, CleanOnly):
        return [partial(_clean, lp.dirtiest, running)] * len(layout)
    if isinstance(lp, Linearised):
        remote = np.zeros(layout.problem.nodes) if lp.remote is None else lp.remote
        by_node = np.array([lp.centre, lp.low, *_at_borders(lp, layout), remote])
        price = lp.penalty if lp.is_soft else np.inf
        dispatches = [None if lp.x is None else lp.x[own.columns] for own in layout.places]
        return [
            partial(_linearised, by_node[:, own.nodes], lp.centre[own.upstream], x, price, running)
            for own, x in zip(layout.places, dispatches, strict=True)
        ]
    if isinstance(lp, Relaxed) and (cleanest := cleanest_of(layout.problem)) is not None:
        return [partial(_pooled if lp.pooled else _mccormick, cleanest[own.upstream]) for own in layout.places]
    return [partial(_plain, lp.carbon_price if isinstance(lp, Plain) else 0.0)] * len(layout)


def cleanest_of(problem: Problem) -> Array | None:
    """The intensities that are best for whatever a node feeds. None if there is no such best case to assume."""
    cleanest = np.zeros(problem.nodes)
    if min(problem.arcs.low.min(initial=0.0), problem.cap.min(initial=0.0)) < 0:
        cleanest = intensity_ranges(problem, problem.cap)[0]
    return None if problem.allowances.rewarding or not np.isfinite(cleanest).all() else cleanest


def _at_borders(lp: Linearised, layout: Layout) -> tuple[Array, Array]:
    """The upper end and the cost of each node's intensity, which keep a window from passing its carbon on for free.

    A tonne of an allowance has one price, which may be far from the `border_price`. So without caps none is charged,
    and what crosses a border may get no dirtier.
    """
    problem, terms = layout.problem, layout.problem.balance
    if lp.x is None or not lp.border_price:
        return lp.high, np.zeros(problem.nodes)
    passed = terms[(terms.node != NOWHERE) & (layout.of_node[terms.node] != layout.of_node[terms.row])]
    energy = passed.values(np.ones(problem.nodes), parts_of(problem.flows.at(lp.x))) * problem.node_weight[passed.row]
    energy = sum_at(passed.node, energy, problem.nodes)
    if np.isinf(problem.cap).all():
        return np.where(energy > 0, lp.centre, lp.high), np.zeros(problem.nodes)
    return lp.high, lp.border_price * energy


def _plain(carbon_price: float, window: Window) -> Built:
    return Built(window.outline.priced(carbon_price), _NONE, _NONE)


def _clean(dirtiest: float, running: float, window: Window) -> Built:
    problem = window.fed(np.zeros(window.from_outside.sum()))
    return Built(with_token(without_dirty_sources(problem, dirtiest), problem, running), _NONE, _NONE)


def _linearised(
    by_node: Array, upstream: Array, x: Array | None, price: float, running: float, window: Window
) -> Built:
    centre, low, high, charges, remote = by_node
    problem = without(replace(window.fed(upstream), cap=high), remote > 0, centre)
    linear = Linearisation(problem, np.zeros(problem.program.columns))
    program = linear.confined(x, centre, low, high, price)
    on_carbon = program.matrix.data[program.matrix.indptr[linear.carbon_rows[0]] :]
    on_carbon[abs(on_carbon) < _FAINT] = 0.0
    program.matrix.eliminate_zeros()
    program.cost[linear.intensity_columns] = charges
    program = replace(program, offset=program.offset - float(charges @ centre))
    program = program if x is None else linear.holding_choices(program, x)
    start = None if x is None else linear.lifted(program, x, centre)
    balances, allowances = np.split(linear.carbon_rows, [problem.nodes])
    return Built(with_token(program, problem, running), balances, allowances, start)


def _pooled(upstream: Array, window: Window) -> Built:
    relaxation = pooled(window.fed(upstream))
    return Built(relaxation.program.relaxed(), *np.split(relaxation.rows, [window.outline.nodes]))


def _mccormick(upstream: Array, window: Window) -> Built:
    problem = window.fed(upstream)
    relaxation = Relaxer(problem).build(initial_box(problem))
    rows = (np.flatnonzero(relaxation.rows_of(name)) for name in ("balance", "limit"))
    return Built(relaxation.program.relaxed(), *rows)
