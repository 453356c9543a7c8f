"""Every use of a private part of PyPSA or linopy, and working with them without side effects.

`tests/test_private_parts.py` names each of these parts, and fails when one changes.
"""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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


def write_solution(network: Network, values: Array, objective: float) -> None:
    """Give the network's model a solution, by label, and let PyPSA write all but angles and prices into the network."""
    from linopy import constants

    status, unknown = constants.Status.from_termination_condition("optimal"), np.full(network.model._cCounter, np.nan)
    network.model.assign_result(constants.Result(status, constants.Solution(values, unknown, objective)))
    network.optimize.assign_solution()
    # PyPSA's angles ignore phase shifts and take a dense inverse, which never returns if a reactance is zero.
    grids = network.components["SubNetwork"]
    found, grids.static = grids.static, grids.static.drop(columns="obj", errors="ignore")
    try:
        with without_topology(network):
            network.optimize.post_processing()
    finally:
        grids.static = found


def write_duals(network: Network, duals: Array, all_duals: bool) -> None:
    """Add duals, by label, to a solution that is written. Nodal prices still have their snapshots' weightings."""
    for _, constraint in network.model.constraints.items():
        labels = constraint.labels
        constraint.dual = labels.copy(data=np.append(duals, np.nan)[labels.to_numpy()])
    network.optimize.assign_duals(all_duals)


@contextmanager
def without_topology(network: Network) -> Iterator[None]:
    """Have this one network look for no grids and find no cycles, which takes PyPSA dense matrices."""
    skipped = {"determine_network_topology": lambda: network, "cycle_matrix": lambda **_: pd.DataFrame()}
    vars(network).update(skipped)
    try:
        yield
    finally:
        for name in skipped:
            del vars(network)[name]
