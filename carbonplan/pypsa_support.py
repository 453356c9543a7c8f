"""Every use of a private part of PyPSA or linopy, and working with them without side effects.

`tests/test_private_parts.py` names each of these parts, and fails when one changes.
"""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import InputError

if TYPE_CHECKING:
    from linopy import Model
    from pypsa import Network

logger = logging.getLogger("carbonplan")

# What a network remembers of its model, beside the window of snapshots.
MODEL_STATE = ("_model", "_objective", "_objective_constant", "_multi_invest", "_linearized_uc", "_committable_big_m")


def private_copy(n: Network) -> Network:
    """A copy of `n` without its optimisation model, which PyPSA cannot copy once it is solved."""
    import pypsa

    if not isinstance(n, pypsa.Network):
        raise InputError(f"expected a pypsa.Network, not {type(n).__name__}; carbonplan.read opens files and cases")
    ready: dict[int, object] = {id(each): None for each in (n._model, n._optimize_window) if each is not None}
    for component in n.components:
        for attribute, frame in component.dynamic.items():
            if not isinstance(frame, pd.DataFrame):
                raise InputError(
                    f"{component.list_name}_t[{attribute!r}] is a {type(frame).__name__}; "
                    f"it must be a DataFrame with a column for each {component.name.lower()}"
                )
            # A year of series is gigabytes. pandas copies on write, so they need not be held twice.
            ready[id(frame)] = frame.copy(deep=False)
    try:
        return copy.deepcopy(n, dict(ready))
    except (TypeError, RuntimeError, copy.Error):  # the user has hung something on it, such as an open file or a lock
        theirs = vars(n).keys() - vars(pypsa.Network()).keys()
        return copy.deepcopy(n, {id(vars(n)[name]): vars(n)[name] for name in theirs} | ready)


@contextmanager
def quiet_pypsa() -> Iterator[None]:
    """Keep PyPSA offline, and hold back its and linopy's chatter unless carbonplan logs at DEBUG level."""
    import pypsa

    chatty = [] if logger.isEnabledFor(logging.DEBUG) else [logging.getLogger(name) for name in ("pypsa", "linopy")]
    levels = [each.level for each in chatty]
    with pypsa.option_context("general.allow_network_requests", False), warnings.catch_warnings():
        for category in (FutureWarning, DeprecationWarning):
            warnings.simplefilter("ignore", category)
        for each in chatty:
            each.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for each, level in zip(chatty, levels, strict=True):
                each.setLevel(level)


def table_of_sheet(title: str) -> str:
    """The table that a sheet of PyPSA's workbooks holds. It shortens a few names to fit."""
    from pypsa.network.io import _get_safe_excel_sheet_name

    return max(title, _get_safe_excel_sheet_name(title), key=len)


def optimised_by_period(n: Network) -> bool:
    return bool(n.has_periods and n._multi_invest)


def set_by_period(n: Network, by_period: bool) -> None:
    """Have `optimised_by_period` say what it will once the model is built."""
    n._multi_invest = int(by_period)


def adopt_model(solved: Network, n: Network) -> None:
    """Give `n` the model of its private copy, so that ``n.optimize.solve_model()`` works on it."""
    for attribute in MODEL_STATE:
        setattr(n, attribute, getattr(solved, attribute))
    window = solved._optimize_window
    n._optimize_window = type(window)(n, window.network_index, window.model_index)


def label_counts(model: Model) -> tuple[int, int]:
    """How many labels the model's variables and its constraints have used up."""
    return model._xCounter, model._cCounter


def unscaled_matrices(model: Model) -> Any:
    """The model's matrices in its own units. linopy's are scaled for the solver, which changes no result."""
    model.objective.scaling = 1.0
    for items in (model.variables, model.constraints):
        for name, each in list(items.items()):
            if (each.scaling != 1).any():
                if hasattr(each, "mutable"):  # a frozen constraint
                    items.data[name] = each = each.mutable()
                each.scaling = 1.0
    return model.matrices


def labels_in_matrices(model: Model) -> tuple[Array, Array]:
    """The label of each column and each row of the model's matrices."""
    return model.variables.label_index.vlabels, model.constraints.label_index.clabels


def write_solution(network: Network, values: Array, objective: float, all_duals: bool) -> None:
    """Give the network's model a solution, by label, and let PyPSA write all but angles and prices into the network."""
    from linopy import constants

    status, unknown = constants.Status.from_termination_condition("optimal"), np.full(network.model._cCounter, np.nan)
    network.model.assign_result(constants.Result(status, constants.Solution(values, unknown, objective)))
    network.optimize.assign_solution()
    network.optimize.assign_duals(all_duals)
    # PyPSA's angles ignore phase shifts and take a dense inverse, which never returns if a reactance is zero.
    if _grids(network).empty:
        network.determine_network_topology(cycle_basis_method="paton")
    grids = _grids(network).pop("obj")
    try:
        network.optimize.post_processing()
    finally:
        _grids(network)["obj"] = grids


def _grids(network: Network) -> pd.DataFrame:
    return network.components["SubNetwork"].static


def write_duals(network: Network, duals: Array, all_duals: bool) -> None:
    """Add duals, by label, to a solution that is written. Nodal prices still have their snapshots' weightings."""
    for _, constraint in network.model.constraints.items():
        labels = constraint.labels
        constraint.dual = labels.copy(data=np.append(duals, np.nan)[labels.to_numpy()])
    network.optimize.assign_duals(all_duals)


@contextmanager
def repeatable_cycles(network: Network) -> Iterator[None]:
    """Have this one network find its cycles on numbered buses.

    PyPSA goes through sets of names, whose order differs in each process. So would Kirchhoff's rows
    and, by way of the LPs' ties, the plan. Its other method is repeatable, but gives longer cycles.
    """
    vars(network)["determine_network_topology"] = partial(_with_numbered_cycles, network)
    try:
        yield
    finally:
        del vars(network)["determine_network_topology"]


def _with_numbered_cycles(network: Network, *given: Any, cycle_basis_method: str = "bfs-refined", **named: Any) -> Any:
    import networkx as nx
    from pypsa.network.graph import bfs_refined_cycle_basis

    refined = cycle_basis_method == "bfs-refined"
    method = "paton" if refined else cycle_basis_method
    type(network).determine_network_topology(network, *given, cycle_basis_method=method, **named)
    for grid in _grids(network)["obj"] if refined else ():
        starts = grid.branches()["bus0"]
        if network.has_scenarios and len(starts):
            starts = starts.xs(network.scenarios[0], level="scenario")
        wires = grid.graph(weight="x_pu", inf_weight=False, include_inactive=False)
        names, place = list(wires), {branch: at for at, branch in enumerate(starts.index)}
        # The first columns are the cycles, and the rest pair off parallel branches.
        cycles = bfs_refined_cycle_basis(nx.convert_node_labels_to_integers(nx.Graph(wires)))
        for entry in [entry for entry in grid.C.keys() if entry[1] < len(cycles)]:  # noqa: SIM118
            grid.C[entry] = 0
        for column, cycle in enumerate(cycles):
            for here, there in zip(cycle, np.roll(cycle, -1), strict=True):
                row = place[next(iter(wires[names[here]][names[there]]))]
                grid.C[row, column] = 1 if starts.iat[row] == names[here] else -1
    return network
