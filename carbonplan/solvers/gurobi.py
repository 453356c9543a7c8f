"""The Gurobi back end."""

from __future__ import annotations

import logging
import threading
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.errors import SolverError, import_extra
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Session, Solution, meets_rows
from carbonplan.solvers.convex import solve_convex

logger = logging.getLogger(__name__)

_DUAL_SIMPLEX, _BARRIER = 1, 2


class _Licence:
    """An environment, which holds a licence token until nothing refers to this."""

    def __init__(self) -> None:
        with _plain_errors():
            self.environment = import_extra("gurobipy", "gurobi").Env(params={"OutputFlag": 0})
        weakref.finalize(self, self.environment.dispose)


# By thread, as an environment must not be shared between threads.
_LICENCES: dict[int, _Licence] = {}


def release_licences() -> None:
    """Give back this process's tokens, each as soon as its last session has gone."""
    _LICENCES.clear()


class GurobiSession(Session):
    """A `Session` on Gurobi, which also takes exact products. The user's `options` win over those that it would set."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self._gurobi, self._options = import_extra("gurobipy", "gurobi"), dict(options or {})
        self._model: Any = None
        self._has_products = False
        thread = threading.get_ident()
        self._licence = _LICENCES[thread] = _LICENCES.get(thread) or _Licence()

    def __del__(self) -> None:
        if getattr(self, "_model", None) is not None:
            self._model.dispose()

    @property
    def branches(self) -> bool:
        return super().branches or self._has_products

    def add_products(self, product: Array, first: Array, second: Array) -> None:
        """Require ``x[product] == x[first] * x[second]``."""
        if len(product):
            self._model.addConstr(self._x[product] == self._x[first] * self._x[second])
            self._has_products = True

    def seed(self, x: Array) -> None:
        """Start the next MILP from a known solution."""
        self._x.Start = x

    def duals(self) -> Array:
        return self._by_row("Pi") * self.scale

    def solve_interior(self, program: Program, clock: Clock, gap: float, for_bound: bool = False) -> Solution:
        self._options |= {"Method": _BARRIER, "Crossover": 0, "BarConvTol": gap}
        return solve_convex(self, program, clock, gap)

    def _load(self, basis: Any) -> None:
        program, basis = self.program, basis or self.basis()
        if self._model is not None:
            self._model.dispose()
        self._model = model = self._gurobi.Model(env=self._licence.environment)
        model.Params.DualReductions = 0  # tell infeasible from unbounded
        model.Params.FeasibilityTol = 1e-8
        kinds = np.where(program.integer, "I", "C")
        self._x = model.addMVar(program.columns, program.lower, program.upper, program.cost / self.scale, kinds)
        model.ObjCon = program.offset / self.scale
        # Gurobi's rows have one side, so a row with two different sides is added twice.
        self._ranged = np.isfinite(program.row_lower) & np.isfinite(program.row_upper)
        self._ranged &= program.row_lower != program.row_upper
        self._rows = model.addMConstr(program.matrix, self._x, *_one_side(program.row_lower, program.row_upper))
        self._floors = model.addMConstr(program.matrix[self._ranged], self._x, ">", program.row_lower[self._ranged])
        model.update()
        if basis is not None and not self.branches and len(basis[1]) == model.NumConstrs:
            model.setAttr("VBasis", basis[0])
            model.setAttr("CBasis", basis[1])

    def _pass_cost(self) -> None:
        self._x.Obj, self._model.ObjCon = self.program.cost / self.scale, self.program.offset / self.scale

    def _pass_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        for attribute, values in zip(("Sense", "RHS"), _one_side(lower, upper), strict=True):
            self._model.setAttr(attribute, self._rows[rows].tolist(), values.tolist())

    def _solve(self, clock: Clock, gap: float, nodes: int | None) -> Solution:
        """An interior point's word counts only if it is a solution that meets the rows. Simplex settles the rest."""
        solution = self._attempt(clock, gap, nodes)
        if self.branches or self._options.get("Method") != _BARRIER or solution.outcome == "stopped":
            return solution
        if solution.x is not None and meets_rows(self.program, solution.x, gap):
            return solution
        self._options["Method"] = _DUAL_SIMPLEX
        self._model.reset()
        return self._attempt(clock, gap, nodes)

    def _attempt(self, clock: Clock, gap: float, nodes: int | None) -> Solution:
        model, status, branches = self._model, self._gurobi.GRB, self.branches
        model.Params.TimeLimit, model.Params.MIPGap = np.inf, gap
        model.Params.NodeLimit = nodes or np.inf
        model.Params.IterationLimit = np.inf if branches else self.most_pivots
        model.Params.OutputFlag = int(branches and logger.isEnabledFor(logging.DEBUG))
        for option, value in self._options.items():
            model.setParam(option, value)
        self._run(clock)

        if model.Status == status.INFEASIBLE:
            return Solution.infeasible()
        if model.Status in (status.UNBOUNDED, status.INF_OR_UNBD):
            return Solution("unbounded")
        optimal = model.Status == status.OPTIMAL
        stopped = model.Status in (status.TIME_LIMIT, status.INTERRUPTED, status.NODE_LIMIT, status.SOLUTION_LIMIT)
        if not optimal and not (branches and stopped):
            return Solution("stopped" if stopped else "failed")
        bound = model.ObjBound * self.scale if branches and model.ObjBound > -status.INFINITY else -np.inf
        if not model.SolCount:
            return Solution("stopped", bound=bound)
        return Solution("optimal" if optimal else "stopped", self._x.X, model.ObjVal * self.scale, bound)

    def _run(self, clock: Clock) -> None:
        model, slow = self._model, self.branches or "Method" in self._options
        model.Params.TimeLimit = min(clock.remaining, model.Params.TimeLimit, 1e20)
        with _plain_errors():
            model.optimize((lambda running, _: running.terminate() if clock.expired else None) if slow else None)

    def _ray(self, clock: Clock) -> Array | None:
        self._model.Params.InfUnbdInfo, self._model.Params.Method = 1, 1
        self._model.reset()
        self._run(clock)
        try:
            return self._by_row("FarkasDual")
        except (self._gurobi.GurobiError, AttributeError):
            return None

    def _by_row(self, attribute: str) -> Array:
        values = np.array(self._rows.getAttr(attribute))
        if self._ranged.any():
            values[self._ranged] += self._floors.getAttr(attribute)
        return values

    def basis(self) -> tuple[list[int], list[int]] | None:
        if self._model is None or self._model.NumVars != self.program.columns:
            return None
        try:
            return self._model.getAttr("VBasis"), self._model.getAttr("CBasis")
        except (self._gurobi.GurobiError, AttributeError):  # the last solve left none
            return None


@contextmanager
def _plain_errors() -> Iterator[None]:
    gurobi = import_extra("gurobipy", "gurobi")
    try:
        yield
    except gurobi.GurobiError as error:
        too_large = error.errno == gurobi.GRB.Error.SIZE_LIMIT_EXCEEDED
        cause = "The problem is too large for this Gurobi licence" if too_large else f"Gurobi cannot run: {error}"
        raise SolverError(f"{cause}. HiGHS needs no licence: use --solver highs (scip for --method global)") from None


def _one_side(lower: Array, upper: Array) -> tuple[Array, Array]:
    has_floor_only = np.isinf(upper) & np.isfinite(lower)
    return np.where(lower == upper, "=", np.where(has_floor_only, ">", "<")), np.where(has_floor_only, lower, upper)
