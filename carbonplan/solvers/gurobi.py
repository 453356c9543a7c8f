"""The Gurobi back end."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import SolverError, import_extra
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Solution, cost_scale
from carbonplan.solvers.clock import Clock

logger = logging.getLogger(__name__)


class GurobiSession:
    """A `Session` on Gurobi, which also takes exact products."""

    def __init__(self) -> None:
        self._gurobi = import_extra("gurobipy", "gurobi")
        with self._plain_errors():
            self._environment = self._gurobi.Env(params={"OutputFlag": 0})
        self._model: Any = None
        self._is_lp = False

    def load(self, program: Program) -> None:
        basis = self._basis(program)
        self._model = model = self._gurobi.Model(env=self._environment)
        model.Params.DualReductions = 0  # tell infeasible from unbounded
        model.Params.FeasibilityTol = 1e-8
        self._scale, self._is_lp = cost_scale(program.cost), not program.integer.any()
        kinds = np.where(program.integer, "I", "C")
        self._x = model.addMVar(program.columns, program.lower, program.upper, program.cost / self._scale, kinds)
        model.ObjCon = program.offset / self._scale
        # Gurobi's rows have one side, so a row with two different sides is added twice.
        self._ranged = np.isfinite(program.row_lower) & np.isfinite(program.row_upper)
        self._ranged &= program.row_lower != program.row_upper
        self._rows = model.addMConstr(program.matrix, self._x, *_one_side(program.row_lower, program.row_upper))
        self._floors = model.addMConstr(program.matrix[self._ranged], self._x, ">", program.row_lower[self._ranged])
        model.update()
        if basis is not None and self._is_lp and len(basis[1]) == model.NumConstrs:
            model.setAttr("VBasis", basis[0])
            model.setAttr("CBasis", basis[1])

    def add_products(self, product: Array, first: Array, second: Array) -> None:
        """Require ``x[product] == x[first] * x[second]``."""
        if len(product):
            self._model.addConstr(self._x[product] == self._x[first] * self._x[second])
            self._is_lp = False

    def seed(self, x: Array) -> None:
        """Start the next MILP from a known solution."""
        self._x.Start = x

    def set_cost(self, cost: Array) -> None:
        self._scale = cost_scale(cost)
        self._x.Obj, self._model.ObjCon = cost / self._scale, 0.0

    def set_column_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        variables = self._x[columns].tolist()
        self._model.setAttr("LB", variables, lower.tolist())
        self._model.setAttr("UB", variables, upper.tolist())

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        for attribute, values in zip(("Sense", "RHS"), _one_side(lower, upper), strict=True):
            self._model.setAttr(attribute, self._rows[rows].tolist(), values.tolist())

    def solve(self, clock: Clock, gap: float = 1e-6, nodes: int | None = None) -> Solution:
        model, status = self._model, self._gurobi.GRB
        if clock.expired:
            return Solution("stopped")
        model.Params.TimeLimit, model.Params.MIPGap = min(clock.remaining, 1e20), gap
        model.Params.NodeLimit = nodes or np.inf
        model.Params.OutputFlag = int(not self._is_lp and logger.isEnabledFor(logging.DEBUG))
        with self._plain_errors():
            model.optimize(None if self._is_lp else lambda running, _: running.terminate() if clock.expired else None)

        if model.Status == status.INFEASIBLE:
            return Solution.infeasible()
        if model.Status in (status.UNBOUNDED, status.INF_OR_UNBD):
            return Solution("unbounded")
        optimal = model.Status == status.OPTIMAL
        stopped = model.Status in (status.TIME_LIMIT, status.INTERRUPTED, status.NODE_LIMIT)
        if not optimal and (self._is_lp or not stopped):
            return Solution("stopped" if stopped else "failed")
        bound = model.ObjVal if self._is_lp else model.ObjBound
        bound = bound * self._scale if bound > -status.INFINITY else -np.inf
        if not model.SolCount:
            return Solution("stopped", bound=bound)
        return Solution("optimal" if optimal else "stopped", self._x.X, model.ObjVal * self._scale, bound)

    def duals(self) -> tuple[Array, Array]:
        rows = np.array(self._rows.Pi)
        if self._ranged.any():
            rows[self._ranged] += self._floors.Pi
        return rows * self._scale, self._x.RC * self._scale

    def _basis(self, program: Program) -> tuple[list[int], list[int]] | None:
        if not self._is_lp or self._model.NumVars != program.columns:
            return None
        try:
            return self._model.getAttr("VBasis"), self._model.getAttr("CBasis")
        except (self._gurobi.GurobiError, AttributeError):  # the last solve left none
            return None

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except self._gurobi.GurobiError as error:
            too_large = error.errno == self._gurobi.GRB.Error.SIZE_LIMIT_EXCEEDED
            cause = "The problem is too large for this Gurobi licence" if too_large else f"Gurobi cannot run: {error}"
            raise SolverError(
                f"{cause}. HiGHS needs no licence: use --solver highs (scip for --method global)"
            ) from None


def _one_side(lower: Array, upper: Array) -> tuple[Array, Array]:
    has_floor_only = np.isinf(upper) & np.isfinite(lower)
    return np.where(lower == upper, "=", np.where(has_floor_only, ">", "<")), np.where(has_floor_only, lower, upper)
