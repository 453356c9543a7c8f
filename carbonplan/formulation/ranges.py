"""Valid ranges of flows and intensities: the big-Ms and the corners of the McCormick envelopes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sum_at, times
from carbonplan.formulation.flows import Arcs, is_two_way, part_ranges
from carbonplan.formulation.problem import Problem
from carbonplan.graph.mixing import NOWHERE, Kind
from carbonplan.tolerances import CAP_TOLERANCE, IDLE_MW

# t/MWh. An intensity bound that keeps growing past this is given up: a loop of converters can concentrate
# carbon without limit, and only a cap on the way stops it.
_BOUNDLESS = 1e3
_PASSES, _QUICK_PASSES = 500, 8


@dataclass(frozen=True)
class Box:
    """A range for each signed flow and each node's intensity. Any end may be infinite."""

    flow_low: Array
    flow_high: Array
    intensity_low: Array
    intensity_high: Array

    @property
    def low(self) -> Array:
        """The flows' and then the intensities' lower ends."""
        return np.append(self.flow_low, self.intensity_low)

    @property
    def high(self) -> Array:
        return np.append(self.flow_high, self.intensity_high)

    @property
    def ranges(self) -> Array:
        return np.array([self.low, self.high])

    @property
    def two_way(self) -> Array:
        return is_two_way(self.flow_low, self.flow_high)

    def with_ranges(self, low: Array, high: Array) -> Box:
        flows = len(self.flow_low)
        return Box(low[:flows], high[:flows], low[flows:], high[flows:])


def initial_box(problem: Problem, cutoff: float = np.inf) -> Box:
    """Ranges that hold for every plan costing at most `cutoff`."""
    flow_low, flow_high = problem.flows.over(*problem.program.implied_bounds(cutoff))
    flow_low, flow_high = np.maximum(flow_low, problem.flow_low), np.minimum(flow_high, problem.flow_high)
    return narrowed(Box(flow_low, flow_high, *intensity_ranges(problem, problem.cap)), problem)


def intensity_ranges(problem: Problem, cap: Array) -> tuple[Array, Array]:
    """The range of each node's intensity under `cap`, whatever the flows.

    The paper's range of 0 to the largest factor fails once links convert or capture, so the
    ranges grow from the sources along the arcs until nothing changes.
    """
    feeding, converts = problem.arcs.feeding, problem.kinds == Kind.CONVERTER
    each, piped = np.arange(len(feeding.head)), feeding.tail != NOWHERE
    into = sp.csr_array((np.ones(len(each), bool), (feeding.head, each)), (problem.nodes, len(each)))
    onward = sp.csr_array((piped[piped], (feeding.tail[piped], feeding.head[piped])), (problem.nodes,) * 2)
    # Starting from 0 and the caps leaves room for idle nodes and unfed loops, whose intensity is arbitrary.
    low = np.minimum(cap, 0.0)
    high, changes, nodes = low.copy(), np.zeros(problem.nodes, int), np.arange(problem.nodes)
    while len(nodes):
        own = into[nodes].tocoo()
        least, most = _reach(replace(feeding[own.col], head=own.row), converts[nodes], low, high)
        runaway = (changes[nodes] >= _PASSES) & converts[nodes]
        least[(least < -_BOUNDLESS) | (runaway & (least < low[nodes]))] = -np.inf
        most[(most > _BOUNDLESS) | (runaway & (most > high[nodes]))] = np.inf
        least, most = np.minimum(low[nodes], least), np.clip(most, high[nodes], cap[nodes])
        changed = nodes[(least != low[nodes]) | (most != high[nodes])]
        low[nodes], high[nodes] = least, most
        changes[changed] += 1
        nodes = np.unique(onward[changed].indices)
    return low, high


def out_of_reach(problem: Problem) -> bool:
    """Whether some node must serve a load, and all that can flow in is dirtier than its cap."""
    low, high = intensity_ranges(problem, np.full(problem.nodes, np.inf))
    box = narrowed(Box(problem.flow_low, problem.flow_high, low, high), problem, _QUICK_PASSES)
    leaving = problem.arcs[problem.arcs.tail != NOWHERE]
    least = part_ranges(box.flow_low, box.flow_high)[0][leaving.sent] * leaving.sent_scale
    used = sum_at(leaving.tail, least * (leaving.head == NOWHERE), problem.nodes) > IDLE_MW
    return bool((used & (box.intensity_low > problem.cap + CAP_TOLERANCE)).any())


def narrowed(box: Box, problem: Problem, passes: int = _PASSES) -> Box:
    """Shrink each intensity's range to what can flow in within `box`.

    Only arcs within a step are followed, so that each step's ranges rest on that step's alone.
    """
    feeding = problem.arcs.feeding
    across = (feeding.tail != NOWHERE) & (problem.node_step[feeding.tail] != problem.node_step[feeding.head])
    mixes = (sum_at(feeding.head, across | ~feeding.energy, problem.nodes) == 0) & (problem.kinds != Kind.CONVERTER)
    # A row on the bare intensity of a bus that may be idle can use any value that the bus could have had.
    bare = problem.allowances.terms[(problem.allowances.terms.flow == 0) & (problem.allowances.terms.node != NOWHERE)]
    mixes[np.setdiff1d(bare.node, problem.arcs.tail[problem.arcs.sent == 0])] = False
    least, most = (end[feeding.received] * feeding.received_scale for end in part_ranges(box.flow_low, box.flow_high))
    live = (most > 0) & mixes[feeding.head]
    feeding, least, most = feeding[live], least[live], most[live]
    low, high = box.intensity_low, box.intensity_high
    for _ in range(passes):
        piped = feeding.tail != NOWHERE
        cleanest = np.where(piped, low[feeding.tail], feeding.factor)
        dirtiest = np.where(piped, high[feeding.tail], feeding.factor)
        new_low = np.clip(_least_mean(feeding.head, cleanest, least, most, problem.nodes), low, high)
        new_high = np.clip(-_least_mean(feeding.head, -dirtiest, least, most, problem.nodes), new_low, high)
        settled = np.allclose(new_low, low, rtol=0, atol=1e-5) and np.allclose(new_high, high, rtol=0, atol=1e-5)
        low, high = new_low, new_high
        if settled:
            break
    return replace(box, intensity_low=low, intensity_high=high)


def _reach(feeding: Arcs, converts: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The range of each node given those upstream: the hull of what it mixes, or the sum of what it converts."""
    piped = feeding.tail != NOWHERE
    corners = [
        np.where(piped, times(end[feeding.tail], gain), gain)
        for end in (low, high)
        for gain in (feeding.low, feeding.high)
    ]
    least, most = np.min(corners, axis=0), np.max(corners, axis=0)
    hull_low, hull_high = np.full(len(converts), np.inf), np.full(len(converts), -np.inf)
    np.minimum.at(hull_low, feeding.head, least)
    np.maximum.at(hull_high, feeding.head, most)
    # Any input may be idle while another runs, so none is counted on to offset the others.
    sum_low, sum_high = (
        sum_at(feeding.head, least.clip(max=0), len(converts)),
        sum_at(feeding.head, most.clip(min=0), len(converts)),
    )
    return np.where(converts, sum_low, hull_low), np.where(converts, sum_high, hull_high)


def _least_mean(node: Array, value: Array, least: Array, most: Array, nodes: int) -> Array:
    """For each node, a lower bound on the mean of `value` under any weights between `least` and `most`.

    Minus infinity at a node with no entry. Bisection on the mean m: it is a bound if even the weights that
    favour values below m leave the weighted sum of (value - m) non-negative.
    """
    floor, ceiling = np.full(nodes, np.inf), np.full(nodes, -np.inf)
    np.minimum.at(floor, node, value)
    np.maximum.at(ceiling, node, value)
    bounded = np.isfinite(floor) & np.isfinite(ceiling)
    safe, unsafe = np.where(bounded, floor, 0.0), np.where(bounded, ceiling, 0.0)
    value = np.where(bounded[node], value, 0.0)
    for _ in range(20):
        middle = (safe + unsafe) / 2
        above = value - middle[node]
        holds = sum_at(node, times(above, np.where(above < 0, most, least)), nodes) >= 0
        safe, unsafe = np.where(holds, middle, safe), np.where(holds, unsafe, middle)
    return np.where(bounded, safe, np.where(np.isfinite(floor), floor, -np.inf))
