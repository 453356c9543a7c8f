"""``report.html``: one file that opens offline and leads with the answer."""

from __future__ import annotations

import base64
import warnings
from typing import Any

import jinja2
import xarray as xr

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.report import limit_plots, plot
from carbonplan.report.map_data import map_data
from carbonplan.report.story import Figures, Story

_FIRST_ROWS, _MOST_ROWS = 12, 100

# Snapshots beyond which a page also has duration curves and a view by day and hour.
_LONG = 200


def render(
    title: str,
    story: Story,
    summary: dict[str, Any],
    succeeded: bool,
    flow: CarbonFlow | None = None,
    marginal: xr.DataArray | None = None,
    draws: bool = True,
) -> str:
    """The page: the `story`, and then the map and the figures of any `flow`."""

    def pictures(figures: Figures) -> list[tuple[str, str]]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            return [(text, base64.b64encode(draw()._repr_png_()).decode()) for text, draw in figures.items() if draws]

    flow = None if flow is None or flow.unknown_sources else flow  # a map would show what is unknown as without power
    environment = jinja2.Environment(loader=jinja2.PackageLoader("carbonplan.report"), autoescape=True)
    return environment.get_template("report.html").render(
        title=title,
        headline=story.headline,
        succeeded=succeeded,
        sections=[(section, pictures(section.figures)) for section in story.told],
        first_rows=_FIRST_ROWS,
        most_rows=_MOST_ROWS,
        still_map=[] if flow is None else pictures({"The grid when it emits most": lambda: plot.grid(flow)}),
        map=map_data(flow, marginal) if flow is not None and draws else None,
        flow_pictures=[] if flow is None else pictures(_figures_of(flow)),
        versions=summary["versions"],
    )


def _figures_of(flow: CarbonFlow) -> Figures:
    figures = {"Intensity by bus and time": lambda: plot.intensity(flow)}
    if len(flow.accounts.tables.snapshots) > _LONG:
        figures["Intensity by day and hour"] = lambda: plot.calendar(flow)
        figures["Duration curves"] = lambda: plot.durations(flow)
    if limit_plots.shown_limits(flow):
        figures["Limits, span by span"] = lambda: limit_plots.limits(flow)
    figures["Tonnes emitted and traced"] = lambda: plot.ledger(flow)
    if flow.tanks.sizes["tank"]:
        figures["Energy and carbon in storage"] = lambda: plot.tanks(flow)
    return figures
