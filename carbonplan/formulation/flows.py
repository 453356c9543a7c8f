"""The mixing graph as one-way arcs whose sizes are functions of the program's columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import INDEX, Array, compact, sum_at, times
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.program import interval
from carbonplan.graph.mixing import NOWHERE, Assets, MixingGraph
from carbonplan.rounding import without_huge


@dataclass(frozen=True)
class Flows:
    """Distinct signed flows, ``matrix @ x + constant``.

    Flow k has two *parts*, which are never negative: part 2k is the flow where positive, part 2k + 1
    minus the flow where negative. Flow 0 is the constant 1.
    """

    matrix: sp.csr_array
    constant: Array

    @property
    def size(self) -> int:
        return len(self.constant)

    def at(self, x: Array) -> Array:
        return self.matrix @ x + self.constant

    def over(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The range of each flow over a box of columns."""
        low, high = interval(self.matrix, lower, upper)
        return without_huge(low + self.constant, high + self.constant)


def parts_of(flow: Array) -> Array:
    """The parts of signed flows."""
    return np.column_stack([flow, -flow]).clip(min=0).ravel()


def is_two_way(low: Array, high: Array) -> Array:
    """Which flows may run in either direction."""
    return (low < 0) & (high > 0)


def part_of(flow: Array, backward: Array | bool) -> Array:
    """The position of a flow's forward or backward part."""
    return 2 * flow + backward


def part_ranges(low: Array, high: Array) -> tuple[Array, Array]:
    """The range of each part, from those of the flows."""
    return np.column_stack([low, -high]).clip(min=0).ravel(), np.column_stack([high, -low]).clip(min=0).ravel()


@dataclass(frozen=True)
class Columnar:
    """A table whose fields are arrays of one length."""

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, tables: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(table, field.name) for table in tables]) for field in fields(cls)))

    @classmethod
    def of(cls, *columns: Any) -> Self:
        """A table from arrays and scalars that broadcast together."""
        return cls(*(np.ravel(column) for column in np.broadcast_arrays(*columns)))


@dataclass(frozen=True)
class Terms(Columnar):
    """Sums of ``coefficient * intensity[node] * part``, one for each row. At node NOWHERE the intensity is 1."""

    row: Array
    node: Array
    part: Array
    coefficient: Array

    @classmethod
    def none(cls) -> Terms:
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0))

    @property
    def flow(self) -> Array:
        return self.part // 2

    def collected(self) -> Terms:
        """With like terms added up, and without those that cancel."""
        keys, first, same = np.unique([self.row, self.node, self.part], axis=1, return_index=True, return_inverse=True)
        terms = replace(self[first], coefficient=sum_at(same, self.coefficient, keys.shape[1]))
        return terms[abs(terms.coefficient) > 1e-14 * abs(self.coefficient[first])]

    def values(self, intensity: Array, parts: Array) -> Array:
        """Each term's value."""
        return self.coefficient * np.append(intensity, 1.0)[self.node] * parts[self.part]


@dataclass(frozen=True)
class Arcs(Columnar):
    """One-way flows. A source has no tail and a sink no head.

    ``sent_scale * part[sent]`` leaves the tail and ``received_scale * part[received]`` reaches the head.
    """

    tail: Array
    head: Array
    sent: Array
    sent_scale: Array
    received: Array
    received_scale: Array
    factor: Array  # of a source, t/MWh
    energy: Array  # False for a release, whose size is in tonnes
    low: Array  # the range of a release's tonnes, or of a converter's input, per MWh of output
    high: Array
    emits: Array  # counts as generation
    load: Array  # position of the load that a sink serves; -1 for any other arc
    step: Array

    def load_terms(self, loads: int) -> Terms:
        """The carbon that each of so many `loads` takes, with a row for each (step, load)."""
        sinks = self[self.load >= 0]
        return Terms(sinks.step * loads + sinks.load, sinks.tail, sinks.sent, sinks.sent_scale)

    def generated(self, weight: Array, flows: int) -> Array:
        """The tonnes for a unit of each part of so many `flows`, with each step at its `weight`."""
        return sum_at(self.received, self.emits * self.factor * self.received_scale * weight[self.step], 2 * flows)

    def moved(self, first: int) -> Arcs:
        """The arcs among nodes that are numbered from `first`."""
        tail, head = (np.where(end == NOWHERE, end, end + first) for end in (self.tail, self.head))
        return replace(self, tail=tail, head=head)

    def fed(self, which: Array, intensity: Array) -> Arcs:
        """The arcs, of which some are to come from sources of that `intensity` and not from nodes."""
        factor = np.ones(len(which))
        factor[which] = intensity
        low, high = np.sort([times(self.low, factor), times(self.high, factor)], axis=0)
        return replace(self, low=low, high=high, factor=np.where(which, factor, self.factor))

    @property
    def feeding(self) -> Arcs:
        """The arcs that can bring something to a node."""
        return self[(self.head != NOWHERE) & (self.received_scale > 0)]


def carbon_balance(arcs: Arcs, by_outflow: Array) -> Terms:
    """Carbon in, less intensity times throughput, at each node (Chen et al., eq. mcieq).

    Throughput is what flows in or, at the nodes marked `by_outflow`, what flows out.
    """
    into, out_of = arcs[arcs.head != NOWHERE], arcs[arcs.tail != NOWHERE]
    carbon_per_part = into.received_scale * np.where(into.tail == NOWHERE, into.factor, 1.0)
    inflow, outflow = into[into.energy & ~by_outflow[into.head]], out_of[by_outflow[out_of.tail]]
    terms = Terms.join(
        [
            Terms(into.head, into.tail, into.received, carbon_per_part),
            Terms(inflow.head, inflow.head, inflow.received, -inflow.received_scale),
            Terms(outflow.tail, outflow.tail, outflow.sent, -outflow.sent_scale),
        ]
    )
    return terms[terms.coefficient != 0]


class Wiring:
    """The flows of mixing `graphs` that were built from `Decisions`, and of `more` powers. The first is carbon's."""

    def __init__(
        self, graphs: list[MixingGraph], more: list[Affine], as_matrix: Callable[[Affine], sp.csr_array]
    ) -> None:
        self.graph = graphs[0]
        own = [(self.graph.nodes[0].assets[np.array([0])], "", Affine.of_constant(np.ones((1, 1))))]
        own += _powers(self.graph)
        self._owners = [(assets, role) for assets, role, _ in own]
        others = {id(power): power for graph in graphs[1:] for _, _, power in _powers(graph)}
        others = {key: power for key, power in others.items() if all(power is not each for _, _, each in own)}
        self._powers = [*(power for _, _, power in own), *others.values(), *more]
        self._starts = np.cumsum([0] + [power.constant.size for power in self._powers])
        matrix = sp.vstack([as_matrix(power) for power in self._powers], format="csr")
        constant = np.concatenate([power.constant.ravel() for power in self._powers])
        self.flows, self._flow, self._scale = distinct(matrix, constant)

    def ways(self, power: Affine) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The part and scale of one of the powers where positive, and where negative."""
        block = next(at for at, each in enumerate(self._powers) if each is power)
        own = slice(*self._starts[block : block + 2])
        flow, scale = (each[own].reshape(power.constant.shape) for each in (self._flow, self._scale))
        return (part_of(flow, scale < 0), abs(scale)), (part_of(flow, scale > 0), abs(scale))

    def arcs(self, graph: MixingGraph, possible: Array) -> Arcs:
        """Both ways of every element of one of the graphs, as far as the parts that are `possible` allow."""
        tables, step = graph.tables, np.arange(graph.tables.steps)[:, None]

        def add(*columns: Any) -> None:
            new = Arcs.of(*columns)
            sends, receives = new.sent_scale * possible[new.sent], new.received_scale * possible[new.received]
            live = ((sends > 0) | (receives > 0)) & ((new.tail != NOWHERE) | (new.head != NOWHERE) | new.emits)
            places = {name: getattr(new, name).astype(INDEX) for name in ("tail", "head", "load", "step")}
            arcs.append(replace(new, sent_scale=sends, received_scale=receives, **places)[live])

        arcs: list[Arcs] = []
        for terminals in graph.terminals:
            (into, out_of), node, factor = self.ways(terminals.power), terminals.node, terminals.factor
            emits = terminals.assets.account in ("generation", "loads")
            is_load = terminals.assets.component == "Load" and graph is self.graph
            load = tables.names("Load").get_indexer(terminals.assets.names) if is_load else -1
            add(NOWHERE, node, *into, *into, factor, True, factor, factor, emits, -1, step)
            add(node, NOWHERE, *out_of, *out_of, 0.0, True, 0.0, 0.0, False, load, step)
        for edges in graph.edges:
            (sent0, received0), (sent1, received1) = self.ways(edges.p0), self.ways(edges.p1)
            gain = edges.gain or (1.0, 1.0)
            add(edges.node0, edges.node1, *sent0, *received1, 0.0, True, *gain, False, -1, step)
            add(edges.node1, edges.node0, *sent1, *received0, 0.0, True, 1.0, 1.0, False, -1, step)
        for releases in graph.releases:
            for size, sign in zip(self.ways(releases.rate), (1.0, -1.0), strict=True):
                span = releases.per_output
                add(NOWHERE, releases.node, *size, *size, sign, False, *span, True, -1, step)
        return Arcs.join(arcs)

    def supplying_parts(self, loads: Array) -> Array:
        """The parts in which the `loads`, over (step, load), would give power to their bus. Constants are left out."""
        found = [np.zeros(0, int)]
        for terminals in (each for each in self.graph.terminals if each.assets.component == "Load"):
            part, _ = self.ways(terminals.power)[0]
            own = self.graph.tables.names("Load").get_indexer(terminals.assets.names)
            found.append(part[loads[:, own] & (part > 1)])
        return np.concatenate(found)

    def owners(self) -> Iterator[tuple[str, str, Array, Array, Array]]:
        """For each block: its name and component, the flows that it is first to have, their steps and their assets."""
        first = np.unique(self._flow, return_index=True)[1]
        for (assets, role), start, stop in list(zip(self._owners, self._starts, self._starts[1:], strict=False))[1:]:
            flows = np.flatnonzero((start <= first) & (first < stop))
            step, asset = np.divmod(first[flows] - start, max(len(assets.names), 1))
            among_all = self.graph.tables.names(assets.component).get_indexer(assets.names)
            yield f"{assets.component}-{role}".rstrip("-"), assets.component, flows, step, among_all[asset]

    def owner(self, flow: int) -> str:
        """The asset that a flow belongs to, in words."""
        position = int(np.argmax(self._flow == flow))
        block = int(np.searchsorted(self._starts, position, side="right")) - 1
        assets = self._owners[block][0]
        return f"{assets.component} {assets.names[(position - self._starts[block]) % len(assets.names)]!r}"


def _powers(graph: MixingGraph) -> list[tuple[Assets, str, Affine]]:
    """Each block of powers, with its owners and its role."""
    found = [(block.assets, block.role, block.power) for block in graph.terminals]
    for edges in graph.edges:
        found += [(edges.assets, edges.role, edges.p0), (edges.assets, f"{edges.role}_at_end1".lstrip("_"), edges.p1)]
    return found + [(block.assets, block.role, block.rate) for block in graph.releases]


def distinct(matrix: sp.csr_array, constant: Array) -> tuple[Flows, Array, Array]:
    """Merge rows that are multiples of one another. Gives the flows, and each row's flow and multiple."""
    matrix.sort_indices()
    count = np.diff(matrix.indptr)
    scale = constant.copy()
    scale[count > 0] = matrix.data[matrix.indptr[:-1][count > 0]]
    row = np.repeat(np.arange(len(count)), count)
    place = np.arange(matrix.nnz) - matrix.indptr[row]
    unit = sp.csr_array((matrix.data / scale[row], matrix.indices, matrix.indptr), matrix.shape)
    offset = np.divide(constant, scale, out=np.ones(len(count)), where=count > 0)

    key = np.zeros((len(count), 2 * count.max(initial=0) + 1))
    key[row, 2 * place], key[row, 2 * place + 1], key[:, -1] = matrix.indices + 1, unit.data.round(12), offset.round(12)
    order = np.lexsort(key.T[::-1])
    key = key[order]
    new = np.append(True, (key[1:] != key[:-1]).any(axis=1))[: len(key)]
    flow = np.empty(len(order), INDEX)
    flow[order] = np.cumsum(new) - 1
    return Flows(compact(unit[order[new]]), offset[order[new]]), flow, scale
