"""The mixing graph: nodes that mix what flows in, and the ways power enters, moves and leaves.

Elements come in blocks, one array entry for each (step, asset). Their powers are whatever the
`Readings` they were built from supply: numbers for a solved network, expressions for a model.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.graph.tables import Tables

Account = Literal["generation", "loads", "losses", "storage"]

# An array over (step, asset), of numbers or of affine expressions. Both add, scale and index alike.
Power: TypeAlias = Any

NOWHERE = -1


class Readings(Protocol):
    """Where the graph gets its flows from."""

    def __call__(self, component: str, quantity: str) -> Power:
        """A quantity under PyPSA's name and sign for it, zero where the asset is inactive.

        Beyond PyPSA's own there are ``fuel`` (a generator's input), ``opening`` (the energy that a tank holds
        before a step that follows no other), ``unserved`` (the MW of a load that are shed) and ``supply`` (the MW
        that a generator gives to its bus, less what twins take back and what is shed in its name).
        """


class Kind(IntEnum):
    """What a node is."""

    BUS = 0
    TANK = 1
    JUNCTION = 2  # inside a link that only transports: what it loses takes its carbon along
    CONVERTER = 3  # inside a link that converts: all carbon is spread over the energy that leaves


@dataclass(frozen=True)
class Assets:
    """Who owns a block of elements, and who is billed for them."""

    component: str
    names: pd.Index
    bus: Array
    carrier: Array
    account: Account

    def __getitem__(self, which: Array) -> Assets:
        return Assets(self.component, self.names[which], self.bus[which], self.carrier[which], self.account)


@dataclass(frozen=True)
class Nodes:
    """A block of nodes, numbered from `first` in (step, asset) order."""

    kind: Kind
    assets: Assets
    first: int


@dataclass(frozen=True)
class Terminals:
    """Power entering the graph with an emission factor or, where negative, leaving at the node's intensity."""

    assets: Assets
    node: Array
    power: Power
    factor: Array | float = 0.0
    role: str = ""  # tells an asset's several flows apart


@dataclass(frozen=True)
class Edges:
    """Two-way connections. `p0` and `p1` enter at each end; whatever comes out has the other end's intensity.

    `gain` is given where `node1` is a converter: the least and most MW on this edge for each MW that it puts out.
    So is where the edge `feeds` the converter, or may.
    """

    assets: Assets
    node0: Array
    node1: Array
    p0: Power
    p1: Power
    gain: tuple[Array, Array] | None = None
    role: str = ""
    feeds: Array = field(default_factory=lambda: np.zeros(0, bool))


@dataclass(frozen=True)
class Releases:
    """Carbon set free without energy, in t/h, into `node` or, at NOWHERE, onto its owner's own bill.

    `per_output` is the least and most tonnes for each MWh that the owner puts out.
    """

    assets: Assets
    node: Array
    rate: Power
    per_output: tuple[Array | float, Array | float] = (0.0, 0.0)
    role: str = "emission"


@dataclass
class MixingGraph:
    """Every node and element of a network over all its steps. Bus nodes come first."""

    tables: Tables
    nodes: list[Nodes] = field(default_factory=list)
    terminals: list[Terminals] = field(default_factory=list)
    edges: list[Edges] = field(default_factory=list)
    releases: list[Releases] = field(default_factory=list)
    size: int = 0
    unserved: Power | None = None  # over (step, load), where any generator sheds
    unexplained: dict[str, Array] = field(default_factory=dict)  # nodes with power of no known origin, by its cause

    def add_nodes(self, kind: Kind, assets: Assets) -> Array:
        """Add a node for each step and asset, and return their numbers."""
        first, self.size = self.size, self.size + self.tables.steps * len(assets.names)
        self.nodes.append(Nodes(kind, assets, first))
        return np.arange(first, self.size, dtype=np.int32).reshape(self.tables.steps, -1)

    def nodes_of(self, block: Nodes) -> Array:
        """A block's nodes, over (step, asset)."""
        shape = self.tables.steps, len(block.assets.names)
        return block.first + np.arange(shape[0] * shape[1]).reshape(shape)

    def at_bus(self, bus: Array) -> Array:
        """The nodes of the buses at positions `bus`, over (step, asset)."""
        starts = np.arange(self.tables.steps, dtype=np.int32)[:, None] * len(self.tables.buses)
        return starts + bus.astype(np.int32)

    @property
    def bus_nodes(self) -> int:
        """How many nodes are buses."""
        return self.tables.steps * len(self.tables.buses)

    def by_bus(self, per_node: Array) -> Array:
        """The buses' part of a value for each node, over (step, bus)."""
        return per_node[: self.bus_nodes].reshape(self.tables.steps, len(self.tables.buses), *per_node.shape[1:])

    def kinds(self) -> Array:
        """Each node's kind."""
        sizes = [self.tables.steps * len(block.assets.names) for block in self.nodes]
        return np.repeat(np.array([block.kind for block in self.nodes], np.int8), sizes)

    def node_steps(self) -> Array:
        """Each node's step."""
        steps = np.arange(self.tables.steps, dtype=np.int32)
        return np.concatenate([np.repeat(steps, len(block.assets.names)) for block in self.nodes])

    def describe(self, node: int) -> str:
        """A node in words."""
        block = next(block for block in reversed(self.nodes) if block.first <= node)
        step, asset = divmod(node - block.first, len(block.assets.names))
        return f"{block.assets.component} {block.assets.names[asset]!r} at {self.tables.label(step)}"


def assets_of(tables: Tables, component: str, account: Account, bus: str = "bus") -> Assets:
    """All assets of a component, each at its `bus`."""
    carrier = tables.static(component, "carrier")
    return Assets(component, tables.names(component), tables.bus_of(component, bus), carrier, account)
