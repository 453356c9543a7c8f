"""What every command takes and gives."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

import carbonplan as cp

if TYPE_CHECKING:
    from pypsa import Network

_SOLVER_FLAGS = (
    *(
        "method",
        "solver_name",
        "segments",
        "strengthen",
        "storage",
        "power_flow",
        "carbon_price",
        "transmission_losses",
    ),
    *("time_limit", "bound_time", "gap", "workers", "scheduler", "snapshots", "branch_outages"),
)

Show = Callable[[str], None]


@dataclass(frozen=True)
class Outcome:
    """What a command found. `shown` tables go to the terminal and the page, `saved` ones to CSV files."""

    summary: dict[str, Any]
    succeeded: bool
    shown: dict[str, pd.DataFrame]
    saved: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Callable[[], Any]] = field(default_factory=dict)
    network: Network | None = None
    flow: cp.CarbonFlow | None = None
    marginal: Any = None


def given_options(arguments: Namespace) -> dict[str, Any]:
    """The solver flags that were given, as the library's keyword arguments."""
    given = {flag: getattr(arguments, flag) for flag in _SOLVER_FLAGS if getattr(arguments, flag, None) is not None}
    return given | ({"solver_options": dict(pairs)} if (pairs := getattr(arguments, "solver_option", None)) else {})
