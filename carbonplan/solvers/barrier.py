"""The script that `helper` runs, to answer pickled calls of `solve`. It imports nothing of ours, to start quickly."""

from __future__ import annotations

import ctypes
import os
import pickle
import signal
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

_MOST_ITERATIONS = 200

# A relative gap above which nothing is to be proved, so that the duals need not be accurate.
_ROUGH = 2e-4

# Relative gap and residual of an iterate that is still of use. Whoever takes it checks its rows and its duals.
_NEAR_GAP, _NEAR_RESIDUAL = 5e-3, 1e-6

# PIQP's ordering takes time in the square of a column's length, which is minutes for a capacity in an hourly year. It
# sets aside only those longer than ten times the root of the program's size. In a large program the rest are cut up.
_LARGE, _LONG, _PIECE = 500_000, 1000, 200

Answer = tuple[str, Any, Any]  # the status, the solution and the row duals


def with_piqp(matrix: sp.csr_array, given: Any, gap: float) -> Answer:
    import piqp

    height, width = matrix.shape
    matrix, given = _in_pieces(matrix, given)
    floor, ceiling = given["row_lower"], given["row_upper"]
    equal, solver = floor == ceiling, piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter, settings.eps_duality_gap_rel = _MOST_ITERATIONS, gap
    settings.eps_duality_gap_abs = 100 * gap  # for an optimum of zero; the scaled ones are far larger
    settings.eps_abs, settings.eps_rel = np.clip(gap * 10, 1e-5, 3e-4), np.clip(gap / 100, 1e-8, 1e-7)
    settings.reg_lower_limit, settings.reg_finetune_lower_limit = 1e-9, 1e-11
    equations, inequalities = sp.csc_matrix(matrix[equal]), sp.csc_matrix(matrix[~equal])
    rows = equations, floor[equal], inequalities, floor[~equal], ceiling[~equal]
    solver.setup(_hessian(given), given["cost"], *rows, given["lower"], given["upper"])
    names = {"PIQP_SOLVED": "solved", "PIQP_PRIMAL_INFEASIBLE": "infeasible"}
    status, result, duals = solver.solve().name, solver.result, np.zeros(len(equal))
    duals[equal], duals[~equal] = -result.y, result.z_l - result.z_u
    near = result.info.duality_gap_rel < _NEAR_GAP and result.info.primal_res_rel < _NEAR_RESIDUAL
    return names.get(status, "solved" if near else status), np.array(result.x[:width]), duals[:height]


def _in_pieces(matrix: sp.csr_array, given: Any) -> tuple[sp.csr_array, Any]:
    """The same program, with each long column's entries shared out among copies that equations tie to it."""
    (height, width), entries = matrix.shape, matrix.tocsc()
    length = np.diff(entries.indptr)
    pieces = np.where((length > _LONG) & (length < 10 * np.sqrt(height + width)), -(-length // _PIECE), 0)
    if height + width < _LARGE or not pieces.any():
        return matrix, given
    column, original = np.repeat(np.arange(width), length), np.repeat(np.arange(width), pieces)
    copy = width + (np.cumsum(pieces) - pieces)[column] + (np.arange(entries.nnz) - entries.indptr[column]) // _PIECE
    same, zeros = sp.eye_array(width + len(original), format="csr"), np.zeros(len(original))
    places = entries.indices, np.where(pieces[column] > 0, copy, column)
    shared_out = sp.csr_array((entries.data, places), (height, width + len(original)))
    longer = {name: np.append(given[name], zeros) for name in ("cost", "curvature", "row_lower", "row_upper")}
    longer |= {name: np.append(given[name], given[name][original]) for name in ("lower", "upper")}
    return sp.vstack([shared_out, same[width:] - same[original]], format="csr"), longer


def with_clarabel(matrix: sp.csr_array, given: Any, gap: float) -> Answer:
    import clarabel

    floor, ceiling = np.append(given["row_lower"], given["lower"]), np.append(given["row_upper"], given["upper"])
    equal = floor == ceiling
    sides = [np.flatnonzero(each) for each in (equal, np.isfinite(ceiling) & ~equal, np.isfinite(floor) & ~equal)]
    row, sign = np.concatenate(sides), np.repeat([1.0, 1.0, -1.0], [len(side) for side in sides])
    stacked = sp.diags_array(sign) @ sp.vstack([matrix, sp.eye_array(matrix.shape[1])], format="csr")[row]
    cones = [clarabel.ZeroConeT(len(sides[0])), clarabel.NonnegativeConeT(len(row) - len(sides[0]))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter, settings.max_threads = False, _MOST_ITERATIONS, 1
    settings.tol_gap_rel, settings.tol_feas = gap, 1e-7 if gap > _ROUGH else 1e-9
    settings.tol_infeas_abs = settings.tol_infeas_rel = 1e-11
    limit = np.where(sign > 0, ceiling[row], -floor[row])
    result = clarabel.DefaultSolver(
        _hessian(given), given["cost"], sp.csc_matrix(stacked), limit, cones, settings
    ).solve()
    names = {"Solved": "solved", "PrimalInfeasible": "infeasible", "AlmostSolved": "solved"}
    duals = np.bincount(row, -sign * np.array(result.z), len(equal))[: matrix.shape[0]]
    status, spread = str(result.status), abs(result.obj_val - result.obj_val_dual)
    near = spread < _NEAR_GAP * abs(result.obj_val) and result.r_prim < _NEAR_RESIDUAL
    return names.get(status, "solved" if near else status), np.array(result.x), duals


def _hessian(given: Any) -> sp.csc_matrix:
    hessian = sp.csc_matrix(sp.diags_array(2 * given["curvature"]))
    hessian.eliminate_zeros()
    return hessian


def solve(library: str, matrix: sp.csr_array, given: Any, gap: float) -> Answer:
    return {"piqp": with_piqp, "clarabel": with_clarabel}[library](matrix, given, gap)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: do not outlive a parent that is killed
    with os.fdopen(os.dup(1), "wb") as answers, suppress(EOFError):
        os.dup2(2, 1)  # what a library prints must not get among the answers
        while True:
            pickle.dump(solve(*pickle.load(sys.stdin.buffer)), answers)
            answers.flush()


if __name__ == "__main__":
    main()
