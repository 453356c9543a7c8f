"""Restrictions: LPs whose every solution is a plan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.formulation.flows import part_ranges, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.graph.mixing import NOWHERE, Kind
from carbonplan.search.horizon_lp import CleanOnly, Linearised, Lp
from carbonplan.search.points import Point

# Cost of charging, as a share of a typical running cost. Without it free power is burnt by discharging at once.
_TOKEN = 5e-3
# What a flow without a limit is taken to be.
_ANY_MW = 1e12
# Share of an allowance that is left unused, or the rounding of a sum of millions of tonnes would break its row.
_ROUNDING = 1e-10
# A step stores clean power if its intensities are under this share of the caps, and it stores this share of the most
# that any step does.
_CLEAN, _STORING = 0.2, 1e-2
# Share of all that is stored which must be stored in such steps, for the others to do without.
_MOSTLY = 0.99


def with_token(program: Program, problem: Problem, running: float) -> Program:
    """`program` with a small cost on charging, given the typical `running` cost."""
    pairs, cost = problem.complements.storage_columns, program.cost.copy()
    cost[pairs[:, 0]] += _TOKEN * running * (program.upper[pairs] > 0).all(axis=1)
    return replace(program, cost=cost)


def working_caps(problem: Problem) -> Array:
    """The caps, with each hard allowance as the one intensity at which it would be used up."""
    allowances, cap, rows = problem.allowances, problem.cap.copy(), len(problem.allowances.limit)
    terms = allowances.terms[allowances.hard[allowances.terms.row]]
    energy = terms.coefficient * part_ranges(problem.flow_low, problem.flow_high)[1][terms.part].clip(max=_ANY_MW)
    earned = -sum_at(terms.row, energy * (terms.node == NOWHERE), rows) * (allowances.idle > 0)
    counted = (terms.node != NOWHERE) & (terms.coefficient > 0)
    level = ratio(allowances.limit * (1 - _ROUNDING) + earned, sum_at(terms.row, energy * counted, rows), np.inf)
    np.minimum.at(cap, terms.node[counted], level[terms.row[counted]].clip(min=0))
    return cap


def restrictions(problem: Problem) -> Iterator[Lp]:
    """The restrictions that need no dispatch to start from, the likeliest to be cheap first."""
    cap = working_caps(problem)
    # With one intensity for a whole grid, it does not matter where the power goes.
    lowest = lowest_in_each_grid(problem, _at_inputs(problem, cap))
    yield _pinned("each grid at its lowest cap", problem, lowest)
    yield CleanOnly("clean sources only", cap.min(initial=np.inf))
    if (lowest != cap).any():  # each capped bus looks after itself, and fears the worst of the others
        yield _pinned("each bus at its own cap", problem, cap)
    terms = problem.allowances.terms
    if (cap < problem.cap)[terms.node[(terms.node != NOWHERE) & (terms.flow > 0)]].any():
        yield _pinned("taking less of what may be dirty", problem, problem.cap)


def with_clean_storage(problem: Problem, point: Point) -> Linearised | None:
    """The restriction in which a grid is clean in the steps that store at `point`, and else at its cap.

    All that leaves a capped grid counts as stored. None where the restriction would be dear: if the caps in a grid
    differ, or much that is stored at `point` is not clean.
    """
    lowest, steps = lowest_in_each_grid(problem, working_caps(problem)), problem.node_step.max() + 1
    capped, arcs = np.isfinite(lowest), problem.arcs[problem.arcs.head != NOWHERE]
    leaving = arcs[np.append(capped, False)[arcs.tail] & (problem.grids[arcs.tail] != problem.grids[arcs.head])]
    stored = sum_at(problem.node_step[leaving.tail], parts_of(problem.flows.at(point.x))[leaving.sent], steps)
    is_clean = sum_at(problem.node_step, point.intensity > _CLEAN * lowest, steps) == 0
    storing = is_clean & (stored > _STORING * stored.max())
    if stored[storing].sum() <= _MOSTLY * stored.sum() or (lowest < problem.cap)[problem.under_limits].any():
        return None
    clean = _pinned("storing clean power only", problem, np.where(capped, lowest.clip(max=0.0), np.inf))
    pins = np.where(capped & ~storing[problem.node_step], lowest, clean.centre)
    return replace(clean, centre=pins, low=pins, high=pins)


def _at_inputs(problem: Problem, cap: Array) -> Array:
    """`cap`, with each capped converter's passed on to the buses that it takes from."""
    arcs, cap = problem.arcs.feeding, cap.copy()
    arcs = arcs[(problem.kinds[arcs.head] == Kind.CONVERTER) & (arcs.tail != NOWHERE) & np.isfinite(cap[arcs.head])]
    np.minimum.at(cap, arcs.tail, ratio(cap[arcs.head], arcs.high, np.inf))
    return cap


def _pinned(title: str, problem: Problem, cap: Array) -> Linearised:
    """The restriction in which each node is pinned at the highest intensity that it can have under `cap`."""
    intensity = intensity_ranges(problem, cap)[1]
    intensity[np.isinf(intensity)] = intensity[np.isfinite(intensity)].max(initial=0.0)
    return Linearised(title, intensity, intensity, intensity)


def lowest_in_each_grid(problem: Problem, cap: Array) -> Array:
    """For each node, the lowest `cap` among the nodes that wires join it to."""
    grid, lowest = problem.grids, np.full(problem.nodes, np.inf)
    np.minimum.at(lowest, grid, cap)
    return lowest[grid]


def without_dirty_sources(problem: Problem, most: float) -> Program:
    """The program in which no source runs whose factor is above `most`."""
    sources = problem.arcs.feeding
    flow, backward = np.divmod(np.unique(sources.received[(sources.tail == NOWHERE) & (sources.high > most)]), 2)
    flow, backward = flow[flow > 0], backward[flow > 0] == 1
    still = -problem.flows.constant[flow]
    limits = np.where(backward, still, -np.inf), np.where(backward, np.inf, still)
    return problem.program.with_rows(problem.flows.matrix[flow], *limits)
