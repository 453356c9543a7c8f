"""The spans of time over which a limit holds, or a load keeps its energy. A span is known by its first step."""

from __future__ import annotations

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, sum_at
from carbonplan.errors import InputError, unknown
from carbonplan.graph.tables import Tables

SPANS = ("snapshot", "day", "month", "year")


def span_names(tables: Tables, component: str, attribute: str, default: str, known: tuple[str, ...] = SPANS) -> Array:
    """Each asset's span."""
    given = tables.static(component, attribute)
    spans = np.array([str(each).strip().casefold() or default for each in given], dtype=object)
    for at in np.flatnonzero(~np.isin(spans, known)):
        cause = f"{unknown('span', given[at], known)}; use {', '.join(known)}"
        raise InputError(f"{component} {tables.names(component)[at]!r}, {attribute}: {cause}")
    return spans


def first_steps(tables: Tables, spans: Array, bus: Array | None = None) -> Array:
    """Over (step, asset), the step with which the span begins. None runs over the end of a period or a scenario.

    Days and months are those of the local time at each asset's `bus`.
    """
    offsets, clock = np.zeros((tables.steps, 1)), np.zeros(len(spans), int)
    if bus is not None and np.isin(spans, ("day", "month")).any():
        offsets, clock = np.unique(utc_offsets(tables)[:, bus], axis=1, return_inverse=True)
    which, distinct = pd.MultiIndex.from_arrays([spans, clock.ravel()]).factorize()
    firsts = []
    for span, own in distinct:
        labels = np.column_stack([tables.horizon, _labels(tables, span, offsets[:, own])])
        _, first, same = np.unique(labels, axis=0, return_index=True, return_inverse=True)
        firsts.append(first[same.ravel()])
    table = np.column_stack(firsts)
    return np.broadcast_to(table, (tables.steps, len(spans))) if len(distinct) == 1 else table[:, which]


def utc_offsets(tables: Tables) -> Array:
    """Over (step, bus), the hours by which local time is ahead of the snapshots."""
    offsets = tables.values("Bus", "utc_offset", 0.0)
    for bus in tables.buses[(abs(offsets) > 24).any(axis=0)]:
        raise InputError(f"Bus {bus!r}: utc_offset must be hours, from -24 to 24")
    return offsets


def local_times(tables: Tables, offset: Array) -> pd.DatetimeIndex:
    """Each step's time on a clock that is ahead by the `offset`, in hours over steps."""
    times = pd.DatetimeIndex(np.tile(tables.snapshots.get_level_values(-1), tables.repeats))
    return times + pd.to_timedelta(offset, "h")


def over_spans(table: Array, first: Array) -> Array:
    """The sums of a table over (step, asset), each at the `first` step of its span."""
    cell = first * first.shape[1] + np.arange(first.shape[1])
    return sum_at(cell, np.broadcast_to(table, first.shape), first.size).reshape(first.shape)


def has_dates(tables: Tables) -> bool:
    return isinstance(tables.snapshots.get_level_values(-1), pd.DatetimeIndex)


def _labels(tables: Tables, span: str, offset: Array) -> Array:
    """Days go by the calendar for dated snapshots, and else in runs of 24 hours of storage weighting."""
    if span in ("snapshot", "year"):
        return np.arange(tables.steps) * (span == "snapshot")
    if has_dates(tables):
        times = local_times(tables, offset)
        return np.asarray((12 * times.year + times.month) * 32 + times.day * (span == "day"))
    hours = pd.Series(tables.hours("stores"))
    return ((hours.groupby(tables.horizon).cumsum() - hours).round(6) // 24).to_numpy(int)
