"""The calls of the interior point libraries. It imports nothing of ours, so that their process starts quickly."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

_MOST_ITERATIONS = 200

# A relative gap above which nothing is to be proved, so that the duals need not be accurate.
_ROUGH = 2e-4

# Relative gap and residual of an iterate that is still of use. Whoever takes it checks its rows and its duals.
_NEAR_GAP, _NEAR_RESIDUAL = 5e-3, 1e-6


Answer = tuple[str, Any, Any]  # the status, the solution and the row duals


def with_piqp(
    matrix: sp.csr_array, given: Any, gap: float, hessian: Any = None, most: int = _MOST_ITERATIONS
) -> Answer:
    import piqp

    floor, ceiling = given["row_lower"], given["row_upper"]
    equal, solver = floor == ceiling, piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter, settings.eps_duality_gap_rel = most, gap
    settings.eps_duality_gap_abs = 100 * gap  # for an optimum of zero; the scaled ones are far larger
    settings.eps_abs, settings.eps_rel = np.clip(gap * 10, 1e-5, 3e-4), np.clip(gap / 100, 1e-8, 1e-7)
    settings.reg_lower_limit, settings.reg_finetune_lower_limit = 1e-9, 1e-11
    equations, inequalities = sp.csc_matrix(matrix[equal]), sp.csc_matrix(matrix[~equal])
    rows = equations, floor[equal], inequalities, floor[~equal], ceiling[~equal]
    solver.setup(
        _hessian(given) if hessian is None else sp.csc_matrix(hessian),
        given["cost"],
        *rows,
        given["lower"],
        given["upper"],
    )
    names = {"PIQP_SOLVED": "solved", "PIQP_PRIMAL_INFEASIBLE": "infeasible"}
    status, result, duals = solver.solve().name, solver.result, np.zeros(len(equal))
    duals[equal], duals[~equal] = -result.y, result.z_l - result.z_u
    near = result.info.duality_gap_rel < _NEAR_GAP and result.info.primal_res_rel < _NEAR_RESIDUAL
    return names.get(status, "solved" if near else status), np.array(result.x), duals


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
