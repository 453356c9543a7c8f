"""Working with PyPSA without side effects on the user's network, options or console."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pypsa

from carbonplan.errors import InputError

logger = logging.getLogger("carbonplan")


def private_copy(n: pypsa.Network) -> pypsa.Network:
    """A copy of `n` without its optimisation model, which PyPSA cannot copy once it is solved."""
    if not isinstance(n, pypsa.Network):
        raise InputError(f"expected a pypsa.Network, not {type(n).__name__}; carbonplan.read opens files and cases")
    ready: dict[int, object] = {id(n._model): None} if n._model is not None else {}
    # A year of series is gigabytes. pandas copies on write, so they need not be held twice.
    ready |= {id(frame): frame.copy(deep=False) for each in n.components for frame in each.dynamic.values()}
    return copy.deepcopy(n, ready)


@contextmanager
def quiet_pypsa() -> Iterator[None]:
    """Keep PyPSA offline, and hold back its and linopy's chatter unless carbonplan logs at DEBUG level."""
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
