"""Carbon-aware optimal power flow and planning on PyPSA networks.

The names in ``__all__`` are the public interface; every submodule is internal. They load on
first use, so that ``carbonplan --help`` does not wait for PyPSA.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from carbonplan.errors import CarbonplanError, InputError, SolverError

if TYPE_CHECKING:
    from carbonplan.accounting.flow import CarbonFlow, trace
    from carbonplan.io.geojson import write_geojson
    from carbonplan.io.networks import read
    from carbonplan.io.results_workbook import write_workbook
    from carbonplan.planning.ac.check import verify_ac
    from carbonplan.planning.ac.outcome import ACCheck
    from carbonplan.planning.marginal import marginal_emissions
    from carbonplan.planning.model import create_model
    from carbonplan.planning.optimize import optimize
    from carbonplan.report import plot
    from carbonplan.results.result import Result
    from carbonplan.studies.alternatives import alternatives
    from carbonplan.studies.comparison import compare
    from carbonplan.studies.evaluation import evaluate
    from carbonplan.studies.siting import site
    from carbonplan.studies.sweeping import sweep

__version__ = "0.2.0"

__all__ = [
    "ACCheck",
    "CarbonFlow",
    "CarbonplanError",
    "InputError",
    "Result",
    "SolverError",
    "alternatives",
    "compare",
    "create_model",
    "evaluate",
    "marginal_emissions",
    "optimize",
    "plot",
    "read",
    "site",
    "sweep",
    "trace",
    "verify_ac",
    "write_geojson",
    "write_workbook",
]

_HOMES = {
    "ACCheck": "planning.ac.outcome",
    "CarbonFlow": "accounting.flow",
    "Result": "results.result",
    "compare": "studies.comparison",
    "create_model": "planning.model",
    "marginal_emissions": "planning.marginal",
    "optimize": "planning.optimize",
    "read": "io.networks",
    "site": "studies.siting",
    "sweep": "studies.sweeping",
    "trace": "accounting.flow",
    "verify_ac": "planning.ac.check",
    "write_workbook": "io.results_workbook",
    "write_geojson": "io.geojson",
    "evaluate": "studies.evaluation",
    "alternatives": "studies.alternatives",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("carbonplan.report.plot")
    if name in _HOMES:
        return getattr(import_module(f"carbonplan.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'carbonplan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
