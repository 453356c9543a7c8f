"""The commands that make one run: solve, trace and verify-ac."""

from __future__ import annotations

import time
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import pandas as pd

import carbonplan as cp
from carbonplan.cli.outcome import Outcome, Show, given_options
from carbonplan.cli.terminal import described
from carbonplan.graph.tables import Tables
from carbonplan.report import plot
from carbonplan.results.result import listed_breaches, summary_of
from carbonplan.results.writing import write_intensity, write_series
from carbonplan.routes.options import Options

if TYPE_CHECKING:
    from pypsa import Network

# MW or MWh. An interior point method leaves a trace of every candidate.
_NOTHING_BUILT = 1e-3


def _with_time_left(arguments: Namespace) -> dict[str, Any]:
    """The options, with the seconds spent starting and reading taken off the time limit."""
    options = given_options(arguments)
    if (limit := Options(time_limit=arguments.time_limit).time_limit) is not None:
        options["time_limit"] = max(limit - (time.time() - arguments.started), limit / 2)
    return options


def solve(n: Network, arguments: Namespace, show: Show) -> Outcome:
    options = _with_time_left(arguments) | {"folder": arguments.output}
    result = cp.optimize(n, progress=lambda progress: show(described(progress)), **options)
    summary = result.summary()
    summary["options"]["time_limit"] = arguments.time_limit
    if not result.has_plan:
        return Outcome(
            summary,
            False,
            {"Missed by the closest dispatch": result.breaches},
            {"misses": result.breaches} if len(result.breaches) else {},
        )
    effect, built = result.effect, result.built
    if effect is not None:
        built = built.assign(plain_opf=effect.uncapped_capacity.round(1))
    built = built[built.filter(["capacity", "plain_opf"]).max(axis=1) > _NOTHING_BUILT]
    shown = {"What to build": built, "Soft limits exceeded": result.breaches}
    if effect is not None:
        per_mwh = ", or per MWh for a clean share" * bool((effect.limits["limit"] == "clean_share").any())
        shown |= {
            f"Limits that bind, with prices per tonne{per_mwh}": effect.limits,
            "Loads billed more than without the limits": effect.now_paying,
        }
    figures = {"Dispatch by carrier": lambda: plot.dispatch(result)}
    if len(built) > 1:
        figures["Capacities beside those of plain OPF"] = lambda: plot.capacities(result)
    figures["Plan and bound over time"] = lambda: plot.progress(result)
    saved = {"limits": effect.limits} if effect is not None and len(effect.limits) else {}
    return Outcome(summary, True, shown, saved, figures, n, result.flow)


def trace(n: Network, arguments: Namespace, show: Show) -> Outcome:
    flow = cp.trace(n, arguments.storage)
    write_intensity(n, flow)
    marginal = None
    if arguments.marginal:
        show("finding the marginal emissions")
        marginal, tables = cp.marginal_emissions(n, arguments.storage), Tables(n)
        write_series(tables, "Bus", "co2_marginal", marginal.to_numpy().reshape(tables.steps, -1))
    exceeded = f"{len(flow.breaches):,} limits are exceeded." if len(flow.breaches) else "No limit is exceeded."
    summary = summary_of(
        status="traced",
        message=exceeded,
        max_cap_excess=flow._compliance.max_cap_excess,
        seconds={"search": None, "bound": None, "total": time.time() - arguments.started},
        emissions=flow.emissions.to_dict(),
        unserved=flow.unserved,
        options={"storage": arguments.storage},
        breaches=listed_breaches(flow.breaches),
    )
    loads = flow.ledger(marginal=marginal).query("account == 'loads'").nlargest(10, "tonnes")
    shown = {
        "Limits exceeded": flow.breaches,
        "Largest footprints": loads.drop(columns=["account", "scope", "carrier"]),
    }
    saved = {}
    if arguments.by is not None:
        saved["zones"] = shown[f"Tonnes by {arguments.by}"] = flow.ledger(arguments.by, marginal).reset_index()
        factors, steps = flow.intensity_by(arguments.by), flow._shown.index
        table = pd.DataFrame(factors.to_numpy().reshape(len(steps), -1), steps, factors[arguments.by].to_numpy())
        saved["zone_intensity"] = table.reset_index(allow_duplicates=True)
    return Outcome(summary, True, shown, saved, {}, n, flow, marginal)


def verify_ac(n: Network, arguments: Namespace, show: Show) -> Outcome:
    show("solving the AC power flow")
    check = cp.verify_ac(n, **_with_time_left(arguments))
    saved = (
        {}
        if check.flow is None
        else {"redispatch": check.redispatch.reset_index(allow_duplicates=True), "breaches": check.breaches}
    )
    shown = {"Limits exceeded in AC": check.breaches}
    return Outcome(check.summary(), check.status == "feasible", shown, saved, {}, check.network, check.flow)
