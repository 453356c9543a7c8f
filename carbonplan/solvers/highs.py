"""The HiGHS back end."""

from __future__ import annotations

import logging
from typing import Any

import highspy
import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import SolverError
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Solution, cost_scale
from carbonplan.solvers.clock import Clock

logger = logging.getLogger(__name__)

_Status = highspy.HighsModelStatus
_STOPPED = (_Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit, _Status.kIterationLimit)
_DECIDED = (_Status.kOptimal, _Status.kInfeasible, _Status.kUnbounded, *_STOPPED)
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX, _DEVEX = 1, 4, 1

# Rows from which an LP is slow enough to poll for Ctrl-C, which costs a Python call in every iteration.
_SLOW_ROWS = 20_000


class HighsSession:
    """A `Session` on HiGHS."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._shape, self._scale, self._integer = (-1, -1), 1.0, False
        self._set("output_flag", False)
        self._set("simplex_dual_edge_weight_strategy", _DEVEX)  # steepest edge weights are dear to restart
        self._set("small_matrix_value", 1e-12)

    def load(self, program: Program) -> None:
        highs, matrix = self._highs, program.matrix
        extends = program.columns == self._shape[1] and program.rows >= self._shape[0] and not self._integer
        basis = highs.getBasis() if extends else None
        self._scale, self._integer = cost_scale(program.cost), bool(program.integer.any())
        status = highs.passModel(
            program.columns,
            program.rows,
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            program.offset / self._scale,
            program.cost / self._scale,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            program.integer.astype(np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the model: look for NaN, infinite or extreme values among the inputs")
        if basis is not None and basis.valid and not self._integer:
            if added := program.rows - self._shape[0]:
                basis.row_status = [*basis.row_status, *[highspy.HighsBasisStatus.kBasic] * added]
            basis.alien = True  # new coefficients may have made it singular
            highs.setBasis(basis)
        self._shape = program.rows, program.columns
        self._set("simplex_strategy", _DUAL_SIMPLEX)
        self._set("output_flag", self._integer and logger.isEnabledFor(logging.DEBUG))

    def set_cost(self, cost: Array) -> None:
        self._scale = cost_scale(cost)
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost / self._scale)
        self._highs.changeObjectiveOffset(0.0)
        self._set("simplex_strategy", _PRIMAL_SIMPLEX)

    def set_column_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper)

    def solve(self, clock: Clock, gap: float = 1e-6, nodes: int | None = None) -> Solution:
        highs = self._highs
        if clock.expired:
            return Solution("stopped")
        if self._integer:
            self._set("mip_rel_gap", gap)
            self._set("mip_max_nodes", nodes or 2**31 - 1)
        status = self._run(clock)
        if status not in _DECIDED:  # a bad basis, or presolve unable to tell infeasible from unbounded
            highs.clearSolver()
            self._set("simplex_strategy", _DUAL_SIMPLEX)
            self._set("presolve", "off" if status == _Status.kUnboundedOrInfeasible else "choose")
            status = self._run(clock)
            self._set("presolve", "choose")

        if status == _Status.kInfeasible:
            return Solution.infeasible()
        if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
            return Solution("unbounded")
        if status != _Status.kOptimal and not (self._integer and status in _STOPPED):
            return Solution("stopped" if status in _STOPPED else "failed")
        info = highs.getInfo()
        objective = info.objective_function_value * self._scale
        bound = info.mip_dual_bound * self._scale if self._integer else objective
        if status != _Status.kOptimal and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution("stopped", bound=bound)
        x = np.array(highs.getSolution().col_value)
        return Solution("optimal" if status == _Status.kOptimal else "stopped", x, objective, bound)

    def duals(self) -> tuple[Array, Array]:
        solution = self._highs.getSolution()
        return np.array(solution.row_dual) * self._scale, np.array(solution.col_dual) * self._scale

    def _run(self, clock: Clock) -> Any:
        highs = self._highs
        # An LP's limit is on all the time that this instance has run.
        self._set("time_limit", clock.remaining + (0.0 if self._integer else highs.getRunTime()))

        def poll(event: Any) -> None:
            if clock.expired:
                event.interrupt()

        if self._integer:
            highs.cbMipInterrupt.subscribe(poll)
        elif self._shape[0] > _SLOW_ROWS:
            highs.cbSimplexInterrupt.subscribe(poll)
        try:
            highs.run()
        finally:
            highs.clearCallbacks()
        return highs.getModelStatus()

    def _set(self, option: str, value: Any) -> None:
        if self._highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise SolverError(f"HiGHS rejected the option {option}={value!r}")
