"""From the user's network to the private copy that a model is built on."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.tracing import trace_graph
from carbonplan.arrays import Array, anywhere
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError, listing
from carbonplan.graph.build import STORAGE
from carbonplan.graph.checks import check_network
from carbonplan.graph.mixing import Kind
from carbonplan.graph.solved import solved_graph
from carbonplan.graph.storage import LEVEL
from carbonplan.graph.tables import Tables
from carbonplan.planning.options import Options
from carbonplan.planning.writing import clear_results
from carbonplan.pypsa_support import private_copy

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


def working_copy(n: Network, snapshots: pd.Index | None = None) -> Network:
    """A checked copy of `n` without results, or without those of `snapshots`, on which a model may be built."""
    copy = private_copy(n)
    check_network(Tables(copy))
    clear_results(copy, snapshots)
    _open_empty_lines(copy)
    return copy


def prepared(n: Network, options: Options) -> tuple[Network, Options]:
    """A working copy for a run, and its options with any `snapshots` as an index."""
    if options.model.get("snapshots") is None:
        return working_copy(n), options
    chosen = selected(private_copy(n).snapshots, options.model["snapshots"])
    network = working_copy(n, n.snapshots[chosen])
    _carry_on(network, chosen[0], options.storage)
    return network, replace(options, model=options.model | {"snapshots": n.snapshots[chosen]})


def selected(snapshots: pd.Index, given: Any) -> Array:
    """The positions of the snapshots that `given` names: labels, a mask, or a slice as for ``.loc``."""
    positions = pd.Series(np.arange(len(snapshots)), snapshots)
    if (
        isinstance(snapshots, pd.DatetimeIndex)
        and isinstance(given, slice)
        and isinstance(given.start or given.stop, int)
    ):
        return positions.to_numpy()[given]
    try:
        chosen = np.unique(positions.loc[list(given) if isinstance(given, range) else given])
    except (KeyError, TypeError, ValueError, IndexError):
        chosen = np.zeros(0, int)
    if not len(chosen):
        raise InputError(
            f"snapshots: {given!r} is not among the network's, which run from {snapshots[0]} to {snapshots[-1]}"
        )
    return chosen


def _carry_on(network: Network, first: int, storage: StorageModel) -> None:
    """Let storage open with the energy and the carbon that it held before the snapshot `first`, if that is solved."""
    tables, solved = Tables(network), np.zeros(len(network.snapshots), bool)
    for component, attribute in (("Generator", "p"), ("Load", "p"), *LEVEL.items()):
        if (series := tables.series(component, attribute)) is not None:
            solved |= anywhere(np.nan_to_num(series).T)[: len(solved)]
    if not first or not solved[first - 1] or not any(len(tables.names(component)) for component in STORAGE):
        return
    before = Tables(network, network.snapshots[np.flatnonzero(np.append(True, ~solved[:first]))[-1] : first])
    traced, last = (
        trace_graph(solved_graph(before, storage)),
        slice(len(before.snapshots) - 1, None, len(before.snapshots)),
    )
    for component in (each for each in STORAGE if len(tables.names(each))):
        names, static, level = (
            tables.names(component),
            network.components[component].static,
            before.series(component, LEVEL[component]),
        )
        intensity = np.array(tables.values(component, "co2_intensity_initial")[:: len(network.snapshots)])
        for block in traced.graph.nodes:
            if block.kind == Kind.TANK and block.assets.component == component:
                own = traced.intensity[block.first :][: before.steps * len(block.assets.names)].reshape(
                    before.steps, -1
                )
                intensity[:, names.get_indexer(block.assets.names)] = own[last]
        energy = np.zeros(intensity.shape) if level is None else np.nan_to_num(level[last])
        for attribute, values in ((f"{LEVEL[component]}_initial", energy), ("co2_intensity_initial", intensity)):
            static[attribute] = pd.Series(values.ravel(), tables.columns(names))


def _open_empty_lines(network: Network) -> None:
    """PyPSA-Eur keeps planned lines with no circuits. Their impedance is infinite, so they carry nothing."""
    lines = network.components["Line"].static
    empty = lines["active"] & (lines["type"] != "") & (lines["num_parallel"] == 0)
    if len(planned := lines.index[empty & (lines["s_nom_extendable"] | (lines["s_nom"] > 0))]):
        logger.warning("Line %s has no circuits (num_parallel is 0), and is left out", listing(planned))
    lines.loc[empty, "active"] = False
