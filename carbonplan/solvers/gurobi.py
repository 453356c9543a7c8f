"""The Gurobi back end."""

from __future__ import annotations

import logging
import threading
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.credentials import redacted_text
from carbonplan.errors import SolverError, import_extra
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Session, Solution, meets_rows
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.interior import solve_quadratic

logger = logging.getLogger(__name__)

_DUAL_SIMPLEX, _BARRIER = 1, 2


@cache
def parameter_names() -> dict[str, str]:
    """Gurobi's parameters, by their names in lower case."""
    names = dir(import_extra("gurobipy", "gurobi").GRB.Param)
    return {name.casefold(): name for name in names if not name.startswith("_")}


def proper_name(name: str) -> str:
    """A parameter as Gurobi spells it, which ignores case and underscores."""
    return parameter_names().get(name.replace("_", "").casefold(), name)


class _Licence:
    """An environment, which holds a licence token until nothing refers to this.

    It starts with the user's `options`, as Gurobi takes those of the licence no later. Its models inherit them.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        silent = {"OutputFlag": 0} | {name: value for name, value in options.items() if name != "OutputFlag"}
        with _plain_errors(options):
            self.environment = import_extra("gurobipy", "gurobi").Env(params=silent)
        self.environment.setParam("OutputFlag", options.get("OutputFlag", 0))
        weakref.finalize(self, self.environment.dispose)


# By thread, as an environment must not be shared between threads, and by options.
_LICENCES: dict[tuple[int, frozenset[Any]], _Licence] = {}


def release_licences() -> None:
    """Give back this process's tokens, each as soon as its last session has gone."""
    _LICENCES.clear()


class GurobiSession(Session):
    """A `Session` on Gurobi, which also takes exact products. The user's `options` win over those that it would set."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self._gurobi = import_extra("gurobipy", "gurobi")
        self._options = {proper_name(name): value for name, value in (options or {}).items()}
        self._model: Any = None
        self._has_products = False
        self._method: dict[str, Any] = {}  # the parameters of an interior point solve
        key = threading.get_ident(), frozenset(self._options.items())
        self._licence = _LICENCES[key] = _LICENCES.get(key) or _Licence(self._options)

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

    def start_from(self, x: Array) -> None:
        """Only a MILP makes use of it."""
        self._x.Start = x

    def duals(self) -> Array:
        return self._by_row("Pi") * self.scale

    def solve_interior(self, program: Program, clock: Clock, gap: float, for_bound: bool = False) -> Solution:
        self._method = {"Method": _BARRIER, "Crossover": 0, "BarConvTol": gap}
        return solve_convex(self, program, clock, gap)

    def solve_quadratic(self, program: Program, hessian: sp.sparray | None, gap: float, iterations: int) -> Solution:
        """PIQP takes over where Gurobi has no solution. Its free licence refuses all but the smallest of these."""
        self.load(program.relaxed(), 1.0)
        quadratic = sp.csr_array(sp.diags_array(program.curvature) + (0 if hessian is None else hessian / 2))
        if quadratic.count_nonzero():
            self._model.setMObjective(quadratic, program.cost, 0.0)
        self._set(Method=_BARRIER, Crossover=0, BarConvTol=gap)
        with suppress(SolverError):
            self._run(Clock())
            if self._model.Status == self._gurobi.GRB.OPTIMAL:
                return Solution("optimal", self._x.X, duals=self.duals())
        return solve_quadratic(program, hessian, gap, iterations)

    def _load(self, basis: Any) -> None:
        program, basis = self.program, basis or self.basis()
        if self._model is not None:
            self._model.dispose()
        self._model = model = self._gurobi.Model(env=self._licence.environment)
        self._set(DualReductions=0, FeasibilityTol=1e-8)  # the first tells infeasible from unbounded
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

    def _solve(self, clock: Clock, gap: float, node_limit: int | None) -> Solution:
        """An interior point's word counts only if it is a solution that meets the rows. Simplex settles the rest."""
        solution = self._attempt(clock, gap, node_limit)
        if self.branches or self._method.get("Method") != _BARRIER or solution.outcome == "stopped":
            return solution
        if solution.x is not None and meets_rows(self.program, solution.x, gap):
            return solution
        self._method["Method"] = _DUAL_SIMPLEX
        self._model.reset()
        return self._attempt(clock, gap, node_limit)

    def _attempt(self, clock: Clock, gap: float, node_limit: int | None) -> Solution:
        model, status, branches = self._model, self._gurobi.GRB, self.branches
        self._set(MIPGap=gap, NodeLimit=node_limit or np.inf, IterationLimit=np.inf if branches else self.most_pivots)
        self._set(OutputFlag=int(branches and logger.isEnabledFor(logging.DEBUG)), **self._method)
        self._run(clock)
        self.nodes += int(model.NodeCount) if branches else 0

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

    def _set(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            if name not in self._options:
                self._model.setParam(name, value)

    def _run(self, clock: Clock) -> None:
        model, slow = self._model, self.branches or bool(self._method)
        model.Params.TimeLimit = min(clock.remaining, self._options.get("TimeLimit", 1e20))
        with _plain_errors(self._options):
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
def _plain_errors(options: Mapping[str, Any]) -> Iterator[None]:
    gurobi = import_extra("gurobipy", "gurobi")
    try:
        yield
    except gurobi.GurobiError as error:
        too_large = error.errno == gurobi.GRB.Error.SIZE_LIMIT_EXCEEDED
        cause = "The problem is too large for this Gurobi licence" if too_large else f"Gurobi cannot run: {error}"
        cause = redacted_text(cause, options)
        raise SolverError(f"{cause}. HiGHS needs no licence: use --solver highs (scip for --method global)") from None


def _one_side(lower: Array, upper: Array) -> tuple[Array, Array]:
    has_floor_only = np.isinf(upper) & np.isfinite(lower)
    return np.where(lower == upper, "=", np.where(has_floor_only, ">", "<")), np.where(has_floor_only, lower, upper)
