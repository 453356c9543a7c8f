"""Plots of a carbon flow."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import offset_copy

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.errors import InputError
from carbonplan.report.colours import looks_of
from carbonplan.report.geometry import picture_of, span_of
from carbonplan.report.style import (
    BLUE,
    GREY,
    INTENSITY_COLOURS,
    INTENSITY_LABEL,
    RED,
    RINGS,
    compact,
    drawing,
    short,
)
from carbonplan.results.words import amount
from carbonplan.tolerances import IDLE_MW

# Buses up to which each is named.
_NAMED = 60
_MOST_LINES = 6


def grid(flow: CarbonFlow, snapshot: Any = None) -> Figure:
    """The grid coloured by intensity, with flow arrows, at `snapshot` (default: the one that emits most)."""
    tables, picture = flow.accounts.tables, picture_of(flow)
    try:
        step = (
            flow.accounts.rates["generation"].fillna(0.0).argmax()
            if snapshot is None
            else np.arange(tables.steps)[tables.index.get_loc(snapshot)]
        )
    except (KeyError, TypeError):
        raise InputError(f"{snapshot!r} is not one of the network's snapshots") from None
    step = int(np.ravel(step)[0])
    position, power, traced = picture.position, picture.power[step], picture.intensity[step]
    size = float(np.clip(9000 / len(position), 14, 260))
    with drawing(7.0) as figure:
        axes = figure.subplots()
        ends = np.stack([position[picture.start], position[picture.end]], axis=1)
        weight = abs(power) / abs(power).max(initial=1e-9)
        axes.add_collection(
            LineCollection(list(ends), colors="#b0b0b0", linewidths=0.4 + weight * size**0.5 / 3, zorder=1)
        )
        along = (ends[:, 1] - ends[:, 0]) * np.sign(power)[:, None]
        length = np.hypot(*along.T)
        shown = (abs(power) > IDLE_MW) & (length > 0.02 * np.ptp(position, axis=0).max())
        if shown.any():
            head = {"headwidth": 4, "headlength": 5, "headaxislength": 4.5, "width": size**0.25 * 0.45, "units": "dots"}
            arrows = (*ends[shown].mean(axis=1).T, *(along[shown] / length[shown, None]).T)
            axes.quiver(
                *arrows, color="#444444", pivot="mid", angles="xy", scale=1 / (5.2 * head["width"]), zorder=2, **head
            )
        (x, y), (low, high) = position.T, picture.span
        plants, standing = picture.plants, picture.standing[step]
        beside = offset_copy(axes.transData, figure, -0.75 * size**0.5, 0.6 * size**0.5, "points")
        for (carrier, colour), own in plants.groupby(["carrier", "colour"], sort=False):
            bus = own["bus"].to_numpy()
            axes.scatter(x[bus], y[bus], size / 2.5, colour, marker="^", transform=beside, label=carrier, zorder=3)
        for kind in np.unique(standing[standing > 0]):
            words, colour, width = RINGS[kind]
            axes.plot([], "o", mfc="none", mec=colour, mew=width * 0.7, ms=9, label=words.capitalize())
        _, colours, widths = zip(*(RINGS[kind] for kind in standing), strict=True)
        outline: dict[str, Any] = {"edgecolors": colours, "linewidths": np.array(widths) * size**0.5 / 16}
        outline |= {"cmap": INTENSITY_COLOURS, "vmin": low, "vmax": high, "plotnonfinite": True}
        dots = axes.scatter(x, y, size, traced, zorder=3, **outline)
        if len(plants) or standing.any():
            figure.legend(loc="outside lower center", ncols=6, fontsize=9)
        for name, place in zip(tables.buses if len(position) <= _NAMED else [], position, strict=False):
            axes.annotate(short(name, 16), tuple(place), (7, 7), textcoords="offset points", fontsize=8)
        axes.set(aspect="equal", title=f"Carbon flow at {tables.label(step)}")
        axes.margins(0.08)
        axes.set_axis_off()
        figure.colorbar(dots, shrink=0.6, label=INTENSITY_LABEL)
    return figure


def intensity(flow: CarbonFlow) -> Figure:
    """Intensity by bus and time, and each bus's range against its cap. Shows the capped buses, if there are any."""
    tables, cap = flow.accounts.tables, flow.accounts.bus_caps
    traced = flow.accounts.intensity
    capped = np.isfinite(cap).any(axis=0)
    buses = np.flatnonzero(capped | ~capped.any())
    known = pd.DataFrame(traced[:, buses])
    order = np.argsort(-known.mean().fillna(-np.inf).to_numpy(), kind="stable")
    buses, known, rows = buses[order], known[order], np.arange(len(buses))
    with drawing(float(np.clip(1.8 + 0.17 * len(buses), 2.6, 7.0))) as figure:
        by_time, by_bus = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
        low, high = span_of(known.to_numpy())
        image = by_time.imshow(known.T, INTENSITY_COLOURS, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=by_time, label=INTENSITY_LABEL, location="right")
        label_time(by_time, tables.index)
        names = [short(name) for name in tables.buses[buses]]
        by_time.set_yticks(*((rows, names) if len(buses) <= 40 else ([], [])), fontsize=8)
        by_time.set(
            title="Intensity by bus and time", ylabel=f"{'Capped buses' if capped.any() else 'Buses'}: {len(buses):,}"
        )
        thin = min(1.0, 60 / len(buses))
        by_bus.hlines(rows, known.min(), known.max(), GREY, linewidth=2 * thin**0.5, label="Range")
        by_bus.plot(known.mean(), rows, "o", color=BLUE, markersize=4 * thin**0.5, label="Mean")
        if capped.any():
            highest = np.where(np.isfinite(cap[:, buses]), cap[:, buses], -np.inf).max(axis=0)
            steady = ((cap[:, buses] == highest) | np.isinf(cap[:, buses])).all()
            by_bus.plot(
                highest,
                rows,
                "|",
                color=RED,
                markersize=9 * thin**0.5,
                markeredgewidth=2,
                label="Cap" if steady else "Highest cap",
            )
        by_bus.set(xlabel=INTENSITY_LABEL)
        by_bus.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, columnspacing=0.8, handletextpad=0.3)
    return figure


def tanks(flow: CarbonFlow) -> Figure:
    """Energy and carbon in the largest water tanks, and in all others together."""
    names = [short(name) for name in flow.tanks["tank"].to_numpy()]
    if not names:
        raise InputError("there is no tank to plot: the network has no storage, or was traced as load_generator")
    energy, carbon = (flow.accounts.narrowed(flow.tanks[key]) for key in ("energy", "carbon"))
    order = np.argsort(-energy.max(axis=0), kind="stable")
    own, others = order[:_MOST_LINES], order[_MOST_LINES:]
    with drawing(4.6) as figure:
        upper, lower = figure.subplots(2, 1, sharex=True)
        for axes, held, label in ((upper, energy, "Energy (MWh)"), (lower, carbon, "Carbon (t)")):
            lines = axes.plot(held[:, own], marker="." if len(held) < 50 else None)
            lines += axes.plot(held[:, others].sum(axis=1), "--", color=GREY) if len(others) else []
            axes.set(ylabel=label)
            axes.yaxis.set_major_formatter(compact())
        upper.set(title="Storage")
        label_time(lower, flow.accounts.tables.index)
        figure.legend(
            lines,
            [names[tank] for tank in own] + [f"{len(others)} others"] * bool(len(others)),
            loc="outside right upper",
        )
    return figure


def ledger(flow: CarbonFlow) -> Figure:
    """Who emits (Scope 1, by carrier) and who is billed (Scope 2: the largest loads, losses and storage)."""
    flow.accounts.unknowns.refuse()
    table = flow.ledger()
    emitters, loads = table[table["scope"] == 1], table[table["account"] == "loads"]
    emitted = emitters.groupby(emitters["carrier"].mask(emitters["carrier"] == "", emitters["component"]))[
        "tonnes"
    ].sum()
    billed = _largest(loads.groupby("name")["tonnes"].sum(), 8, "other loads")
    billed = pd.concat([billed, flow.emissions[["losses", "storage"]].rename(str.capitalize)])
    with drawing(3.8) as figure:
        sides = (_largest(emitted, 10, "other carriers"), "Emitted by"), (billed, "Traced to")
        looks = (
            looks_of(flow.accounts.tables, sides[0][0].index),
            ([GREY] * len(billed), [short(name) for name in billed.index]),
        )
        for axes, (tonnes, title), (colour, names) in zip(figure.subplots(1, 2), sides, looks, strict=True):
            bars = axes.barh(np.arange(len(tonnes)), tonnes.round(3) + 0.0, color=colour)
            axes.bar_label(bars, [amount(round(each, 3)) for each in tonnes], padding=3, fontsize=8)
            axes.set_yticks(np.arange(len(tonnes)), names)
            axes.set(title=title, xlabel="CO\u2082 (t)", ylim=(max(len(tonnes), 4) - 0.4, -0.6))
            axes.xaxis.set(major_formatter=compact(), major_locator=MaxNLocator(4))
            axes.margins(x=0.3)
    return figure


def label_time(axes: Axes, index: pd.Index) -> None:
    """Name a few of the steps along the horizontal axis."""
    if label_months(axes, index):
        return
    dated = isinstance(index, pd.DatetimeIndex)
    form = "%H:%M" if dated and index[-1] - index[0] < pd.Timedelta(days=1) else "%d %b\n%H:%M"
    form = "%d %b" if dated and index[-1] - index[0] > pd.Timedelta(days=14) else form

    def label(step: float, _: int) -> str:
        if not (float(step).is_integer() and 0 <= step < len(index)):
            return ""
        name = index[int(step)]
        return (
            name.strftime(form)
            if dated
            else "\n".join(short(each, 16) for each in (name if isinstance(name, tuple) else [name]))
        )

    axes.xaxis.set(
        major_locator=MaxNLocator(5 if dated else 3, integer=True, min_n_ticks=1), major_formatter=FuncFormatter(label)
    )
    axes.set_xlabel("Time")


def label_months(axes: Axes, times: pd.Index) -> bool:
    """Put a tick where each month begins, if the `times` run over several. Says whether they do."""
    if not isinstance(times, pd.DatetimeIndex) or times.max() - times.min() < pd.Timedelta(days=90):
        return False
    begins = np.flatnonzero(np.diff(12 * times.year + times.month, prepend=-1))
    begins = begins[:: -(-len(begins) // 12)]
    form = "%b" if times.max() - times.min() <= pd.Timedelta(days=366) else "%b\n%Y"
    axes.set_xticks(begins, times[begins].strftime(form), fontsize=8)
    return True


def _largest(tonnes: pd.Series, most: int, rest: str) -> pd.Series:
    ordered = tonnes.iloc[np.argsort(-tonnes.abs().to_numpy(), kind="stable")]
    if len(ordered) <= most + 1:
        return ordered
    return pd.concat([ordered.iloc[:most], pd.Series({f"{len(ordered) - most} {rest}": ordered.iloc[most:].sum()})])
