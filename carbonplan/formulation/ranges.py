"""Valid ranges of flows and intensities: the big-Ms and the corners of the McCormick envelopes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array, sum_at, times
from carbonplan.formulation.flows import Arcs, part_ranges
from carbonplan.formulation.problem import Problem
from carbonplan.graph.mixing import NOWHERE, Kind

# t/MWh. An intensity bound that keeps growing past this is given up: a loop of converters can concentrate
# carbon without limit, and only a cap on the way stops it.
_BOUNDLESS = 1e3
_PASSES = 500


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

    def with_ends(self, low: Array, high: Array) -> Box:
        flows = len(self.flow_low)
        return Box(low[:flows], high[:flows], low[flows:], high[flows:])


def initial_box(problem: Problem, arcs: Arcs, kinds: Array, cutoff: float = np.inf) -> Box:
    """Ranges that hold for every plan costing at most `cutoff`.

    The paper's range of 0 to the largest factor fails once links convert or capture, so the
    intensities' ranges grow from the sources along the arcs until nothing changes.
    """
    flow_low, flow_high = problem.flows.over(*problem.program.implied_bounds(cutoff))
    flow_low, flow_high = np.maximum(flow_low, problem.flow_low), np.minimum(flow_high, problem.flow_high)
    feeding = arcs[(arcs.head != NOWHERE) & (arcs.received_scale > 0)]
    converts = kinds == Kind.CONVERTER
    # Starting from 0 and the caps leaves room for idle nodes and unfed loops, whose intensity is arbitrary.
    low = np.minimum(problem.cap, 0.0)
    high = low.copy()
    for passes in range(_PASSES + problem.nodes):
        reached_low, reached_high = _reach(feeding, converts, low, high)
        new_low, new_high = np.minimum(low, reached_low), np.minimum(np.maximum(high, reached_high), problem.cap)
        if np.array_equal(new_low, low) and np.array_equal(new_high, high):
            break
        runaway = passes >= _PASSES and converts.any()
        low = np.where((new_low < -_BOUNDLESS) | (runaway & (new_low < low)), -np.inf, new_low)
        high = np.minimum(
            np.where((new_high > _BOUNDLESS) | (runaway & (new_high > high)), np.inf, new_high), problem.cap
        )
    else:
        low, high = np.full(problem.nodes, -np.inf), problem.cap
    return narrowed(Box(flow_low, flow_high, low, high), problem, arcs, kinds)


def narrowed(box: Box, problem: Problem, arcs: Arcs, kinds: Array) -> Box:
    """Shrink each intensity's range to what can flow in within `box`.

    Only arcs within a step are followed, so that each step's ranges rest on that step's alone.
    """
    feeding = arcs[(arcs.head != NOWHERE) & (arcs.received_scale > 0)]
    across = (feeding.tail != NOWHERE) & (problem.node_step[feeding.tail] != problem.node_step[feeding.head])
    mixes = (sum_at(feeding.head, across | ~feeding.energy, problem.nodes) == 0) & (kinds != Kind.CONVERTER)
    least, most = (end[feeding.received] * feeding.received_scale for end in part_ranges(box.flow_low, box.flow_high))
    live = (most > 0) & mixes[feeding.head]
    feeding, least, most = feeding[live], least[live], most[live]
    low, high = box.intensity_low, box.intensity_high
    for _ in range(_PASSES):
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
    hull_low, hull_high = np.full(len(low), np.inf), np.full(len(low), -np.inf)
    np.minimum.at(hull_low, feeding.head, least)
    np.maximum.at(hull_high, feeding.head, most)
    # Any input may be idle while another runs, so none is counted on to offset the others.
    sum_low, sum_high = (
        sum_at(feeding.head, least.clip(max=0), len(low)),
        sum_at(feeding.head, most.clip(min=0), len(low)),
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
