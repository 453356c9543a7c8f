"""The user's options for the solvers, each given to those that know it."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import highspy

from carbonplan.credentials import is_secret, redacted
from carbonplan.errors import InputError, import_extra, unknown
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.gurobi import GurobiSession, parameter_names, proper_name
from carbonplan.solvers.highs import HighsSession

logger = logging.getLogger(__name__)

SolverOptions = dict[str, dict[str, Any]]

# Gives a value in the type that the option takes. Raises KeyError for an unknown name, ValueError for a bad value.
Check = Callable[[str, Any], Any]

# Options for one large solve from cold. On thousands of small LPs they throw away the warm start, or they change the
# rows and the verdicts on which a proof rests. Names are in lower case and without underscores.
_FOR_ONE_LARGE_SOLVE = {
    "highs": "solver|parallel|runcrossover|ipm.*|pdlp.*|(small|large)matrixvalue|objective(bound|target)",
    "gurobi": "method|crossover.*|bar.*|predual|aggfill|objscale|cutoff",
}
# The loosest tolerance on rows and duals under which a solution still passes verification.
_LOOSEST = 1e-7


def backend_of(solver: str | None, options: SolverOptions) -> Backend:
    if solver == "gurobi":
        return partial(GurobiSession, options.get("gurobi"))
    return partial(HighsSession, options.get("highs"))


def share_out(given: Mapping[str, Any], solvers: Iterable[str]) -> SolverOptions:
    """For each of `solvers`, the options that it knows. Solvers would ignore a misspelt one in silence."""
    if not given:
        return {}
    checks = {solver: _CHECKS[solver]() for solver in solvers}
    options: SolverOptions = {solver: {} for solver in checks}
    for name, value in given.items():
        if "gurobi" in checks and name.upper().startswith("GURO_PAR_"):
            # Undocumented: a vendor's licence key, or settings of the barrier.
            options["gurobi"] |= {name: value} if is_secret(name) else {}
            continue
        for solver, (check, _) in checks.items():
            try:
                options[solver][name] = check(name, value)
            except KeyError:
                continue
            except (ValueError, TypeError):
                shown = redacted(given)[name]
                raise InputError(f"solver_options: {solver} does not take {shown!r} for {name!r}") from None
        if not any(name in own for own in options.values()):
            known = [each for _, names in checks.values() for each in names]
            raise InputError(f"solver_options: {unknown('option', name, known)} for {' or '.join(checks)}")
    options = {
        solver: {name: value for name, value in own.items() if _suits(solver, name, value)}
        for solver, own in options.items()
    }
    if left_out := [name for name in given if not any(name in own for own in options.values())]:
        logger.warning(
            "These solver_options suit one large solve, not many small ones, and are left out: %s", ", ".join(left_out)
        )
    return options


def _suits(solver: str, name: str, value: Any) -> bool:
    if solver not in _FOR_ONE_LARGE_SOLVE:
        return True
    name = name.replace("_", "").casefold()
    is_loose = name.endswith(("tolerance", "tol")) and value > _LOOSEST
    return not is_loose and not re.fullmatch(_FOR_ONE_LARGE_SOLVE[solver], name)


def _like(default: Any, value: Any) -> Any:
    """`value`, which may be text from the command line, in the type of `default`."""
    if isinstance(default, bool):
        words = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}
        if str(value).casefold() not in words:
            raise ValueError(value)
        return words[str(value).casefold()]
    if isinstance(default, str) and isinstance(value, bool):  # YAML reads a bare on or off as a truth value
        return "on" if value else "off"
    if isinstance(default, int):
        if not float(value).is_integer():
            raise ValueError(value)
        return int(float(value))
    return type(default)(value)


def _highs() -> tuple[Check, list[str]]:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)

    def check(name: str, value: Any) -> Any:
        status, default = highs.getOptionValue(name)
        if status != highspy.HighsStatus.kOk:
            raise KeyError(name)
        value = _like(default, value)
        if name not in ("output_flag", "log_file") and highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(value)
        return value

    return check, [name for name in dir(highs.getOptions()) if not name.startswith("_")]


def _gurobi() -> tuple[Check, list[str]]:
    gurobi = import_extra("gurobipy", "gurobi")
    names = list(parameter_names().values())

    def check(name: str, value: Any) -> Any:
        proper = proper_name(name)
        if proper not in names:
            raise KeyError(name)
        with gurobi.Env(empty=True) as environment:
            environment.setParam("OutputFlag", 0)
            try:
                value = _like(environment.getParam(proper), value)
                environment.setParam(proper, value)
            except gurobi.GurobiError as error:
                raise ValueError(value) from error
        return value

    return check, names


def _scip() -> tuple[Check, list[str]]:
    defaults = import_extra("pyscipopt", "scip").Model().getParams()

    def check(name: str, value: Any) -> Any:
        value = _like(defaults[name], value)
        import_extra("pyscipopt", "scip").Model().setParam(name, value)
        return value

    return check, list(defaults)


def _ipopt() -> tuple[Check, list[str]]:
    import casadi

    def check(name: str, value: Any) -> Any:
        x, guesses = casadi.SX.sym("x"), [value]
        for kind in (float, int) if isinstance(value, str) else ():
            with suppress(ValueError):
                guesses.insert(0, kind(value))
        for guess in guesses:
            options = {"ipopt": {"print_level": 0, "sb": "yes", name: guess}, "print_time": False}
            try:
                casadi.nlpsol("check", "ipopt", {"x": x, "f": x**2}, options)
            except RuntimeError as error:
                if "No such IPOPT option" in str(error):
                    raise KeyError(name) from None
            else:
                return guess
        raise ValueError(value)

    return check, []


_CHECKS = {"highs": _highs, "gurobi": _gurobi, "scip": _scip, "ipopt": _ipopt}
