"""Plots of a result, and of the studies' tables."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from carbonplan.errors import InputError
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.ports import LINKS
from carbonplan.graph.tables import Tables
from carbonplan.report.colours import looks_of
from carbonplan.report.flow_plots import label_time
from carbonplan.report.geometry import positions_of
from carbonplan.report.style import BLUE, GREY, ORANGE, RED, compact, drawing, short
from carbonplan.results.costs import additions_in
from carbonplan.results.result import PLANNED, Result
from carbonplan.results.words import STATUS_WORDS

if TYPE_CHECKING:
    from pypsa import Network

_MOST_SITES, _MOST_CARRIERS, _MOST_STEPS = 25, 14, 400
_COST = "Cost (network's currency)"


def dispatch(result: Result) -> Figure:
    """Output by carrier with the limits, beside that of plain OPF."""
    if result.dispatch.empty:
        raise InputError(f"there is no dispatch to plot: the result is {result.status}")
    titles = {"plan": "With carbon limits", "uncapped": "Without limits"}
    size = result.dispatch.abs().sum().groupby(level=1).sum().sort_values(ascending=False)
    shown = list(size.index[size > 1e-6][:_MOST_CARRIERS])
    colours, names = looks_of(None if result.flow is None else result.flow.accounts.tables, shown)
    colours, steps = [*colours, GREY], len(result.dispatch)
    # A long horizon is drawn in means of whole days, or of as many snapshots as it takes.
    width = -(-steps // _MOST_STEPS)
    if width > 1 and isinstance(times := result.dispatch.index, pd.DatetimeIndex):
        day = max(round(pd.Timedelta(days=1) / (times[1] - times[0])), 1) if times[1] > times[0] else 1
        width = -(-width // day) * day
    with drawing(3.8) as figure:
        kinds = result.dispatch.columns.unique(0)
        panels = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
        for axes, kind in zip(panels, kinds, strict=True):
            power = (
                result.dispatch[kind].groupby(np.arange(steps) // width).mean().set_axis(result.dispatch.index[::width])
            )
            layers = np.vstack([power[shown].to_numpy().T, power.drop(columns=shown).sum(axis=1)])
            for part in (layers.clip(min=0), layers.clip(max=0)):
                edges = np.arange(len(power) + 1) - 0.5
                axes.stackplot(edges, np.column_stack([part, part[:, -1]]), colors=colours, step="post", linewidth=0)
            axes.set(title=titles[kind], xlim=(-0.5, len(power) - 0.5))
            label_time(axes, power.index)
        panels[0].set(ylabel="Output (MW)" if width == 1 else f"Output (MW, means of {width} time steps)")
        panels[0].yaxis.set_major_formatter(compact())
        names += ["others"] * int((size > 1e-6).sum() > len(shown))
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
            ("lower_bound", "No plan costs less", ORANGE, "--"),
        ):
            values = np.append(history[column], history[column].tail(1) if len(history) else np.nan)
            axes.step(seconds, values, dashes, where="post", color=colour, label=label, linewidth=2)
        axes.set(title="The gap while solving", xlabel="Time (s)", ylabel=_COST, xlim=(0, None))
        axes.yaxis.set_major_formatter(compact())
        axes.legend()
    return figure


def sweep(table: pd.DataFrame) -> Figure:
    """Cost, its lower bound and emissions over the caps, or the clean shares, of `carbonplan.sweep`."""
    swept, name = _swept(table)
    with drawing(3.6) as figure:
        cost, carbon = figure.subplots(1, 2, sharex=True)
        cost.plot(swept, table["objective"], "o-", color=BLUE, label="Plan")
        planned = table["objective"].notna()
        cost.plot(swept, table["lower_bound"].where(planned), "--", color=ORANGE, label="No plan costs less")
        for status, colour in {"infeasible": RED, "no_solution": GREY, "error": "black"}.items():
            missing, label = swept[table["status"] == status], STATUS_WORDS[status].capitalize()
            for axes in (cost, carbon) if len(missing) else ():
                axes.vlines(missing, 0, 1, colour, ":", transform=axes.get_xaxis_transform(), label=label)
        carbon.plot(swept, table["emissions"], "o-", color=BLUE)
        for axes, title, label in ((cost, "Cost", _COST), (carbon, "Emissions", "CO\u2082 (t)")):
            axes.set(title=title, xlabel=name, ylabel=label)
            axes.yaxis.set_major_formatter(compact())
        figure.legend(*cost.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def additions(table: pd.DataFrame) -> Figure:
    """What each plan of `carbonplan.sweep` builds, by carrier."""
    (swept, name), added = _swept(table), additions_in(table)
    if not added.shape[1]:
        raise InputError("there is nothing to plot: no plan of the sweep builds anything")
    colours, _ = looks_of(None, added)
    with drawing(3.6) as figure:
        axes = figure.subplots()
        lines = [
            axes.plot(swept, added[title], "o-", color=colour)[0] for title, colour in zip(added, colours, strict=True)
        ]
        axes.set(title="What to build", xlabel=name, ylabel="Added capacity")
        axes.yaxis.set_major_formatter(compact())
        figure.legend(lines, [short(title) for title in added], loc="outside right center")
    return figure


def _swept(table: pd.DataFrame) -> tuple[pd.Series, str]:
    return (table["cap"], "Cap (t/MWh)") if "cap" in table else (100 * table["clean_share"], "Clean share (%)")


def ranges(table: pd.DataFrame) -> Figure:
    """The least and the most of each choice in `carbonplan.alternatives`, and what the cheapest plan builds."""
    ends = table.dropna(subset="added").groupby(["choice", "unit"], sort=False)
    low, high, cheapest = ends["added"].min(), ends["added"].max(), ends["added_when_cheapest"].first()
    rows = np.arange(len(low))
    with drawing(1.6 + 0.35 * len(rows)) as figure:
        axes = figure.subplots()
        axes.barh(rows, low.clip(lower=0), 0.5, color=BLUE, label="In every plan found")
        axes.barh(rows, high - low, 0.5, low, color=ORANGE, label="A choice")
        axes.plot(cheapest, rows, "|", color="black", markersize=16, markeredgewidth=2, label="Cheapest plan")
        axes.set_yticks(rows, [f"{short(choice)} ({unit})" for choice, unit in low.index])
        axes.set(title="What may be built", xlabel="Added capacity", ylim=(len(rows) - 0.4, -0.6))
        axes.xaxis.set_major_formatter(compact())
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
    return figure


def sites(table: pd.DataFrame) -> Figure:
    """The cheapest sites of `carbonplan.site`, each with how far apart its different starts ended."""
    cost, title = _cost_of_sites(table)
    best = table[cost.notna()].head(_MOST_SITES)
    labels, cost, title = [short(bus) for bus in best["bus"]], cost[best.index], f"{title} by site"
    if "cost_per_mwh" in best:
        return _ranked(labels, cost, -best["premium_per_mwh"], title, "Bus", "For the limits")
    if "spread" in best and best["spread"].notna().any():
        return _ranked(labels, cost, best["spread"], title, "Bus", "Spread between starts")
    return _ranked(labels, cost, best["lower_bound"] - best["objective"], title, "Bus")


def _cost_of_sites(table: pd.DataFrame) -> tuple[pd.Series, str]:
    """What the sites are ranked by, and its name."""
    if "cost_per_mwh" in table:
        return table["cost_per_mwh"], "Cost per MWh"
    is_added = table["added_cost"][table["objective"].notna()].notna().all()
    return (table["added_cost"], "Added cost") if is_added else (table["objective"], "System cost")


def site_map(table: pd.DataFrame, n: Network) -> Figure:
    """The sites of `carbonplan.site` on the grid `n`, coloured by cost, with the ranks of the cheapest."""
    tables = Tables(n)
    start, end = (np.concatenate([tables.bus_of(kind, side) for kind in BRANCHES + LINKS]) for side in ("bus0", "bus1"))
    position, (cost, label) = positions_of(tables, start, end), _cost_of_sites(table)
    (x, y), planned = position[tables.buses.get_indexer(table["bus"])].T, cost.notna().to_numpy()
    with drawing(6.5) as figure:
        axes = figure.subplots()
        wires = list(np.stack([position[start], position[end]], axis=1))
        axes.add_collection(LineCollection(wires, colors="#c4c4c4", linewidths=0.6, zorder=1))
        axes.scatter(position[:, 0], position[:, 1], 6, "#b0b0b0", zorder=2)
        dots = axes.scatter(x[planned], y[planned], 150, cost[planned], cmap="YlGnBu_r", edgecolors="#333333", zorder=3)
        if not planned.all():
            axes.scatter(x[~planned], y[~planned], 70, RED, marker="x", label="No plan", zorder=3)
            axes.legend(loc="lower right")
        for at, (rank, bus) in enumerate(table.loc[planned, ["rank", "bus"]].head(10).to_numpy()):
            axes.annotate(f"#{rank} {short(bus, 16)}", (x[at], y[at]), (8, 6), textcoords="offset points", fontsize=9)
        axes.set(aspect="equal", title="Sites by rank")
        axes.margins(0.08)
        axes.set_axis_off()
        figure.colorbar(dots, shrink=0.6, label=label, format=compact())
    return figure


def comparison(table: pd.DataFrame) -> Figure:
    """Each method's cost in `carbonplan.compare`, with how much cheaper its bound leaves room for. Only plans count."""
    table = table[table["status"].isin(PLANNED)]
    return _ranked(_methods(table), table["objective"], table["lower_bound"] - table["objective"], "Cost by method", "")


def convergence(table: pd.DataFrame) -> Figure:
    """The best plan's cost and the bound over time, for each method in a table of `carbonplan.compare`."""
    if not table.attrs.get("history"):
        raise InputError("the table has no history: give the one that compare returned")
    history = pd.DataFrame(table.attrs["history"]).astype(dict.fromkeys(("objective", "lower_bound"), float))
    runs, shown = dict(list(history.groupby(np.array(_methods(history))))), _methods(table[table["method"] != "opf"])
    with drawing(4.6) as figure:
        axes = figure.subplots()
        for name, colour in zip((name for name in shown if name in runs), cycle(map(colormaps["tab10"], range(10)))):
            own = runs[name]
            axes.step(own["seconds"], own["objective"], "o-", where="post", color=colour, label=name, markevery=[-1])
            axes.step(own["seconds"], own["lower_bound"], "--", where="post", color=colour)
        axes.set(title="Plans (solid) and bounds (dashed)", xlabel="Time (s)", ylabel=_COST, xlim=(0, None))
        axes.yaxis.set_major_formatter(compact())
        figure.legend(loc="outside right center")
    return figure


def _methods(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["method"], table["segments"], strict=True)
    return [method if pd.isna(count) else f"{method}, {count:.0f} seg." for method, count in pairs]


def _ranked(
    labels: list[str],
    cost: pd.Series,
    reach: pd.Series,
    title: str,
    kind: str,
    doubt: str = "Gap: not ruled out",
) -> Figure:
    rows = np.arange(len(labels))
    with drawing(1.6 + 0.28 * len(labels)) as figure:
        axes = figure.subplots()
        axes.hlines(rows, cost + reach, cost, ORANGE, linewidth=3, label=doubt)
        axes.plot(cost, rows, "o", color=BLUE, label="Found")
        axes.set_yticks(rows, labels)
        axes.set(title=title, xlabel=_COST, ylabel=kind, ylim=(len(labels) - 0.4, -0.6))
        axes.xaxis.set_major_formatter(compact())
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return figure
