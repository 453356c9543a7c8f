"""The options of a run, checked once."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, get_args

from carbonplan.choices import GridModel, Method, PowerFlow, SolverName, StorageModel
from carbonplan.errors import InputError, unknown

logger = logging.getLogger(__name__)

METHODS = get_args(Method)
SOLVERS = get_args(SolverName)
POWER_FLOWS = get_args(PowerFlow)
GRID_MODELS = get_args(GridModel)
STORAGE_MODELS = get_args(StorageModel)
MAX_SEGMENTS = 256

# The defaults that a study has of its own. A longer bound seldom tells two sites apart.
SITE_BOUND_TIME, COMPARE_TIME_LIMIT = 0.5, 60.0

# The arguments of PyPSA's `optimize` that pass through, and those that do not apply.
_MODEL_OPTIONS = (
    "snapshots",
    "branch_outages",
    "transmission_losses",
    "multi_investment_periods",
    "linearized_unit_commitment",
    "committable_big_m",
    "piecewise_options",
    "cycle_basis_method",
    "meshed_thresholds",
    "include_objective_constant",
    "consistency_check",
    "model_kwargs",
    "assign_all_duals",
)
_WITHOUT_EFFECT = {
    "log_to_console": "set the carbonplan logger to DEBUG",
    "compute_infeasibilities": "the result lists the limits that the closest dispatch misses",
    "keep_files": "the solvers are given matrices, and no files; create_model gives a model to write out",
}
_ABOUT_FILES = ("io_api", "solver_dir")

# The arguments of `optimize` that do not decide its result.
_OTHERS = ("workers", "scheduler", "folder", "extra_functionality", "progress", "log_fn")


@dataclass(frozen=True)
class Options:
    """Everything but the network that decides a run's result. `carbonplan.optimize` documents each."""

    method: str = "auto"
    solver_name: str | None = None
    storage: Any = "water_tank"
    power_flow: str = "dc"
    grid: str = "planned"
    segments: int = 1
    strengthen: bool | None = None
    carbon_price: float = 0.0
    time_limit: float | None = None
    bound_time: float = 10.0
    gap: float = 1e-4
    solver_options: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> Options:
        """Sort keyword arguments into carbonplan's options and PyPSA's."""
        own = [each.name for each in fields(cls) if each.name != "model"]
        for name, instead in _WITHOUT_EFFECT.items():
            if given.pop(name, None):
                logger.warning("The option %s has no effect here: %s", name, instead)
        given = {name: value for name, value in given.items() if name not in _ABOUT_FILES}
        solver_options, environment = (_settings(name, given.pop(name, None)) for name in ("solver_options", "env"))
        if environment and given.get("solver_name") != "gurobi":
            raise InputError("env holds parameters of Gurobi, so it needs solver_name='gurobi'")
        for name in sorted(given.keys() - {*own, *_MODEL_OPTIONS}):
            raise InputError(unknown("option", name, {*own, *_MODEL_OPTIONS, *_OTHERS} - {name}))
        model = {name: given.pop(name) for name in _MODEL_OPTIONS if name in given}
        return cls(**given, solver_options=environment | solver_options, model=model)

    def __post_init__(self) -> None:
        choices = {"method": METHODS, "storage": STORAGE_MODELS, "power_flow": POWER_FLOWS, "grid": GRID_MODELS}
        for name, allowed in (choices | ({} if self.solver_name is None else {"solver_name": SOLVERS})).items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} must be one of {', '.join(allowed)}, not {getattr(self, name)!r}")
        if not isinstance(self.segments, Integral) or not 1 <= self.segments <= MAX_SEGMENTS:
            raise InputError(f"segments must be a whole number from 1 to {MAX_SEGMENTS}, not {self.segments!r}")
        for name in ("carbon_price", "bound_time", "gap", *(["time_limit"] * (self.time_limit is not None))):
            value = getattr(self, name)
            if not isinstance(value, Real) or not float(value) >= 0 or (math.isinf(value) and "time" not in name):
                raise InputError(f"{name} must be a number of 0 or more, not {value!r}")
        if self.strengthen not in (None, True, False):
            raise InputError(f"strengthen must be True, False or None, not {self.strengthen!r}")
        if self.method == "global" and self.solver_name == "highs":
            raise InputError("the global method needs the solver gurobi or scip: HiGHS cannot multiply variables")
        if self.method != "global" and self.solver_name == "scip":
            raise InputError(f"scip serves the global method only; {self.method} runs on highs or gurobi")
        if self.power_flow == "ac" and self.method not in ("auto", "exact"):
            raise InputError(f"AC power flow is solved by IPOPT, with the method auto or exact, not {self.method}")
        if self.power_flow == "ac" and self.grid == "market":
            raise InputError("a market is solved in DC; leave out power_flow, and check the plan with verify_ac")
        if self.power_flow == "ac" and self.model.get("transmission_losses"):
            raise InputError("AC power flow has its own losses; leave out transmission_losses")
        if self.power_flow == "ac" and not any(self.model.get("branch_outages") is none for none in (None, False)):
            raise InputError("branch_outages rest on DC power flow; leave them out under AC")


def _settings(argument: str, given: Any) -> dict[str, Any]:
    """The error does not quote what was `given`, as that may hold a licence's secret."""
    if given and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f"{argument} must be a dictionary of names and values, not a {type(given).__name__}")
    return dict(given or {})


def check_workers(workers: object) -> None:
    if workers is not None and (not isinstance(workers, Integral) or int(workers) < 1):
        raise InputError(f"workers must be a whole number of 1 or more, not {workers!r}")
