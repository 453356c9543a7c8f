"""The grid as a picture: where the buses are, and which way each branch flows."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array
from carbonplan.graph.tables import Tables

# Buses up to which the slow, even layout is used.
_SMALL = 200
_PIVOTS = 40


@dataclass(frozen=True)
class Picture:
    """`power` is over (step, branch), positive from `start` to `end`; `intensity` and `cap` over (step, bus)."""

    position: Array
    start: Array
    end: Array
    power: Array
    intensity: Array
    cap: Array
    span: tuple[float, float]  # of the colour scale


def picture_of(flow: CarbonFlow) -> Picture:
    graph, tables = flow._traced.graph, flow._tables
    starts, ends, powers = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros((tables.steps, 0), np.float32)]
    for edges in graph.edges:
        if edges.node0[0, 0] < graph.bus_nodes:  # a link with an inner node is drawn to its home bus
            end = edges.node1[0] if edges.node1[0, 0] < graph.bus_nodes else edges.assets.bus
            apart = edges.node0[0] != end
            starts.append(edges.node0[0][apart])
            ends.append(end[apart])
            powers.append(edges.p0[:, apart].astype(np.float32))
    start, end = np.concatenate(starts), np.concatenate(ends)
    intensity = graph.by_bus(flow._traced.visible())
    return Picture(
        positions_of(tables, start, end), start, end, np.hstack(powers), intensity, flow._bus_caps, span_of(flow)
    )


def span_of(flow: CarbonFlow) -> tuple[float, float]:
    """The ends of the colour scale, which every picture of one flow shares."""
    intensity = flow.intensity.to_numpy()
    known = np.append(intensity[~np.isnan(intensity)], 0.0)
    return float(known.min()), float(max(known.max(), known.min() + 1e-3))


def positions_of(tables: Tables, start: Array, end: Array) -> Array:
    """The buses' own coordinates or, without any, a layout of the branches from `start` to `end`."""
    position = np.column_stack([tables.values("Bus", axis, 0.0)[0] for axis in "xy"])
    if not np.ptp(position, axis=0).any():
        return _layout(start, end, len(position))
    if abs(position[:, 1]).max() < 85:  # degrees of longitude shrink away from the equator
        return position * [np.cos(np.radians(np.median(position[:, 1]))), 1.0]
    return position


def _layout(start: Array, end: Array, buses: int) -> Array:
    """Place buses so that distances on the page follow distances in the grid."""
    if buses < 3:
        return np.column_stack([np.arange(buses, dtype=float), np.zeros(buses)])
    joined = sp.coo_array((np.ones(len(start)), (start, end)), (buses, buses))
    islands = np.unique(connected_components(joined, directed=False)[1], return_index=True)[1]
    ends = np.append(start, islands[:-1]), np.append(end, islands[1:])  # islands hang side by side
    joined = sp.csr_array((np.ones(len(ends[0])), ends), (buses, buses))
    # Pivot MDS (Brandes and Pich), from distances to a few buses.
    pivots = np.linspace(0, buses - 1, min(buses, _PIVOTS)).astype(int)
    squared = shortest_path(joined, directed=False, unweighted=True, indices=pivots).T ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    position = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    position = position / abs(position).max() + np.random.default_rng(0).normal(0, 0.006, position.shape)
    if buses > _SMALL:
        return position
    placed = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(joined), pos=dict(enumerate(position)), weight=None)
    return np.array([placed[bus] for bus in range(buses)])
