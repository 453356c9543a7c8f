"""A plot of the limits that no map of the buses shows: means over spans, and limits on loads, links and zones."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from carbonplan.accounting.compliance import Standing
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import anywhere
from carbonplan.graph.rules import CAP
from carbonplan.report.style import BLUE, RED, compact, drawing, short

_MOST_PANELS, _COLUMNS = 9, 3


def shown_limits(flow: CarbonFlow) -> list[tuple[Standing, int]]:
    """Each such limit with its asset's position, those that bind first."""
    found = []
    for standing in flow.accounts.compliance.standings:
        limit, binds = standing.limit, anywhere(standing.binds)
        on_the_map = limit.by_snapshot & (limit.rule == CAP and limit.component == "Bus")
        assets = np.flatnonzero(~np.isnan(standing.traced).all(axis=0) & ~on_the_map)
        found += [(not binds[asset], standing, int(asset)) for asset in assets]
    return [(standing, asset) for _, standing, asset in sorted(found, key=lambda each: each[0])]


def limits(flow: CarbonFlow) -> Figure:
    """What was traced in each span, beside what is allowed."""
    flow.accounts.unknowns.refuse()
    shown = shown_limits(flow)
    panels, tables = shown[:_MOST_PANELS], flow.accounts.tables
    rows, columns = -(-len(panels) // _COLUMNS), min(len(panels), _COLUMNS)
    with drawing(0.7 + 2.3 * rows) as figure:
        for place, (standing, asset) in enumerate(panels, start=1):
            axes, limit, rule = figure.add_subplot(rows, columns, place), standing.limit, standing.limit.rule
            spans = np.flatnonzero(~np.isnan(standing.traced[:, asset]))
            traced, allowed = (rule.stated(table[spans, asset]) for table in (standing.traced, standing.allowed))
            edges = np.arange(len(spans) + 1)
            axes.stairs(traced, edges, fill=True, color=BLUE, label="Traced")
            axes.stairs(allowed, edges, baseline=None, color=RED, linewidth=2, label="Limit")
            ends = sorted({0, len(spans) - 1})
            labels = [tables.label(spans[at]).removesuffix(":00").removesuffix(" 00:00") for at in ends]
            axes.set_xticks(np.array(ends) + 0.5, labels, fontsize=8)
            name = short(tables.names(limit.component)[asset], 20)
            axes.set(title=f"{name}: {rule.name.replace('_', ' ')}", ylabel=rule.unit or "share")
            axes.yaxis.set_major_formatter(compact())
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
        more = f": {len(panels)} of {len(shown):,}" * (len(shown) > len(panels))
        figure.suptitle(f"Limits, span by span{more}", x=0.01, ha="left", fontsize=11)
    return figure
