"""The grid as a picture: where the buses are, and which way each branch flows."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from matplotlib.colors import to_hex
from scipy.sparse.csgraph import connected_components, shortest_path

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array
from carbonplan.graph.shedding import sheds_load
from carbonplan.graph.tables import Tables
from carbonplan.report.colours import looks_of
from carbonplan.tolerances import IDLE_MW

# Buses up to which the slow, even layout is used.
_SMALL = 200
_PIVOTS = 40
_SMALLEST_PLANT_MW = 0.01


@dataclass(frozen=True)
class Picture:
    """`power` is over (step, branch), positive from `start` to `end`; `intensity` and `standing` over (step, bus)."""

    position: Array
    start: Array
    end: Array
    power: Array
    intensity: Array
    standing: Array  # 0 without a limit on the bus or its loads; else 1 under it, 2 at it, 3 over it
    plants: pd.DataFrame  # by `bus`: the `carrier` that gives most, its `colour`, and all `carriers`
    span: tuple[float, float]  # of the colour scale


def picture_of(flow: CarbonFlow) -> Picture:
    graph, tables = flow.accounts.traced.graph, flow.accounts.tables
    starts, ends, powers = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros((tables.steps, 0), np.float32)]
    for edges in graph.edges:
        if edges.node0[0, 0] < graph.bus_nodes:  # a link with an inner node is drawn to its home bus
            end = edges.node1[0] if edges.node1[0, 0] < graph.bus_nodes else edges.assets.bus
            apart = edges.node0[0] != end
            starts.append(edges.node0[0][apart])
            ends.append(end[apart])
            powers.append(edges.p0[:, apart].astype(np.float32))
    start, end = np.concatenate(starts), np.concatenate(ends)
    intensity = flow.accounts.intensity
    position, power = positions_of(tables, start, end), np.hstack(powers)
    return Picture(position, start, end, power, intensity, _standing(flow), _plants(flow), span_of(intensity))


def span_of(values: Array) -> tuple[float, float]:
    """The ends of a colour scale: the range of the values."""
    known = values[~np.isnan(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    return low, max(high, low + 1e-3)


def _standing(flow: CarbonFlow) -> Array:
    tables = flow.accounts.tables
    standing = np.zeros((tables.steps, len(tables.buses)), np.uint8)
    for each in (each for each in flow.accounts.compliance.standings if each.limit.component in ("Bus", "Load")):
        of_span = np.uint8(1) + each.binds + (each.excess > each.tolerance)
        of_step = np.take_along_axis(of_span, each.limit.first, axis=0) * each.limit.applies
        bus = tables.bus_of("Load") if each.limit.component == "Load" else np.arange(len(tables.buses))
        np.maximum.at(standing.T, bus, of_step.T)
    return standing


def _plants(flow: CarbonFlow) -> pd.DataFrame:
    """The generators that run, or could."""
    tables = flow.accounts.tables
    output = tables.series("Generator", "p")
    plants = pd.DataFrame({"bus": tables.bus_of("Generator"), "carrier": tables.static("Generator", "carrier")})
    plants["energy"] = 0.0 if output is None else tables.energy_weight @ np.nan_to_num(output)
    stands = (plants["energy"] > IDLE_MW) | (tables.values("Generator", "p_nom_opt", 0.0)[0] > _SMALLEST_PLANT_MW)
    plants = plants[stands & ~sheds_load(tables)].replace({"carrier": {"": "Generator"}})
    plants = plants.groupby(["bus", "carrier"], as_index=False)["energy"].sum().sort_values("energy", ascending=False)
    carriers = plants["carrier"].unique()
    colours, labels = (dict(zip(carriers, each, strict=True)) for each in looks_of(tables, carriers))
    plants = plants.assign(colour=plants["carrier"].map(colours).map(to_hex), carrier=plants["carrier"].map(labels))
    main = {"carrier": ("carrier", "first"), "colour": ("colour", "first"), "carriers": ("carrier", ", ".join)}
    return plants.groupby("bus", as_index=False, sort=False).agg(**main)


def positions_of(tables: Tables, start: Array, end: Array) -> Array:
    """The buses' own coordinates or, without any, a layout of the branches from `start` to `end`."""
    position = np.column_stack([tables.values("Bus", axis, 0.0)[0] for axis in "xy"])
    if not np.ptp(position, axis=0).any():
        return _layout(start, end, len(position))
    if abs(position[:, 1]).max() < 85:  # degrees of longitude shrink away from the equator
        position = position * [np.cos(np.radians(np.median(position[:, 1]))), 1.0]
    # Buses at one place, such as a town's hydrogen beside its electricity, spiral out from the first.
    turn = pd.DataFrame(position).groupby([0, 1]).cumcount().to_numpy()
    aside = np.sqrt(turn) * np.exp(-2.4j * turn) * np.ptp(position, axis=0).max() * 0.25 / max(len(position), 36) ** 0.5
    return position + np.column_stack([aside.real, aside.imag])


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
