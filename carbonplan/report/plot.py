"""``carbonplan.plot``: functions that each return a Matplotlib figure."""

from carbonplan.report.flow_plots import grid, intensity, ledger, tanks
from carbonplan.report.result_plots import (
    additions,
    comparison,
    convergence,
    dispatch,
    progress,
    ranges,
    site_map,
    sites,
    sweep,
)
from carbonplan.report.year_plots import calendar, capacities, durations

__all__ = [
    "additions",
    "calendar",
    "capacities",
    "comparison",
    "convergence",
    "dispatch",
    "durations",
    "grid",
    "intensity",
    "ledger",
    "progress",
    "ranges",
    "site_map",
    "sites",
    "sweep",
    "tanks",
]
