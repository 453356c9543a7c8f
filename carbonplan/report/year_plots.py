"""Plots for horizons too long to follow snapshot by snapshot, and for what they build."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from carbonplan.accounting.compliance import consumption
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.errors import InputError
from carbonplan.graph.spans import local_times, utc_offsets
from carbonplan.report.colours import looks_of
from carbonplan.report.flow_plots import label_months
from carbonplan.report.geometry import span_of
from carbonplan.report.style import GREY, INTENSITY_COLOURS, INTENSITY_LABEL, RED, compact, drawing, short
from carbonplan.results.costs import units_in_words
from carbonplan.results.result import Result

_MOST_CURVES = 6


def durations(flow: CarbonFlow) -> Figure:
    """Duration curves: each bus's intensity and the system's emissions, sorted from the highest."""
    tables, cap = flow.accounts.tables, flow.accounts.bus_caps
    traced, capped = flow.accounts.intensity, np.isfinite(cap).any(axis=0)
    buses = np.flatnonzero((capped | ~capped.any()) & ~np.isnan(traced).all(axis=0))
    buses = buses[np.argsort(-np.nanmean(traced[:, buses], axis=0), kind="stable")]
    named = buses[np.unique(np.linspace(0, len(buses) - 1, min(len(buses), _MOST_CURVES)).astype(int))]

    def curve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(-values, kind="stable")
        return np.cumsum(tables.energy_weight[order]), values[order]

    with drawing(3.6) as figure:
        by_bus, emitted = figure.subplots(1, 2)
        for bus in np.setdiff1d(buses, named)[:: len(buses) // 60 + 1]:
            by_bus.plot(*curve(traced[:, bus]), color="#d0d0d0", linewidth=0.6)
        lines = [by_bus.plot(*curve(traced[:, bus]))[0] for bus in named]
        labels = [short(name, 18) for name in tables.buses[named]]
        if len(caps := np.unique(cap[np.isfinite(cap)])) == 1:
            lines, labels = [*lines, by_bus.axhline(caps[0], color=RED, linestyle=":")], [*labels, "Cap"]
        by_bus.legend(lines, labels, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        by_bus.set(title="Intensity by bus, sorted", xlabel="Hours", ylabel=INTENSITY_LABEL)
        emitted.plot(*curve(flow.accounts.rates["generation"].to_numpy()), color="#444444")
        emitted.set(title="Emissions, sorted", xlabel="Hours", ylabel="CO\u2082 (t/h)")
        emitted.yaxis.set_major_formatter(compact())
    return figure


def calendar(flow: CarbonFlow) -> Figure:
    """The intensity of what the loads take, by day and hour. Scenarios are averaged, and periods follow one another."""
    flow.accounts.unknowns.refuse()
    tables = flow.accounts.tables
    times = tables.snapshots.get_level_values(-1)
    taken, carbon = (
        pd.Series((each.sum(axis=1) * tables.probability).reshape(tables.repeats, len(times)).sum(axis=0))
        for each in consumption(flow.accounts.traced)
    )
    if dated := isinstance(times, pd.DatetimeIndex):
        times = local_times(tables, np.median(utc_offsets(tables), axis=1))[: len(times)]
        day, hour = times.normalize(), times.hour + times.minute / 60
    else:
        day, hour = np.divmod(np.cumsum(tables.hours("stores")[: len(times)]) - tables.hours("stores")[0], 24)
    keys = [np.asarray(hour), tables.horizon[: len(times)], np.asarray(day)]
    table = (carbon / taken.where(taken > 0)).groupby(keys).mean().unstack([1, 2]).sort_index(axis=1)
    days, (low, high) = table.columns.get_level_values(-1), span_of(table.to_numpy())
    with drawing(3.0) as figure:
        axes = figure.subplots()
        frame = {"aspect": "auto", "interpolation": "nearest", "extent": (0, len(days), 24, 0)}
        image = axes.imshow(table, INTENSITY_COLOURS, vmin=low, vmax=high, **frame)  # type: ignore[arg-type]
        if not label_months(axes, days):
            ticks = np.unique(np.linspace(0, len(days) - 1, 7).astype(int))
            labels = [days[at].strftime("%d %b") if dated else f"Day {days[at] + 1:g}" for at in ticks]
            axes.set_xticks(ticks + 0.5, labels)
        axes.set(title="Intensity of all load, by day and hour", ylabel="Hour", yticks=[0, 6, 12, 18, 24])
        figure.colorbar(image, label=INTENSITY_LABEL)
    return figure


def capacities(result: Result) -> Figure:
    """The capacities chosen, by carrier, beside those that plain OPF chooses."""
    if result.flow is None or result.built.empty:
        raise InputError("there are no capacities to plot: nothing is extendable, or there is no plan")
    built = result.built.assign(plain=np.nan if result.effect is None else result.effect.uncapped_capacity)
    built["carrier"] = built["carrier"].mask(built["carrier"] == "", built["component"])
    built["unit"] = units_in_words(built)
    totals = built.groupby(["unit", "carrier"])[["capacity", "plain"]].sum(min_count=1)
    totals = totals[(totals.max(axis=1) > 1e-3) | (totals.max(axis=None) <= 1e-3)].sort_values(
        "capacity", ascending=False
    )
    units = sorted(totals.index.unique("unit"))
    with drawing(1.3 + 0.45 * len(totals) + 0.5 * len(units)) as figure:
        heights = [len(totals.loc[unit]) for unit in units]
        for axes, unit in zip(
            figure.subplots(len(units), squeeze=False, height_ratios=heights)[:, 0], units, strict=True
        ):
            own, rows = totals.loc[unit], np.arange(len(totals.loc[unit]))
            colours, labels = looks_of(result.flow.accounts.tables, own.index)
            axes.barh(rows - 0.2, own["capacity"], 0.38, color=colours)
            plain = axes.barh(rows + 0.2, own["plain"], 0.38, color="white", edgecolor=GREY, hatch="////")
            axes.set_yticks(rows, labels)
            axes.set(xlabel=f"Capacity ({unit})", ylim=(len(rows) - 0.4, -0.6))
            axes.xaxis.set_major_formatter(compact())
        figure.axes[0].set_title("Capacities with carbon limits")
        figure.axes[0].legend([plain], ["Without limits"], loc="lower right", bbox_to_anchor=(1, 1))
    return figure
