"""The commands that make many runs: compare, sweep and site."""

from __future__ import annotations

import time
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import carbonplan as cp
from carbonplan.cli.outcome import Outcome, Show, given_options
from carbonplan.errors import InputError, listing
from carbonplan.report import plot
from carbonplan.results.result import shedding_in_words, summary_of

if TYPE_CHECKING:
    from pypsa import Network

MAX_SWEEP_STEPS = 10_000


def _study(arguments: Namespace, show: Show) -> dict[str, Any]:
    return given_options(arguments) | {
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
    if sheds := int((table["unserved"].round(1) > 0).sum()):
        columns = [*columns, "unserved"]
        notes.append(
            f"{sheds} of {len(table)} plans shed load, up to {table['unserved'].max():,.1f} MWh: see unserved."
        )
    summary = summary_of(status=status, message=message, seconds=seconds, options=given_options(arguments), notes=notes)
    figures = {name: lambda: draw(table)} if planned else {}
    return Outcome(summary, planned, {name.capitalize(): table[columns]}, {name: table}, figures)


def compare(n: Network, arguments: Namespace, show: Show) -> Outcome:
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


def sweep(n: Network, arguments: Namespace, show: Show) -> Outcome:
    by_cap, values = arguments.clean_share is None, _swept(arguments)
    table = cp.sweep(n, values if by_cap else None, clean_share=None if by_cap else values, **_study(arguments, show))
    column, limit = ("cap", "cap") if by_cap else ("clean_share", "clean share")
    plans, message = table[table["objective"].notna()], f"No {limit} in this range has a plan."
    if len(plans):
        tight, loose = (plans.iloc[0], plans.iloc[-1]) if by_cap else (plans.iloc[-1], plans.iloc[0])
        cost, tonnes = (tight[figure] - loose[figure] for figure in ("objective", "emissions"))
        ends = (
            f"{loose[column]:.4g} down to {tight[column]:.4g} t/MWh"
            if by_cap
            else f"{100 * loose[column]:.4g} up to {100 * tight[column]:.4g} %"
        )
        message = (
            f"{len(plans)} of {len(table)} {limit}s have a verified plan. From {ends}, "
            f"cost changes by {cost:+,.0f} and emissions by {tonnes:+,.0f} t."
        )
    columns = [column, "status", "objective", "lower_bound", "gap", "emissions", "seconds"]
    return _tabulated(arguments, table, "sweep", message, columns, plot.sweep)


def _swept(arguments: Namespace) -> list[float]:
    listed, ends = [share for each in arguments.clean_share or () for share in each], (arguments.first, arguments.last)
    if ends.count(None) != (2 if listed else 0):
        raise InputError("sweep takes either --from and --to, or a list such as --clean-share 0.8,0.9,1")
    if not 2 <= arguments.steps <= MAX_SWEEP_STEPS:
        raise InputError(f"--steps must be from 2 to {MAX_SWEEP_STEPS:,}, not {arguments.steps}")
    return listed or np.linspace(*ends, arguments.steps).tolist()


def site(n: Network, arguments: Namespace, show: Show) -> Outcome:
    buses = None if arguments.buses is None else [bus for bus in arguments.buses.split(",") if bus.strip()]
    given = {name: getattr(arguments, name) for name in ("profile", "shift_max_pu", "budget", "clean_share", "top")}
    table = cp.site(n, arguments.load, arguments.site_cap, buses, **given, **_study(arguments, show))
    best = table.iloc[0]
    if pd.isna(best["objective"]):
        limits = (
            (arguments.site_cap, "{:g} t/MWh"),
            (arguments.budget, "{:g} t"),
            (arguments.clean_share, "a clean share of {:g}"),
        )
        wanted = [each if isinstance(each, str) else form.format(each) for each, form in limits if each is not None]
        message = (
            f"No candidate fits {arguments.load:g} MW under {' and '.join(wanted)}: tried bus {listing(table['bus'])}."
        )
    else:
        message = f"Bus {best['bus']!r} is the cheapest site" + (
            "." if pd.isna(best["added_cost"]) else f", adding {best['added_cost']:,.2f}."
        )
        message += shedding_in_words(best["unserved"])
        others = table[1:][table["objective"][1:].notna()]
        unproved = others.loc[[best["bus"] in close.split("; ") for close in others["too_close_to"]]]
        near = unproved["objective"] - best["objective"] <= np.fmax(unproved["spread"], best["spread"]).fillna(
            0
        ) + 1e-6 * abs(best["objective"])
        if near.any():
            message += f" Bus {listing(unproved['bus'][near])} differs from it by less than the search can tell."
        if not near.all():
            message += f" Bus {listing(unproved['bus'][~near])} came out clearly dearer, but is not proved so."
    columns = [
        "rank",
        "bus",
        "status",
        "added_cost",
        "spread",
        "gap",
        "footprint",
        "intensity",
        "emissions_change",
        "built",
    ]
    columns += ["clean_share"] * ("clean_share" in table)
    columns += ["lowest_intensity", "proved_out_of_reach"] * bool(table["objective"].isna().any())
    outcome = _tabulated(arguments, table, "sites", message, columns, plot.sites)
    if outcome.figures:
        outcome = replace(outcome, figures={"Map of the ranking": lambda: plot.site_map(table, n)} | outcome.figures)
    return outcome
