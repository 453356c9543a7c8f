"""Valid inequalities for the master: how far each tank's level can move in each window.

Cuts would tell it as much, but one cut adds up the misses of all tanks, and it would take many rounds.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse
from carbonplan.formulation.program import Program
from carbonplan.rounding import HUGE, SMALL, rounding_error

# A row with more capacities than this is about a whole grid, not about what fills one tank.
_MOST_ENTRIES = 12


def level_limits(program: Program, timed: Array, home: Array, tank: Array, linked: Array) -> tuple[sp.csr_array, Array]:
    """Rows ``matrix @ x <= limit`` on the `linked` columns that every solution meets. Each row has a `home` window.

    They are the sums of a tank's balances over a window, with every other column at its most helpful.
    """
    equal, entries = program.row_lower == program.row_upper, program.matrix.tocoo()
    of_row = np.full(program.rows, -1)
    np.maximum.at(of_row, entries.row, tank[entries.col])
    balances = np.flatnonzero(equal & (of_row >= 0) & (home >= 0))
    keys, key = np.unique(of_row[balances] * (home.max() + 1) + home[balances], return_inverse=True)
    sums = sparse((len(keys), program.rows), (key, balances, 1.0))

    (falling, lowest), (rising, highest) = (_end(program, timed, linked, sign) for sign in (-1.0, 1.0))
    # A store's power has no limits but those of what else is at its bus.
    free = np.isinf(lowest) & np.isinf(highest)
    alone = equal & (of_row < 0) & (abs(program.matrix).sign() @ free == 1)
    defining = np.flatnonzero(alone[entries.row] & free[entries.col] & (abs(entries.data) >= SMALL))
    defining = defining[np.unique(entries.col[defining], return_index=True)[1]]
    through = sparse(
        program.matrix.shape[::-1], (entries.col[defining], entries.row[defining], 1 / entries.data[defining])
    )
    sums = sums - sums @ program.matrix @ through

    both = sp.vstack([sums, -sums], format="csr")
    total = both @ program.matrix
    total.data[abs(total.data) < 1e-12] = 0.0
    above, below = total.maximum(0), (-total).maximum(0)
    matrix = sp.csr_array(-above @ falling - below @ rising)
    constants = np.where(equal, program.row_upper, 0.0)
    size = abs(both) @ abs(constants) + above @ abs(lowest) + below @ abs(highest)
    limit = both @ constants + above @ lowest + below @ highest + rounding_error(size)
    matrix.eliminate_zeros()
    useful = (abs(limit) <= HUGE) & (abs(matrix) @ timed > 0) & (np.diff(matrix.indptr) <= _MOST_ENTRIES)
    return matrix[useful], limit[useful]


def _end(program: Program, timed: Array, linked: Array, sign: float) -> tuple[sp.csr_array, Array]:
    """``sign * x <= matrix @ x + constant``, where the matrix has only `linked` columns."""
    entries = program.matrix.tocoo()
    own = (abs(program.matrix).sign() @ timed == 1)[entries.row] & timed[entries.col] & ~linked[entries.col]
    row, column, entry = entries.row[own], entries.col[own], sign * entries.data[own]
    end = np.where(entry > 0, program.row_upper[row], program.row_lower[row]) / entry
    used = np.flatnonzero(np.isfinite(end) & (abs(entry) >= SMALL))
    used = used[np.unique(column[used], return_index=True)[1]]
    constant = np.where(linked, 0.0, program.upper if sign > 0 else -program.lower)
    constant[column[used]] = end[used]
    rows = sparse(program.matrix.shape[::-1], (column[used], row[used], -1 / entry[used]))
    return sp.csr_array(rows @ program.matrix @ sp.diags_array(1.0 * ~timed) + sp.diags_array(sign * linked)), constant
