"""The parts of a grid that are near a limit, and those that it hardly feels.

A buyer takes a hundredth of its country's power, yet the whole grid's mix counts in its limit. LPs are several times
quicker if they take that mix as given.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from carbonplan.arrays import Array, components, sparse, sum_at
from carbonplan.formulation.flows import is_two_way, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.graph.mixing import NOWHERE, Kind
from carbonplan.tolerances import IDLE_MW

# Share of a node's power under which what reaches the limits is little.
_LITTLE = 0.05
# The multiple of the power under limits from which a bus's demand makes it a part of the wider grid.
_LARGER = 4.0


def near_nodes(problem: Problem, throughput: Array) -> Array:
    """The nodes under limits, and all that is joined to them other than through the wider grid.

    That has the buses in a mesh, and those whose own demand is far more than the `throughput` under limits.
    """
    limited, arcs, meshed = problem.under_limits, problem.arcs, in_a_mesh(problem)
    sinks, demand = problem.fixed_demand()
    large = sum_at(sinks.tail, demand, problem.nodes) > _LARGER * throughput[limited].sum() / len(problem.steps)
    inside = np.append(limited | ~(meshed | large), False)
    joins = inside[arcs.tail] & inside[arcs.head]
    part = components(arcs.tail[joins], arcs.head[joins], problem.nodes)
    return np.isin(part, part[limited])


def in_a_mesh(problem: Problem) -> Array:
    """Which nodes have several branches that may carry power either way."""
    arcs, wired = problem.arcs, np.append(np.isin(problem.kinds, (Kind.BUS, Kind.JUNCTION)), False)
    branch = wired[arcs.tail] & wired[arcs.head] & is_two_way(problem.flow_low, problem.flow_high)[arcs.sent // 2]
    return np.bincount(arcs.head[branch], minlength=problem.nodes) > 1


def remote_nodes(problem: Problem, x: Array, near: Array | None = None) -> Array:
    """The nodes of whose power little gets to a limit at `x`. An idle node sends a trace each way.

    Given the `near` nodes, that is little beside what gets there from any other node, and for a near one nothing.
    """
    nodes, limited = problem.nodes, problem.under_limits
    arcs = problem.arcs[np.append(~limited, False)[problem.arcs.tail]]
    power = abs(arcs.sent_scale) * (parts_of(problem.flows.at(x))[arcs.sent] + IDLE_MW)
    share, piped = power / (sum_at(arcs.tail, power, nodes) * (1 + 1e-9) + 1e-18)[arcs.tail], arcs.head != NOWHERE
    onward = sparse((nodes, nodes), (arcs.tail[piped], arcs.head[piped], share[piped]))
    reaches = spsolve(sp.csc_array(sp.eye_array(nodes) - onward), 1.0 * limited)
    return reaches <= _LITTLE * (1.0 if near is None else ~near * reaches[~near].max(initial=0.0))


def without(problem: Problem, nodes: Array, intensity: Array) -> Problem:
    """`problem` with no arcs at those `nodes`. What they sent to the others comes from sources of their `intensity`."""
    gone = np.append(nodes, True)
    arcs = problem.arcs[~(gone[problem.arcs.tail] & gone[problem.arcs.head])]
    cut = gone[arcs.tail] & (arcs.tail != NOWHERE)
    arcs = arcs.fed(cut, intensity[arcs.tail[cut]])
    tail, head = (np.where(gone[end], NOWHERE, end) for end in (arcs.tail, arcs.head))
    return replace(problem, arcs=replace(arcs, tail=tail, head=head))
