"""A nonlinear program built from vectors of CasADi symbols, and IPOPT to solve it."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi
import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program, widen

logger = logging.getLogger(__name__)

Symbols: TypeAlias = Any  # a column vector of casadi.MX

_OPTIONS = {
    "sb": "yes",
    "mu_strategy": "adaptive",
    "max_iter": 1000,
    "tol": 1e-7,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_tol": 1e-4,
    "acceptable_iter": 8,
    "bound_relax_factor": 1e-10,
}
_WARM = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-6, "warm_start_mult_bound_push": 1e-6}


def typical_size(values: Array) -> float:
    """The median of what is not zero: the MW that count as one unit."""
    sizes = abs(values[abs(values) > 1e-3])
    return float(np.median(sizes)) if len(sizes) else 1.0


def apply(matrix: sp.sparray, vector: Symbols) -> Symbols:
    """``matrix @ vector``, kept sparse."""
    columns = sp.csc_matrix(matrix)
    columns.sum_duplicates()
    return casadi.densify(casadi.mtimes(casadi.DM(columns), vector))


def take(vector: Symbols, positions: Array) -> Symbols:
    return vector[positions.tolist(), 0] if len(positions) else casadi.MX(0, 1)


def add_at(positions: Array, values: Symbols, size: int) -> Symbols:
    """Add up `values` at `positions`."""
    count = len(positions)
    return apply(sp.coo_array((np.ones(count), (positions, np.arange(count))), (size, count)), values)


@dataclass(frozen=True)
class Answer:
    """Where IPOPT stopped. Only a `converged` point is worth checking."""

    status: str
    converged: bool
    values: Array
    bound_multipliers: Array
    row_multipliers: Array


@dataclass(frozen=True)
class Variables:
    """A block of variables, and its place among all."""

    symbols: Symbols
    place: slice


class Nlp:
    """Collects variables and rows. Their limits may be changed between solves, which share one IPOPT instance."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self._options = dict(options or {})
        self.lower, self.upper, self.start, self.row_lower, self.row_upper = (np.zeros(0) for _ in range(5))
        self._scale = np.zeros(0)
        self._symbols: list[Symbols] = []
        self._rows: list[Symbols] = []
        self._solver: Any = None
        self.building = 0.0
        """The seconds that CasADi has taken to build the derivatives."""
        self._linear: sp.csr_array | None = None

    @property
    def size(self) -> dict[str, int]:
        return {"variables": len(self.start), "constraints": len(self.row_lower), "integers": 0}

    def add_variables(
        self, lower: Array | float, upper: Array | float, start: Array, scale: Array | float = 1.0
    ) -> Variables:
        """Variables of about the size `scale`; IPOPT sees them divided by it."""
        first, size = len(self.start), len(start)
        scale = np.broadcast_to(scale, size)
        self.lower = np.append(self.lower, np.broadcast_to(lower, size))
        self.upper = np.append(self.upper, np.broadcast_to(upper, size))
        self.start, self._scale = np.append(self.start, start), np.append(self._scale, scale)
        self._symbols.append(casadi.MX.sym(f"block{len(self._symbols)}", size))
        return Variables(self._symbols[-1] * casadi.DM(scale), slice(first, first + size))

    def add_rows(self, rows: Symbols, lower: Array | float, upper: Array | float) -> slice:
        first, size = len(self.row_lower), rows.numel()
        if size:
            self._rows.append(rows)
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, size))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, size))
        return slice(first, first + size)

    def add_program(self, program: Program, start: Array, scale: float) -> Variables:
        """A linear program's columns and rows. Call it first, so that both keep their positions."""
        x = self.add_variables(program.lower, program.upper, start, scale)
        self.add_rows(apply(program.matrix, x.symbols), program.row_lower, program.row_upper)
        self._linear = program.matrix * scale if program.rows else None
        return x

    def minimise(self, objective: Symbols, warm: bool = False) -> None:
        """Finish building. If `warm`, a solve that follows another keeps close to its answer and multipliers."""
        self._objective, self._warm, self._solver = objective, warm, None

    def _build(self) -> Any:
        self._stop, objective, warm = _Stop(len(self.start), len(self.row_lower)), self._objective, self._warm
        x, rows, none = casadi.vertcat(*self._symbols), casadi.vertcat(*self._rows), casadi.MX.sym("p", 0)
        # Block by block: together, a row and a column through every step would cost a pass for each step.
        slopes = casadi.vertcat(*(self._slopes(at, x) for at in range(len(self._rows))))
        verbose = logger.isEnabledFor(logging.DEBUG)
        options = {
            "ipopt": _OPTIONS | (_WARM if warm else {}) | {"print_level": 5 * verbose} | self._options,
            "print_time": False,
            "show_eval_warnings": False,
            "iteration_callback": self._stop,
            "expand": True,
            "jac_g": casadi.Function("nlp_jac_g", [x, none], [rows, slopes], ["x", "p"], ["g", "jac_g_x"]).expand(),
            "no_nlp_grad": True,
            "calc_lam_p": False,
        }
        return casadi.nlpsol("carbonplan", "ipopt", {"x": x, "f": objective, "g": rows}, options)

    def _slopes(self, block: int, x: Symbols) -> Symbols:
        if block or self._linear is None:
            return casadi.jacobian(self._rows[block], x)
        return casadi.MX(casadi.DM(sp.csc_matrix(widen(self._linear, x.numel()))))

    def solve(self, clock: Clock, after: Answer | None = None) -> Answer:
        start = (self.start if after is None else after.values).clip(self.lower, self.upper)
        crossed = (self.lower > self.upper).any() or (self.row_lower > self.row_upper).any()  # CasADi would raise
        if self._solver is None and not (clock.expired or crossed):
            began = time.time()
            self._solver = self._build()
            self.building += time.time() - began
        if clock.expired or crossed:
            status = "Infeasible_Problem_Detected" if crossed else "User_Requested_Stop"
            return Answer(status, False, start, np.zeros(len(start)), np.zeros(len(self.row_lower)))
        self._stop.clock, scale = clock, self._scale
        duals = {} if after is None else {"lam_x0": after.bound_multipliers * scale, "lam_g0": after.row_multipliers}
        found = self._solver(
            x0=start / scale,
            lbx=self.lower / scale,
            ubx=self.upper / scale,
            lbg=self.row_lower,
            ubg=self.row_upper,
            **duals,
        )
        values, bounds, rows = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        stats = self._solver.stats()
        logger.debug("IPOPT: %s after %s iterations", stats["return_status"], stats.get("iter_count"))
        return Answer(
            stats["return_status"],
            stats["success"],
            (values * scale).clip(self.lower, self.upper),
            bounds / scale,
            rows,
        )


class _Stop(casadi.Callback):
    """Stops IPOPT when the clock has."""

    def __init__(self, variables: int, rows: int) -> None:
        casadi.Callback.__init__(self)
        self.clock = Clock()
        self._sizes = {"f": 1, "x": variables, "lam_x": variables, "g": rows, "lam_g": rows}
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_n_out(self) -> int:
        return 1

    def get_sparsity_in(self, position: int) -> Any:
        size = self._sizes.get(casadi.nlpsol_out(position))
        return casadi.Sparsity(0, 0) if size is None else casadi.Sparsity.dense(size)

    def eval(self, _: Any) -> list[int]:
        return [int(self.clock.expired)]
