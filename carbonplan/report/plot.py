"""``carbonplan.plot``: functions that each return a Matplotlib figure."""

from carbonplan.report.flow_plots import grid, intensity, ledger, tanks
from carbonplan.report.result_plots import comparison, convergence, dispatch, progress, site_map, sites, sweep
from carbonplan.report.year_plots import calendar, capacities, durations

__all__ = [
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
    "site_map",
    "sites",
    "sweep",
    "tanks",
]
