"""The HiGHS back end."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.errors import SolverError
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Session, Solution
from carbonplan.solvers.convex import INTERIOR_SIZE, solve_convex
from carbonplan.solvers.interior import solve_interior, solve_quadratic

logger = logging.getLogger(__name__)

_Status = highspy.HighsModelStatus
_STOPPED = (_Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit)
_DECIDED = (_Status.kOptimal, _Status.kInfeasible, _Status.kUnbounded, _Status.kUnboundedOrInfeasible, *_STOPPED)
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX, _DEVEX, _CHOSEN_BY_HIGHS = 1, 4, 1, -1
_BOUND_PERTURBATION = "primal_simplex_bound_perturbation_multiplier"
_COST_PERTURBATION = "dual_simplex_cost_perturbation_multiplier"
_UNSCALED, _EQUILIBRATED = 0, 2
# Presolve, the kind of simplex and the scaling, in turn, after a bad basis, cycling or an inaccurate end.
_ATTEMPTS = (
    ("choose", _DUAL_SIMPLEX, _EQUILIBRATED),
    ("off", _DUAL_SIMPLEX, _EQUILIBRATED),
    ("choose", _PRIMAL_SIMPLEX, _EQUILIBRATED),
    ("off", _DUAL_SIMPLEX, _UNSCALED),  # tolerances that are met in the scaled LP may be missed in the LP itself
)


class HighsSession(Session):
    """A `Session` on HiGHS. The user's `options` win over those that it would set."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self._highs, self._options = highspy.Highs(), {"output_flag": False, **(options or {})}
        self._shape, self._had_integers = (-1, -1), False
        self._error = ""
        for option, value in self._options.items():
            if self._highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
                raise SolverError(f"HiGHS rejected the option {option}={value!r}")
        self._options = dict(options or {})
        self._set("simplex_dual_edge_weight_strategy", _DEVEX)  # steepest edge weights are dear to restart
        self._set("small_matrix_value", 1e-12)

    def minimise(self, cost: Array, clock: Clock) -> Solution:
        self._set(_BOUND_PERTURBATION, 0.0)  # over a few dozen pivots, undoing it costs more than it saves
        return super().minimise(cost, clock)

    def basis(self) -> Any:
        return self._highs.getBasis()

    def start_from(self, x: Array) -> None:
        """HiGHS makes a basis of the columns and rows that are off their limits there."""
        solution = highspy.HighsSolution()
        solution.col_value = x.clip(self.program.lower, self.program.upper)
        self._highs.setSolution(solution)

    def duals(self) -> Array:
        return np.array(self._highs.getSolution().row_dual, float) * self.scale

    def solve_interior(self, program: Program, clock: Clock, gap: float, for_bound: bool = False) -> Solution:
        """HiGHS's own interior point methods are several times slower on long horizons, so it offers only simplex."""
        solution = solve_interior(program, clock, gap, for_bound)
        if solution.outcome != "failed":
            return solution
        self._set("simplex_dual_edge_weight_strategy", _CHOSEN_BY_HIGHS)
        return solve_convex(self, program, clock, gap)

    def solve_quadratic(self, program: Program, hessian: sp.sparray | None, gap: float, iterations: int) -> Solution:
        """By PIQP, as HiGHS has only an active set method for them."""
        return solve_quadratic(program, hessian, gap, iterations)

    def _load(self, basis: Any) -> None:
        highs, program, matrix = self._highs, self.program, self.program.matrix
        extends = program.columns == self._shape[1] and program.rows >= self._shape[0] and not self._had_integers
        added = 0
        if basis is None and extends:
            basis, added = highs.getBasis(), program.rows - self._shape[0]
        status = highs.passModel(
            program.columns,
            program.rows,
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            program.offset / self.scale,
            program.cost / self.scale,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            program.integer.astype(np.int32),
        )
        if status == highspy.HighsStatus.kError or not np.isfinite(matrix.data).all():
            raise SolverError("HiGHS refused the model: look for NaN, infinite or extreme values among the inputs")
        is_warm = basis is not None and basis.valid and not self.branches
        # Perturbed costs would move a degenerate optimum by hundreds of pivots, where a few dozen are needed.
        self._set(_COST_PERTURBATION, 0.0 if is_warm else 1.0)
        if is_warm:
            if added:
                basis.row_status = [*basis.row_status, *[highspy.HighsBasisStatus.kBasic] * added]
            basis.alien = True  # new coefficients may have made it singular
            highs.setBasis(basis)
        self._shape, self._had_integers = (program.rows, program.columns), self.branches
        self._set("simplex_strategy", _DUAL_SIMPLEX)
        self._set("simplex_iteration_limit", 2**31 - 1 if self.branches else self.most_pivots)
        self._set("output_flag", self.branches and logger.isEnabledFor(logging.DEBUG))

    def _pass_cost(self) -> None:
        cost = self.program.cost / self.scale
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        self._highs.changeObjectiveOffset(self.program.offset / self.scale)
        self._set("simplex_strategy", _PRIMAL_SIMPLEX)

    def _pass_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper)

    def _solve(self, clock: Clock, gap: float, node_limit: int | None) -> Solution:
        highs, integer = self._highs, self.branches
        if integer:
            self._set("mip_rel_gap", gap)
            self._set("mip_max_nodes", node_limit or 2**31 - 1)
        status = self._run(clock)
        if status == _Status.kUnboundedOrInfeasible or (status == _Status.kInfeasible and self._is_doubted(node_limit)):
            status = self._afresh(clock, "off", _DUAL_SIMPLEX)
        for attempt in _ATTEMPTS:
            if status not in _DECIDED:
                status = self._afresh(clock, *attempt)

        self.nodes += max(highs.getInfo().mip_node_count, 0) if integer else 0
        if status == _Status.kInfeasible:
            return Solution.infeasible()
        if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
            return Solution("unbounded")
        if status != _Status.kOptimal and not (integer and status in _STOPPED):
            return Solution("stopped" if status in _STOPPED else "failed", cause=self._error)
        info = highs.getInfo()
        bound = info.mip_dual_bound * self.scale if integer else -np.inf
        if status != _Status.kOptimal and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution("stopped", bound=bound)
        x, objective = np.array(highs.getSolution().col_value, float), info.objective_function_value * self.scale
        return Solution("optimal" if status == _Status.kOptimal else "stopped", x, objective, bound)

    def _ray(self, clock: Clock) -> Array | None:
        return np.asarray(self._highs.getDualRay()[2]) if self._highs.getDualRayExist()[1] else None

    def _is_doubted(self, node_limit: int | None) -> bool:
        """Presolve's "infeasible" has no certificate. It can be wrong beside a big-M, or limits that nearly meet."""
        return node_limit is None if self.branches else not self._highs.getDualRayExist()[1]

    def _afresh(self, clock: Clock, presolve: str, strategy: int, scaling: int = _EQUILIBRATED) -> Any:
        self._highs.clearSolver()
        self._set(_BOUND_PERTURBATION, 1.0)
        self._set(_COST_PERTURBATION, 1.0)
        self._set("simplex_strategy", strategy)
        self._set("presolve", presolve)
        self._set("simplex_scale_strategy", scaling)
        status = self._run(clock)
        self._set("presolve", "choose")
        self._set("simplex_scale_strategy", _EQUILIBRATED)
        return status

    def _run(self, clock: Clock) -> Any:
        highs = self._highs
        # An LP's limit is on all the time that this instance has run.
        seconds = min(clock.remaining, float(self._options.get("time_limit", np.inf)))
        highs.setOptionValue("time_limit", seconds + (0.0 if self.branches else highs.getRunTime()))

        def poll(event: Any) -> None:
            event.interrupt(clock.expired)  # HiGHS keeps the flag from one run to the next, so it is lowered too

        if self.branches:
            highs.cbMipInterrupt.subscribe(poll)
        elif self._shape[0] > INTERIOR_SIZE:  # a poll for Ctrl-C costs a Python call in every iteration
            highs.cbSimplexInterrupt.subscribe(poll)
            highs.cbIpmInterrupt.subscribe(poll)
        try:
            failed = highs.run() == highspy.HighsStatus.kError
            if failed and self._options.get("threads"):  # HiGHS keeps the count of its first run in each thread
                highs.resetGlobalScheduler(True)
                failed = highs.run() == highspy.HighsStatus.kError
        finally:
            highs.clearCallbacks()
        self._error = ""
        if failed:
            options = f", with the solver_options {self._options}" if self._options else ""
            self._error = f"HiGHS ended in an error ({highs.modelStatusToString(highs.getModelStatus())}){options}"
            logger.debug(self._error)
            return _Status.kSolveError
        return highs.getModelStatus()

    def _set(self, option: str, value: Any) -> None:
        if option not in self._options and self._highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise SolverError(f"HiGHS rejected the option {option}={value!r}")
