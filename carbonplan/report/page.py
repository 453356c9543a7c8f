"""``report.html``: one file that opens offline and leads with the answer."""

from __future__ import annotations

import base64
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import to_hex

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.report import limit_plots, plot
from carbonplan.report.geometry import picture_of
from carbonplan.report.style import INTENSITY_COLOURS, MARGINAL_COLOURS
from carbonplan.results.result import facts
from carbonplan.tolerances import CAP_TOLERANCE, IDLE_MW

# Bytes of map data, which holds every hour of a year of 585 buses. Beyond it the slider skips snapshots.
_MAP_BYTES = 8_500_000
_MOST_ROWS = 100

# Snapshots beyond which a page also has duration curves and a view by day and hour.
_LONG = 200

# A bus is one byte: a level of the colour scale or the mark for no power, plus a bit for being over its cap.
_LEVELS, _NO_POWER, _OVER_CAP = 126, 127, 128


def render(
    title: str,
    summary: dict[str, Any],
    succeeded: bool,
    tables: dict[str, pd.DataFrame],
    figures: Sequence[tuple[str, Any]] = (),
    flow: CarbonFlow | None = None,
    marginal: xr.DataArray | None = None,
) -> str:
    """The page. `figures` are (description, figure) pairs, to which `flow` adds the map and its own."""
    figures = list(figures)
    if flow is not None:
        own: list[tuple[str, Any]] = [
            ("Intensity by bus and time", plot.intensity(flow)),
            ("Tonnes emitted and billed", plot.ledger(flow)),
        ]
        own += [("Energy and carbon in storage", plot.tanks(flow))] if flow.tanks.sizes["tank"] else []
        own += [("Limits, span by span", limit_plots.limits(flow))] if limit_plots.shown_limits(flow) else []
        year: list[tuple[str, Any]] = []
        if len(flow._tables.snapshots) > _LONG:
            year = [("Duration curves", plot.durations(flow)), ("Intensity by day and hour", plot.calendar(flow))]
        figures = year + own[:1] + figures[:-1] + own[1:] + figures[-1:]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        pictures = [(text, _encoded(figure._repr_png_())) for text, figure in figures]
    environment = jinja2.Environment(loader=jinja2.PackageLoader("carbonplan.report"), autoescape=True)
    return environment.get_template("report.html").render(
        title=title,
        summary=summary,
        succeeded=succeeded,
        facts=facts(summary),
        tables=[
            (name, list(table), cells_of(table.head(_MOST_ROWS)), len(table))
            for name, table in tables.items()
            if len(table)
        ],
        pictures=pictures,
        map=None if flow is None else _map(flow, marginal),
    )


def cells_of(table: pd.DataFrame) -> list[list[str]]:
    """A table's cells as text for reading."""

    def text(value: Any, column: str) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return str(value)
        if column == "gap":
            return f"{round(value, 4) + 0.0:.2%}"
        return (
            f"{value:,.0f}"
            if abs(value) >= 1e4
            else f"{value:,.1f}"
            if abs(value) >= 10
            else f"{round(value, 6) + 0.0:.4g}"
        )

    return [[text(value, column) for column, value in row.items()] for row in table.astype(object).to_dict("records")]


def _map(flow: CarbonFlow, marginal: xr.DataArray | None = None) -> dict[str, Any]:
    tables, picture = flow._tables, picture_of(flow)
    (low, high), branches = picture.span, len(picture.start)
    stride = math.ceil(
        tables.steps * (len(tables.buses) * (1 + (marginal is not None)) + branches / 4 + 30) / _MAP_BYTES
    )
    traced, power = picture.intensity[::stride], picture.power[::stride]
    level = np.nan_to_num(((traced - low) / (high - low) * _LEVELS).round(), nan=_NO_POWER).astype(np.uint8)
    level |= np.uint8(_OVER_CAP) * (traced > picture.cap[::stride] + CAP_TOLERANCE)
    span = np.ptp(picture.position, axis=0)
    place = (picture.position - picture.position.min(axis=0) - span / 2) / max(span.max(), 1e-9)
    rates = None
    if marginal is not None:
        values = flow._narrowed(marginal)[::stride]
        # Around zero, and without the few extremes next to congested lines, which would wash out the rest.
        reach = max(float(np.quantile(abs(np.nan_to_num(values)), 0.98)), 1e-3)
        steps = np.nan_to_num(((values / reach).clip(-1, 1) + 1) * _LEVELS / 2, nan=_NO_POWER).round().astype(np.uint8)
        colours = [to_hex(MARGINAL_COLOURS(each / _LEVELS)) for each in range(_LEVELS + 1)]
        rates = {"low": -reach, "high": reach, "colours": colours, "levels": _encoded(steps.tobytes())}
    return {
        "marginal": rates,
        "names": [str(name) for name in tables.buses],
        "x": place[:, 0].round(4).tolist(),
        "y": (-place[:, 1]).round(4).tolist(),
        "start": picture.start.tolist(),
        "end": picture.end.tolist(),
        "labels": [tables.label(step) for step in range(0, tables.steps, stride)],
        "first": int(flow._rates["generation"].iloc[::stride].argmax()),
        "low": low,
        "high": high,
        "colours": [to_hex(INTENSITY_COLOURS(each / _LEVELS)) for each in range(_LEVELS + 1)],
        "levels": _encoded(level.tobytes()),
        "forward": _encoded(np.packbits(power > IDLE_MW).tobytes()),
        "backward": _encoded(np.packbits(power < -IDLE_MW).tobytes()),
    }


def _encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()
