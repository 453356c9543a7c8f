"""The ports of links and processes, in one convention."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array, anywhere
from carbonplan.graph.availability import directions
from carbonplan.graph.curves import Curve, curves
from carbonplan.graph.tables import Tables, remembered
from carbonplan.rounding import without_noise

LINKS = ("Link", "Process")


@dataclass(frozen=True)
class Port:
    """One port of every asset of a component. Arrays are over (step, asset), `bus` over assets."""

    label: str
    bus: Array  # -1 where the asset has no such port
    rate: Array  # MW delivered to the bus per MW of dispatch; negative for an input
    curves: dict[int, Curve]  # replace `rate` for the assets at these positions
    origin: Array  # the step whose dispatch arrives in this one; -1 if none does
    delayed: Array

    def rate_range(self) -> tuple[Array, Array]:
        """The least and the greatest rate, whatever the dispatch."""
        # A delayed port delivers at the rate of its arrival, which may be any step's.
        low, high = (np.where(self.delayed, end(self.rate, axis=0), self.rate) for end in (np.min, np.max))
        for asset, curve in self.curves.items():
            low[:, asset], high[:, asset] = curve.running.min(), curve.running.max()
        return low, high


@dataclass(frozen=True)
class PortSummary:
    """The ports of all links and then all processes, over the steps in which they can run.

    The first three arrays are over links, and the others over (port, link).
    """

    names: Array  # with the component
    forward: Array
    backward: Array
    bus: Array
    least: Array  # of the rate; 0 for a link that cannot run
    most: Array
    delayed: Array

    @property
    def rate(self) -> Array:
        """A rate that stands for all steps, turned round for a link that only runs backwards."""
        return (self.least + self.most) / np.where(self.backward & ~self.forward, -2, 2)

    def at(self, buses: Array) -> Array:
        """Over (port, link): whether it is at one of the `buses`, a mask."""
        return np.append(buses, False)[self.bus]

    @property
    def takes(self) -> Array:
        return (self.forward & (self.least < 0)) | (self.backward & (self.most > 0))

    @property
    def gives(self) -> Array:
        return (self.forward & (self.most > 0)) | (self.backward & (self.least < 0))


@remembered
def port_summary(tables: Tables) -> PortSummary:
    ports = {component: ports_of(tables, component) for component in LINKS}
    blocks = [_summarised(tables, each, ports[each], max(map(len, ports.values()))) for each in LINKS]
    return PortSummary(*(np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True)))


def _summarised(tables: Tables, component: str, ports: list[Port], count: int) -> tuple[Array, ...]:
    names = np.array([f"{component} {name!r}" for name in tables.names(component)], object)
    forward, backward = directions(tables, component)
    runs, shape = forward | backward, (count, len(names))
    bus, least, most, delayed = np.full(shape, -1), np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    for at, port in enumerate(ports):
        low, high = port.rate_range()
        bus[at], delayed[at] = port.bus, port.delayed
        least[at] = np.where(anywhere(runs), low.min(axis=0, where=runs, initial=np.inf), 0.0)
        most[at] = np.where(anywhere(runs), high.max(axis=0, where=runs, initial=-np.inf), 0.0)
    return names, anywhere(forward), anywhere(backward), bus, least, most, delayed


def ports_of(tables: Tables, component: str) -> list[Port]:
    """Every port that the component's table has a column for."""
    columns = tables.network.components[component].static.columns
    labels = sorted((column[3:] for column in columns if column[:3] == "bus" and column[3:].isdigit()), key=int)
    return [_port(tables, component, label) for label in labels]


def _port(tables: Tables, component: str, label: str) -> Port:
    names = tables.names(component)
    bus = tables.bus_of(component, f"bus{label}", optional=int(label) > 1)
    suffix = "" if (component, label) == ("Link", "1") else label
    attribute = f"efficiency{suffix}" if component == "Link" else f"rate{suffix}"
    if (component, label) == ("Link", "0"):
        rate = np.full((tables.steps, len(names)), -1.0)
    else:
        rate = np.where(bus >= 0, without_noise(tables.values(component, attribute, 1.0)), 0.0)
    bent = {names.get_loc(name): curve for name, curve in curves(tables, component, attribute).items()}
    for asset, curve in bent.items():
        rate[:, asset] = curve.running.mean()

    delay = np.where(bus >= 0, tables.static(component, f"delay{suffix}", 0), 0).astype(int)
    cyclic = tables.static(component, f"cyclic_delay{suffix}", True).astype(bool)
    origin = np.repeat(np.arange(tables.steps)[:, None], len(names), axis=1)
    for lag, wraps in {(lag, wraps) for lag, wraps in zip(delay, cyclic, strict=True) if lag > 0}:
        source, arrives = tables.network.components[component].get_delay_source_indexer(
            tables.snapshots, tables.network.snapshot_weightings["generators"].loc[tables.snapshots], lag, wraps
        )
        steps = np.tile(source, tables.repeats) + tables.scenario * len(tables.snapshots)
        origin[:, (delay == lag) & (cyclic == wraps)] = np.where(np.tile(arrives, tables.repeats), steps, -1)[:, None]
    return Port(label, bus, rate, bent, origin, delay > 0)
