"""The one rule for noise and for huge values, in every range that is derived and every bound from duals.

1. A coefficient of `NOISE` or less is zero, as it is for PyPSA.
2. A sum is moved to its safe side by the rounding that its terms allow.
3. A small divisor magnifies the tolerance of its row, so that is added first.
4. An end beyond `HUGE` is no end.

Each of the last three only widens a range. A lower end is minus the upper end of the negated quantity.
"""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array
from carbonplan.tolerances import ROW_TOLERANCE

# A sine at sunset is 1e-16. linopy drops such coefficients before any solve.
NOISE = 1e-10

# Under this a divisor is small. A row with no other entry then stays a row, and does not become a bound.
SMALL = 1e-3

# As a big-M or a corner of an envelope, anything larger only ruins a solver's accuracy.
HUGE = 1e9

# Share of its terms by which a sum in floating point may be off.
_ROUNDING = 1e-14

# An error under the solvers' feasibility tolerance is not added, so that an exact zero stays one.
_NEGLIGIBLE = 1e-7


def without_noise(coefficients: Array) -> Array:
    return np.where(abs(coefficients) <= NOISE, 0.0, coefficients)


def rounding_error(size: Array | float) -> Array:
    """By how much a sum may be off whose terms add up to `size` in absolute value."""
    error = _ROUNDING * np.asarray(size)
    return np.where(error > _NEGLIGIBLE, error, 0.0)


def upper_end(total: Array | float, size: Array | float, divisor: Array) -> Array:
    """The most that x can be if ``divisor * x <= total``, a sum of terms of that `size`. No divisor is negative."""
    most = total + rounding_error(size) + ROW_TOLERANCE * (divisor < SMALL)
    known = abs(most) <= HUGE * divisor
    return np.divide(most, divisor, out=np.full(known.shape, np.inf), where=known & (divisor > 0))


def without_huge(low: Array, high: Array) -> tuple[Array, Array]:
    """The ranges from `low` to `high`, widened until every end is infinite or within `HUGE` of zero."""
    return np.where(low < -HUGE, -np.inf, np.minimum(low, HUGE)), np.where(high > HUGE, np.inf, np.maximum(high, -HUGE))
