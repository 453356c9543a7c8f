"""The parts of a grid that a limit hardly feels.

A buyer takes a hundredth of its country's power, yet the whole grid's mix counts in its limit. LPs are several times
quicker if they take that mix as given.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from carbonplan.arrays import Array, sparse, sum_at
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.graph.mixing import NOWHERE
from carbonplan.tolerances import IDLE_MW

# Share of a node's power under which what reaches the limits is little.
_FELT = 0.05


def remote_nodes(problem: Problem, x: Array) -> Array:
    """The nodes of whose power little gets to a limit, at the dispatch `x`. An idle node sends a trace each way."""
    nodes, limited = problem.nodes, problem.under_limits
    arcs = problem.arcs[np.append(~limited, False)[problem.arcs.tail]]
    power = abs(arcs.sent_scale) * (parts_of(problem.flows.at(x))[arcs.sent] + IDLE_MW)
    share, piped = power / (sum_at(arcs.tail, power, nodes) * (1 + 1e-9) + 1e-18)[arcs.tail], arcs.head != NOWHERE
    onward = sparse((nodes, nodes), (arcs.tail[piped], arcs.head[piped], share[piped]))
    return spsolve(sp.csc_array(sp.eye_array(nodes) - onward), 1.0 * limited) < _FELT


def without(problem: Problem, nodes: Array, intensity: Array) -> Problem:
    """`problem` with no arcs at those `nodes`. What they sent to the others comes from sources of their `intensity`."""
    gone = np.append(nodes, True)
    arcs = problem.arcs[~(gone[problem.arcs.tail] & gone[problem.arcs.head])]
    cut = gone[arcs.tail] & (arcs.tail != NOWHERE)
    arcs = arcs.fed(cut, intensity[arcs.tail[cut]])
    tail, head = (np.where(gone[end], NOWHERE, end) for end in (arcs.tail, arcs.head))
    return replace(problem, arcs=replace(arcs, tail=tail, head=head))
