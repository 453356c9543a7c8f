"""The LPs that a horizon is solved as. Each is built window by window, where the window lives."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from carbonplan.arrays import Array
from carbonplan.decomposition.benders import Lp
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.pieces import Built
from carbonplan.formulation.pooled import pooled
from carbonplan.formulation.ranges import initial_box, intensity_ranges
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.windows import Window
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.pinned import with_token, without_dirty_sources
from carbonplan.search.starts import running_cost

_NONE = np.zeros(0, int)
# t/MWh under which a difference of intensities is left out. Simplex stumbles over them.
_FAINT = 1e-8


def plain(layout: Layout, carbon_price: float = 0.0) -> Lp:
    """Plain OPF."""
    return Lp("under a carbon price" if carbon_price else "plain OPF", [partial(_plain, carbon_price)] * len(layout))


def clean(layout: Layout, most: float) -> Lp:
    """The restriction in which no source is dirtier than `most`."""
    return Lp("clean sources only", [partial(_clean, most, running_cost(layout.whole))] * len(layout))


def pinned(layout: Layout, intensity: Array, title: str, x: Array | None = None) -> Lp:
    """The restriction in which no node is above its `intensity`. Given a plan `x`, flows keep its directions."""
    running = running_cost(layout.whole)
    recipes = [
        partial(
            _confined,
            [intensity[own.nodes]] * 3,
            intensity[own.upstream],
            None if x is None else x[own.columns],
            running,
        )
        for own in layout.places
    ]
    return Lp(title, recipes, x)


def linearised(layout: Layout, x: Array, centre: Array, low: Array, high: Array) -> Lp:
    """The LP about `x` in which intensities may move from `centre` to `low` or `high`. It is no restriction."""
    running, ranges = running_cost(layout.whole), np.array([centre, low, high])
    recipes = [
        partial(_confined, ranges[:, own.nodes], centre[own.upstream], x[own.columns], running) for own in layout.places
    ]
    return Lp("intensities free", recipes, x)


def relaxed(layout: Layout, coarse: bool) -> Lp:
    """The pooled relaxation or else McCormick's, in which what crosses a border comes in at its cleanest."""
    whole = layout.whole
    cleanest = np.zeros(whole.nodes)
    if min(whole.arcs.low.min(initial=0.0), whole.cap.min(initial=0.0)) < 0:
        cleanest = intensity_ranges(whole, whole.cap)[0]
    if whole.allowances.rewarding or not np.isfinite(cleanest).all():  # then there is no best case to assume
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


def _confined(ranges: Any, upstream: Array, x: Array | None, running: float, window: Window) -> Built:
    centre, low, high = ranges
    problem = replace(window.fed(upstream), cap=high)
    linear = Linearisation(problem, np.zeros(problem.program.columns))
    program = linear.confined(x, centre, low, high)
    on_carbon = program.matrix.data[program.matrix.indptr[linear.carbon_rows[0]] :]
    on_carbon[abs(on_carbon) < _FAINT] = 0.0
    program.matrix.eliminate_zeros()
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
