"""What each command does: load, call the library, then show and save the outcome."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import carbonplan as cp
from carbonplan.cli.terminal import Terminal, described
from carbonplan.errors import InputError, listing
from carbonplan.io import limits, output
from carbonplan.planning.options import Options
from carbonplan.planning.result import listed_breaches, summary_of
from carbonplan.planning.writing import write_intensity
from carbonplan.report import page, plot

if TYPE_CHECKING:
    from pypsa import Network

NO_PLAN = 3
MAX_SWEEP_STEPS = 10_000

_SOLVER_FLAGS = (
    *("method", "solver_name", "segments", "storage", "power_flow", "carbon_price", "transmission_losses"),
    *("time_limit", "bound_time", "gap", "workers", "scheduler"),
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


def run(arguments: Namespace) -> int:
    terminal, folder = Terminal(), arguments.output
    if folder is not None:
        output.check_folder(folder)
    with terminal.listening(arguments.verbose):
        n = _load(arguments)
        with terminal.status() as show:
            outcome = _COMMANDS[arguments.command](n, arguments, show)
        terminal.answer(outcome.summary, outcome.succeeded, outcome.shown)
        if folder is not None and not (outcome.succeeded or outcome.flow) and output.holds_results(folder):
            terminal.say(f"\nThe earlier results in {folder} are left as they were.")
        elif folder is not None:
            terminal.say(f"\nWrote {', '.join(_save(outcome, arguments))} to {folder}")
    return 0 if outcome.succeeded else NO_PLAN


def _load(arguments: Namespace) -> Network:
    n = cp.read(arguments.case)
    if getattr(arguments, "cap", None) is not None:
        limits.cap_load_buses(n, arguments.cap)
    if arguments.caps is not None:
        limits.apply_caps(n, arguments.caps)
    if arguments.factors is not None:
        limits.apply_factors(n, arguments.factors)
    if arguments.storage is None:
        solved_with = output.storage_of(n) if arguments.command in ("trace", "verify-ac") else None
        arguments.storage = solved_with or "water_tank"
    return n


def _save(outcome: Outcome, arguments: Namespace) -> list[str]:
    title = f"carbonplan {arguments.command}: {Path(arguments.case).name}"
    figures = [(description, draw()) for description, draw in outcome.figures.items()]
    html = page.render(title, outcome.summary, outcome.succeeded, outcome.shown, figures, outcome.flow)
    with output.staged(arguments.output, obsolete=("misses.csv",)) as folder:
        output.write_json(outcome.summary, folder / "summary.json")
        (folder / "report.html").write_text(html, encoding="utf-8")
        for name, table in (
            outcome.saved | ({} if outcome.flow is None else {"ledger": outcome.flow.ledger()})
        ).items():
            output.write_csv(table, folder / f"{name}.csv")
        if outcome.network is not None:
            output.write_network(outcome.network, folder / "network.nc", arguments.storage)
        return sorted(file.name for file in folder.iterdir())


def _given(arguments: Namespace) -> dict[str, Any]:
    return {flag: getattr(arguments, flag) for flag in _SOLVER_FLAGS if getattr(arguments, flag, None) is not None}


def _with_time_left(arguments: Namespace) -> dict[str, Any]:
    """The options, with the seconds spent starting and reading taken off the time limit."""
    options = _given(arguments)
    if (limit := Options(time_limit=arguments.time_limit).time_limit) is not None:
        options["time_limit"] = max(limit - (time.time() - arguments.started), limit / 2)
    return options


def _solve(n: Network, arguments: Namespace, show: Show) -> Outcome:
    result = cp.optimize(n, progress=lambda progress: show(described(progress)), **_with_time_left(arguments))
    summary = result.summary()
    summary["options"]["time_limit"] = arguments.time_limit
    if not result.has_plan:
        return Outcome(
            summary,
            False,
            {"Missed by the closest dispatch": result.breaches},
            {"misses": result.breaches} if len(result.breaches) else {},
        )
    shown = {"What to build": result.built[result.built["capacity"] > 0], "Soft limits exceeded": result.breaches}
    figures = {
        "Dispatch by carrier": lambda: plot.dispatch(result),
        "Plan and bound over time": lambda: plot.progress(result),
    }
    return Outcome(summary, True, shown, {}, figures, n, result.flow)


def _trace(n: Network, arguments: Namespace, show: Show) -> Outcome:
    flow = cp.trace(n, arguments.storage)
    write_intensity(n, flow)
    exceeded = f"{len(flow.breaches):,} limits are exceeded." if len(flow.breaches) else "No limit is exceeded."
    summary = summary_of(
        status="traced",
        message=exceeded,
        max_cap_excess=flow._compliance.max_cap_excess,
        seconds={"search": None, "bound": None, "total": time.time() - arguments.started},
        emissions=flow.emissions.to_dict(),
        options={"storage": arguments.storage},
        breaches=listed_breaches(flow.breaches),
    )
    loads = flow.ledger().query("account == 'loads'").nlargest(10, "tonnes")
    shown = {
        "Limits exceeded": flow.breaches,
        "Largest footprints": loads.drop(columns=["account", "scope", "carrier"]),
    }
    saved = {} if arguments.by is None else {"zones": flow.ledger(arguments.by).reset_index()}
    return Outcome(
        summary, True, shown | {f"Tonnes by {arguments.by}": table for table in saved.values()}, saved, {}, n, flow
    )


def _verify_ac(n: Network, arguments: Namespace, show: Show) -> Outcome:
    show("solving the AC power flow")
    check = cp.verify_ac(n, **_with_time_left(arguments))
    saved = (
        {}
        if check.flow is None
        else {"redispatch": check.redispatch.reset_index(allow_duplicates=True), "breaches": check.breaches}
    )
    shown = {"Limits exceeded in AC": check.breaches}
    return Outcome(check.summary(), check.status == "feasible", shown, saved, {}, check.network, check.flow)


def _study(arguments: Namespace, show: Show) -> dict[str, Any]:
    return _given(arguments) | {
        "folder": arguments.output,
        "progress": lambda done, of: show(f"{done} of {of} runs done"),
    }


def _tabulated(
    arguments: Namespace, table: pd.DataFrame, name: str, message: str, columns: list[str], draw: Any
) -> Outcome:
    planned = bool(table["status"].isin(["optimal", "feasible"]).any())
    if (table["status"] == "error").all():
        raise InputError(table["message"].iloc[0])
    status = "feasible" if planned else "infeasible" if (table["status"] == "infeasible").all() else "no_solution"
    seconds = {"search": None, "bound": None, "total": time.time() - arguments.started}
    notes = [f"A run failed: {cause}" for cause in table.loc[table["status"] == "error", "message"].unique()]
    summary = summary_of(status=status, message=message, seconds=seconds, options=_given(arguments), notes=notes)
    figures = {name: lambda: draw(table)} if planned else {}
    return Outcome(summary, planned, {name.capitalize(): table[columns]}, {name: table}, figures)


def _compare(n: Network, arguments: Namespace, show: Show) -> Outcome:
    table = cp.compare(n, **_study(arguments, show))
    plans = table[table["status"].isin(["optimal", "feasible"])]
    message = "No method found a plan."
    if len(plans):
        cheapest = plans["objective"].min()
        methods = ", ".join(plans.loc[plans["objective"] <= cheapest + 1e-6 * abs(cheapest), "method"].unique())
        bound = table["lower_bound"].max()
        message = f"The cheapest verified plan costs {cheapest:,.2f} ({methods}); the best bound is {bound:,.2f}."
    columns = ["method", "segments", "status", "objective", "lower_bound", "gap", "max_cap_excess_before_repair"]
    columns += ["max_cap_excess", "emissions", "variables", "seconds"]
    return _tabulated(arguments, table, "compare", message, columns, plot.comparison)


def _sweep(n: Network, arguments: Namespace, show: Show) -> Outcome:
    if not 2 <= arguments.steps <= MAX_SWEEP_STEPS:
        raise InputError(f"--steps must be from 2 to {MAX_SWEEP_STEPS:,}, not {arguments.steps}")
    table = cp.sweep(n, np.linspace(arguments.first, arguments.last, arguments.steps), **_study(arguments, show))
    plans, message = table[table["objective"].notna()], "No cap in this range has a plan."
    if len(plans):
        tight, loose = plans.iloc[0], plans.iloc[-1]
        cost, tonnes = (tight[column] - loose[column] for column in ("objective", "emissions"))
        message = (
            f"{len(plans)} of {len(table)} caps have a verified plan. From {loose['cap']:.4g} down to "
            f"{tight['cap']:.4g} t/MWh, cost changes by {cost:+,.0f} and emissions by {tonnes:+,.0f} t."
        )
    columns = ["cap", "status", "objective", "lower_bound", "gap", "emissions", "seconds"]
    return _tabulated(arguments, table, "sweep", message, columns, plot.sweep)


def _site(n: Network, arguments: Namespace, show: Show) -> Outcome:
    buses = None if arguments.buses is None else [bus for bus in arguments.buses.split(",") if bus.strip()]
    table = cp.site(n, arguments.load, arguments.site_cap, buses, **_study(arguments, show))
    best = table.iloc[0]
    if pd.isna(best["objective"]):
        wanted = f"{arguments.load:g} MW under {arguments.site_cap:g} t/MWh"
        message = f"No candidate fits {wanted}: tried bus {listing(table['bus'])}."
    else:
        message = f"Bus {best['bus']!r} is the cheapest site" + (
            "." if pd.isna(best["added_cost"]) else f", adding {best['added_cost']:,.2f}."
        )
        rivals = table.loc[[best["bus"] in close.split("; ") for close in table["too_close_to"]], "bus"]
        if len(rivals):
            message += f" Bus {listing(rivals)} differs from it by less than the search can tell."
    columns = ["rank", "bus", "status", "added_cost", "gap", "footprint", "intensity", "emissions_change", "built"]
    return _tabulated(arguments, table, "sites", message, columns, plot.sites)


_COMMANDS = {
    "solve": _solve,
    "trace": _trace,
    "verify-ac": _verify_ac,
    "compare": _compare,
    "sweep": _sweep,
    "site": _site,
}
