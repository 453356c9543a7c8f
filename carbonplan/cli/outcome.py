"""What every command takes and gives."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import carbonplan as cp
from carbonplan.formulation.outages import left_out
from carbonplan.graph.editing import cap_load_buses
from carbonplan.graph.limits import Limit, read_limits
from carbonplan.graph.tables import Tables
from carbonplan.io.caps import apply_caps
from carbonplan.io.factors import apply_factors
from carbonplan.io.networks import open_network
from carbonplan.report.asked import asked
from carbonplan.report.story import Section, Story
from carbonplan.results.words import amount

if TYPE_CHECKING:
    from pypsa import Network

Show = Callable[[str], None]


@dataclass(frozen=True)
class Outcome:
    """What a command found. The `story` goes to the terminal and the page, the `tables` to CSV files."""

    summary: dict[str, Any]
    succeeded: bool
    story: Story
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    network: Network | None = None
    flow: cp.CarbonFlow | None = None
    marginal: Any = None
    more: dict[str, Network] = field(default_factory=dict)  # other networks to save, by name


def loaded(source: Path, arguments: Namespace) -> Network:
    """The network in `source`, with the caps and factors of the flags."""
    n = open_network(source)
    if getattr(arguments, "cap", None) is not None:
        cap_load_buses(n, arguments.cap)
    if arguments.caps is not None:
        apply_caps(n, arguments.caps)
    if arguments.factors is not None:
        apply_factors(n, arguments.factors)
    return n


def given_options(arguments: Namespace) -> dict[str, Any]:
    """The solver flags that were given, as the library's keyword arguments."""
    given = {name: value for name in arguments.options if (value := getattr(arguments, name)) is not None}
    return given | ({"solver_options": dict(given["solver_options"])} if "solver_options" in given else {})


def question_of(
    n: Network, arguments: Namespace, first: Sequence[str] = (), holds: Callable[[Limit], bool] = lambda _: True
) -> Section:
    """What a command that solves was asked: its own sentences `first`, its flags, and each limit that `holds`."""
    more, tables = list(first), Tables(n, arguments.snapshots)
    if arguments.carbon_price:
        more.append(f"Each tonne of CO\u2082 emitted costs {amount(arguments.carbon_price)}.")
    if getattr(arguments, "grid", None) == "market":
        more.append(
            "Only the projects act on the limits. The rest of the system runs and builds at its own least cost."
        )
    if arguments.branch_outages:
        but = left_out(tables, True)
        which = " that the grid can spare" * bool(but)
        more += [f"The flows must stay within their limits after the loss of any one line or transformer{which}.", *but]
    if arguments.extra_functionality is not None:
        more.append(f"The rows that {arguments.extra_functionality.path} adds must hold too.")
    return asked(tables, [limit for limit in read_limits(tables) if holds(limit)], more)
