"""The commands that make one run: solve, trace and verify-ac."""

from __future__ import annotations

import logging
import time
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import pandas as pd

import carbonplan as cp
from carbonplan.cli.outcome import Outcome, Show, given_options, question_of
from carbonplan.errors import cause_of
from carbonplan.graph.limits import read_limits
from carbonplan.graph.tables import Tables
from carbonplan.report import plan_story
from carbonplan.report.asked import asked
from carbonplan.report.story import Story
from carbonplan.results.result import listed_breaches, summary_of
from carbonplan.results.writing import write_intensity, write_series
from carbonplan.routes.options import Options

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


def _with_time_left(arguments: Namespace) -> dict[str, Any]:
    """The options, with the seconds spent starting and reading taken off the time limit."""
    options = given_options(arguments)
    if (limit := Options(time_limit=arguments.time_limit).time_limit) is not None:
        options["time_limit"] = max(limit - (time.time() - arguments.started), limit / 2)
    return options


def solve(n: Network, arguments: Namespace, show: Show) -> Outcome:
    options = _with_time_left(arguments) | {"folder": arguments.output, "start": arguments.start}
    result = cp.optimize(n, progress=lambda progress: show(progress.in_words()), **options)
    summary = result.summary()
    summary["options"]["time_limit"] = arguments.time_limit
    try:
        story = plan_story.of_result(result, summary, question_of(n, arguments))
    except Exception as error:  # no telling is worth a plan
        logger.warning("The result cannot be put into words, so see summary.json: %s", cause_of(error))
        story = Story(result.message)
    return Outcome(summary, result.has_plan, story, result.tables(), n if result.has_plan else None, result.flow)


def trace(n: Network, arguments: Namespace, show: Show) -> Outcome:
    flow = cp.trace(n, arguments.storage)
    write_intensity(n, flow)
    marginal = None
    if arguments.marginal:
        show("finding the marginal emissions")
        marginal, tables = cp.marginal_emissions(n, arguments.storage), Tables(n)
        write_series(tables, "Bus", "co2_marginal", marginal.to_numpy().reshape(tables.steps, -1))
    over, unknown = flow.breaches["excess"].count(), flow.breaches["excess"].isna().sum()
    exceeded = [f"{over:,} limits are exceeded."] * bool(over) + [f"{unknown:,} limits cannot be checked."] * bool(
        unknown
    )
    summary = summary_of(
        status="traced",
        message=" ".join(exceeded) or "No limit is exceeded.",
        max_cap_excess=None if unknown else flow.accounts.compliance.max_cap_excess,
        notes=[flow.accounts.unknowns.in_words()] * bool(flow.unknown_sources),
        seconds={"search": None, "bound": None, "total": time.time() - arguments.started},
        emissions=flow.emissions.to_dict(),
        unserved=flow.unserved,
        options={"storage": arguments.storage},
        breaches=listed_breaches(flow.breaches),
    )
    saved = {"ledger": flow.ledger(marginal=marginal, split=True)}
    loads = flow.ledger(marginal=marginal).query("account == 'loads'").nlargest(10, "tonnes")
    if arguments.by is not None:
        saved["zones"] = flow.ledger(arguments.by, marginal).reset_index()
        factors, steps = flow.intensity_by(arguments.by), flow.accounts.whole.index
        table = pd.DataFrame(factors.to_numpy().reshape(len(steps), -1), steps, factors[arguments.by].to_numpy())
        saved["zone_intensity"] = table.reset_index(allow_duplicates=True)
    zones = saved.get("zones", pd.DataFrame())
    story = plan_story.of_tracing(summary, asked(flow.accounts.tables, flow.accounts.limits), flow, loads, zones)
    return Outcome(summary, True, story, saved, n, flow, marginal)


def verify_ac(n: Network, arguments: Namespace, show: Show) -> Outcome:
    show("solving the AC power flow")
    check = cp.verify_ac(n, **_with_time_left(arguments))
    summary, tables = check.summary(), Tables(n) if check.flow is None else check.flow.accounts.tables
    story = plan_story.of_ac_check(check, summary, asked(tables, read_limits(tables)))
    repaired = {} if check.repaired is None else {"repaired": check.repaired.network}
    return Outcome(summary, check.status == "feasible", story, check.tables(), check.network, check.flow, more=repaired)
