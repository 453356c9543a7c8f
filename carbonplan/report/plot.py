"""``carbonplan.plot``: functions that each return a Matplotlib figure."""

from carbonplan.report.flow_plots import grid, intensity, ledger, tanks
from carbonplan.report.result_plots import comparison, dispatch, progress, sites, sweep

__all__ = ["comparison", "dispatch", "grid", "intensity", "ledger", "progress", "sites", "sweep", "tanks"]
