"""The tolerances that define a verified plan. Those of one algorithm stand beside that algorithm."""

# t/MWh by which a traced intensity may exceed its cap.
CAP_TOLERANCE = 1e-5

# Share of a budget by which traced tonnes may exceed it; of one tonne, for a smaller budget.
BUDGET_TOLERANCE = 1e-6

# Share of a limit over several snapshots that may be left, if it is to count as binding.
USED_UP = 5e-3

# MW up to which a bus counts as idle: its intensity is NaN and no cap binds.
IDLE_MW = 1e-4

# MW below which a flow is a solver's rounding. Small enough to leave an intensity within its tolerance.
NOISE_MW = 1e-10

# MW, and share of the throughput, by which a traced bus may be out of balance: results rounded for print pass.
IMBALANCE_MW = 1e-2
IMBALANCE_SHARE = 1e-5

# By how much a plan may break a linear row, relative to the row's largest term (or to 1).
ROW_TOLERANCE = 1e-6

# MW or MWh by which each term of an equation may be off at the most, however large it is.
BALANCE_TOLERANCE = 1e-3

# Share of a plan's cost by which a bound may exceed it through rounding. More is a solver's error.
BOUND_TOLERANCE = 5e-6

# MW, Mvar or MVA by which an AC point may miss an equation or a limit; and per unit of voltage, or radians.
AC_POWER = 1e-3
AC_PER_UNIT = 1e-6
