"""Plots of a result, and of the studies' tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from carbonplan.errors import InputError
from carbonplan.planning.result import Result
from carbonplan.report.flow_plots import label_time
from carbonplan.report.style import BLUE, GREY, ORANGE, PALETTE, RED, compact, drawing, short

_MOST_SITES = 25
_COST = "Cost (network's currency)"


def dispatch(result: Result) -> Figure:
    """Output by carrier with the limits, beside that of plain OPF."""
    if result.dispatch.empty:
        raise InputError(f"there is no dispatch to plot: the result is {result.status}")
    titles = {"plan": "With carbon limits", "uncapped": "Plain OPF"}
    size = result.dispatch.abs().sum().groupby(level=1).sum().sort_values(ascending=False)
    shown = list(size.index[size > 1e-6][: len(PALETTE)])
    colours = [*PALETTE[: len(shown)], GREY]
    with drawing(3.8) as figure:
        kinds = result.dispatch.columns.unique(0)
        panels = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
        for axes, kind in zip(panels, kinds, strict=True):
            power = result.dispatch[kind]
            layers = np.vstack([power[shown].to_numpy().T, power.drop(columns=shown).sum(axis=1)])
            for part in (layers.clip(min=0), layers.clip(max=0)):
                edges = np.arange(len(power) + 1) - 0.5
                axes.stackplot(edges, np.column_stack([part, part[:, -1]]), colors=colours, step="post", linewidth=0)
            axes.set(title=titles[kind], xlim=(-0.5, len(power) - 0.5))
            label_time(axes, power.index)
        panels[0].set(ylabel="Output (MW)")
        panels[0].yaxis.set_major_formatter(compact())
        names = [short(name) for name in shown] + ["others"] * int((size > 1e-6).sum() > len(shown))
        figure.legend(
            [Patch(color=colour) for colour in colours[: len(names)]][::-1], names[::-1], loc="outside right center"
        )
    return figure


def progress(result: Result) -> Figure:
    """The best plan's cost and the lower bound over the time of the solve."""
    history = result.history.astype({"objective": float, "lower_bound": float})
    with drawing(3.2) as figure:
        axes = figure.subplots()
        seconds = np.append(history["seconds"], result.seconds["total"])
        for column, label, colour, dashes in (
            ("objective", "Best plan", BLUE, "-"),
            ("lower_bound", "Lower bound", ORANGE, "--"),
        ):
            values = np.append(history[column], history[column].tail(1) if len(history) else np.nan)
            axes.step(seconds, values, dashes, where="post", color=colour, label=label, linewidth=2)
        axes.set(title="Plan and bound", xlabel="Time (s)", ylabel=_COST, xlim=(0, None))
        axes.yaxis.set_major_formatter(compact())
        axes.legend()
    return figure


def sweep(table: pd.DataFrame) -> Figure:
    """Cost, its lower bound and emissions over the caps of `carbonplan.sweep`."""
    with drawing(3.6) as figure:
        cost, carbon = figure.subplots(1, 2, sharex=True)
        cost.plot(table["cap"], table["objective"], "o-", color=BLUE, label="Plan")
        cost.plot(table["cap"], table["lower_bound"], "--", color=ORANGE, label="Lower bound")
        if len(missing := table["cap"][table["objective"].isna()]):
            cost.plot(
                missing,
                np.full(len(missing), 0.97),
                "x",
                color=RED,
                transform=cost.get_xaxis_transform(),
                label="No plan",
            )
        carbon.plot(table["cap"], table["emissions"], "o-", color=BLUE)
        for axes, title, label in ((cost, "Cost", _COST), (carbon, "Emissions", "CO\u2082 (t)")):
            axes.set(title=title, xlabel="Cap (t/MWh)", ylabel=label)
            axes.yaxis.set_major_formatter(compact())
        cost.legend()
    return figure


def sites(table: pd.DataFrame) -> Figure:
    """The cheapest sites of `carbonplan.site`, each with how much cheaper its gap leaves room for."""
    best = table[table["objective"].notna()].head(_MOST_SITES)
    added = best["added_cost"].notna().all()
    labels = [short(bus) for bus in best["bus"]]
    title = "Added cost by site" if added else "System cost by site"
    return _ranked(
        labels, best["added_cost" if added else "objective"], best["objective"] - best["lower_bound"], title, "Bus"
    )


def comparison(table: pd.DataFrame) -> Figure:
    """Each method's cost in `carbonplan.compare`, with how much cheaper its bound leaves room for."""
    labels = [
        method if pd.isna(count) else f"{method}, {count} seg."
        for method, count in zip(table["method"], table["segments"], strict=True)
    ]
    return _ranked(labels, table["objective"], table["objective"] - table["lower_bound"], "Cost by method", "")


def _ranked(labels: list[str], cost: pd.Series, room: pd.Series, title: str, kind: str) -> Figure:
    rows = np.arange(len(labels))
    with drawing(1.6 + 0.28 * len(labels)) as figure:
        axes = figure.subplots()
        axes.hlines(rows, cost - room, cost, ORANGE, linewidth=3, label="Not ruled out by the bound")
        axes.plot(cost, rows, "o", color=BLUE, label="Found")
        axes.set_yticks(rows, labels)
        axes.set(title=title, xlabel=_COST, ylabel=kind, ylim=(len(labels) - 0.4, -0.6))
        axes.xaxis.set_major_formatter(compact())
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return figure
