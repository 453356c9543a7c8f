"""From the user's network to the private copy that a model is built on."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.tracing import trace_graph
from carbonplan.accounting.unknowns import Unknowns
from carbonplan.arrays import Array
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError, listing
from carbonplan.formulation.carrying import Carried
from carbonplan.formulation.dispatch import Dispatch, ExtraFunctionality
from carbonplan.graph.build import STORAGE, build_graph
from carbonplan.graph.checks import check_network, refuse_all
from carbonplan.graph.clean import unclean_graph
from carbonplan.graph.contracts import read_contracts
from carbonplan.graph.coverage import solved_snapshots, stretches
from carbonplan.graph.limits import on_all_emissions, read_limits
from carbonplan.graph.meters import own_nodes
from carbonplan.graph.projects import check_projects, read_projects
from carbonplan.graph.rules import CARBON, UNCLEAN
from carbonplan.graph.slips import planning_slips
from carbonplan.graph.solved import Results
from carbonplan.graph.sources import check_sources
from carbonplan.graph.spelling import set_on_the_table
from carbonplan.graph.storage import LEVEL, chain_of
from carbonplan.graph.tables import Tables
from carbonplan.planning.budgets import deduct_spent
from carbonplan.pypsa_support import private_copy, set_by_period
from carbonplan.results.writing import clear_results
from carbonplan.routes.options import Options
from carbonplan.tolerances import CAP_TOLERANCE, IDLE_MW

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    """A working copy for a run, its options with any `snapshots` as an index, and what storage brings into those."""

    network: Network
    options: Options
    carried: Sequence[Carried] = ()

    def dispatch(self, extra_functionality: ExtraFunctionality | None = None, ac: bool = False) -> Dispatch:
        return Dispatch(self.network, extra_functionality, self.options.model, ac, self.carried)


def working_copy(n: Network, keep_results: bool = False) -> Network:
    """A checked copy of `n`, on which a model may be built."""
    copy = private_copy(n)
    refuse_all(set_on_the_table(Tables(n)))
    check_network(Tables(copy))
    if not keep_results:
        clear_results(copy)
    if Tables(copy).with_units("Carrier", "co2_emissions"):  # PyPSA takes only numbers
        carriers, tables = copy.components["Carrier"].static, Tables(copy)
        numbers = tables.values("Carrier", "co2_emissions")[:: len(tables.snapshots)].ravel()
        carriers["co2_emissions"] = pd.Series(numbers, tables.columns(tables.names("Carrier")))
    _open_empty_lines(copy)
    return copy


def check_plannable(tables: Tables, options: Options) -> None:
    """Raise an error if a plan would ignore what was asked for, or count what is unknown as clean."""
    refuse_all(planning_slips(tables))
    check_projects(tables)
    if (
        read_limits(tables)
        or read_contracts(tables).is_set.any()
        or options.carbon_price
        or on_all_emissions(tables).any()
    ):
        check_sources(tables, options.storage)


def prepared(n: Network, options: Options) -> Prepared:
    is_part = options.model.get("snapshots") is not None
    network = working_copy(n, keep_results=is_part)
    if network.has_periods:
        set_by_period(network, options.model.get("multi_investment_periods", True))
    snapshots, tables = network.snapshots, Tables(network)
    check_plannable(tables, options)
    if options.grid == "market" and not len(read_projects(tables).names):
        raise InputError(
            "grid='market' holds the rest of the system to its least cost, so it needs a project to plan for"
        )
    if not is_part:
        return Prepared(network, options)
    chosen, solved = selected(snapshots, options.model["snapshots"]), solved_snapshots(tables)
    before = next((own for own in stretches(solved) if chosen[0] - 1 in own), None)
    carried = [] if before is None else _carried(tables, before, chosen[0], options.storage)
    deduct_spent(tables, solved, np.isin(np.arange(len(snapshots)), chosen), options.storage)
    # PyPSA takes ramps and commitment from whatever stands in the snapshot before, a result or not.
    clear_results(network, None if before is None else snapshots[~solved].append(snapshots[chosen]))
    for component in network.components:
        if "status" in component.dynamic:
            component.dynamic["status"] = component.dynamic["status"].fillna(0.0)
    for each in carried:
        _restock(tables, each)
    return Prepared(network, replace(options, model=options.model | {"snapshots": snapshots[chosen]}), carried)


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


def _carried(tables: Tables, solved: Array, first: int, storage: StorageModel) -> list[Carried]:
    """What storage holds as the snapshot `first` begins. The `solved` ones run up to it, and perhaps beyond."""
    starts = np.arange(tables.repeats) * len(tables.snapshots) + first
    chains = {component: chain_of(tables, component) for component in STORAGE if len(tables.names(component))}
    if not chains:
        return []
    cycles = any(chain.cyclic[starts].any() for chain in chains.values())  # which can only be traced whole
    past = Tables(tables.network, tables.snapshots[solved if cycles else solved[solved < first]])
    read, last = Results(past), np.searchsorted(past.positions, starts - 1)
    graphs, found = {CARBON: build_graph(past, read, storage, read.chains)}, []
    if any(limit.rule.quantity == UNCLEAN for limit in read_limits(tables)):
        graphs[UNCLEAN] = unclean_graph(graphs[CARBON])
    traced = {quantity: trace_graph(graph) for quantity, graph in graphs.items()}
    intensities = {quantity: own.intensity for quantity, own in traced.items()}
    intensities[CARBON] = Unknowns(traced[CARBON]).masked(lambda own: own.intensity)
    for component, chain in chains.items():
        level, each = read(component, LEVEL[component]), np.arange(len(tables.names(component)))
        tanks = own_nodes(component, graphs[CARBON])
        mixes = {quantity: np.append(own, 0.0)[tanks] for quantity, own in intensities.items()}
        carries = chain.previous[starts] == starts[:, None] - 1
        energy = np.where(carries, level[last] * chain.kept[starts], np.nan)

        # The step with which the cycle began, and the one whose level came round to it.
        own, step = read.chains.get(component) or chain_of(past, component), np.arange(past.steps)[:, None]
        began = np.maximum.accumulate(np.where(own.previous >= step, step, 0))[last]
        end, closes = own.previous[began, each], carries & chain.cyclic[starts] & ~own.opens[began, each]
        closing = np.where(closes, level[end, each], np.nan)
        room = np.where(closing > IDLE_MW, CAP_TOLERANCE / 100, np.inf)
        opening = {quantity: mix[last] for quantity, mix in mixes.items()}
        dirtiest = {quantity: mix[end, each] + room for quantity, mix in mixes.items()}
        found.append(Carried(component, energy, opening, closing, dirtiest))
    return found


def _restock(tables: Tables, carried: Carried) -> None:
    """PyPSA's global constraints count a stock from its initial level, unless each period has its own."""
    attribute = f"{LEVEL[carried.component]}_initial"
    given, anew = (
        tables.values(carried.component, each, 0.0)[:: len(tables.snapshots)]
        for each in (attribute, f"{attribute}_per_period")
    )
    energy = np.where(np.isnan(carried.energy) | ((anew != 0) & tables.by_period), given, carried.energy)
    assets = tables.columns(tables.names(carried.component))
    tables.network.components[carried.component].static[attribute] = pd.Series(energy.ravel(), assets)


def _open_empty_lines(network: Network) -> None:
    """PyPSA-Eur keeps planned lines with no circuits. Their impedance is infinite, so they carry nothing."""
    lines = network.components["Line"].static
    empty = lines["active"] & (lines["type"] != "") & (lines["num_parallel"] == 0)
    if len(planned := lines.index[empty & (lines["s_nom_extendable"] | (lines["s_nom"] > 0))]):
        logger.warning("Line %s has no circuits (num_parallel is 0), and is left out", listing(planned))
    lines.loc[empty, "active"] = False
