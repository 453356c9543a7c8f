"""`compare`: every formulation on one network, in one table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from carbonplan.accounting.flow import trace
from carbonplan.errors import InputError, SolverError
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.editing import drop_limits
from carbonplan.graph.tables import Tables
from carbonplan.pypsa_support import private_copy
from carbonplan.results.result import Result
from carbonplan.results.writing import hand_over
from carbonplan.routes.methods import TEXTBOOK_BINARIES, installed_global_solver
from carbonplan.routes.options import COMPARE_TIME_LIMIT
from carbonplan.studies.batch import Folder, Job, OnRun, checked, run_jobs
from carbonplan.studies.runs import StudyRun, table_of

if TYPE_CHECKING:
    from pypsa import Network

_SIZES = ("variables", "constraints", "integers")
_MEASURES = ("objective_before_repair", "max_cap_excess_before_repair", *_SIZES)


@dataclass(frozen=True)
class _Plain(Job):
    """Plain OPF, traced against the limits that it ignored."""

    def solve(self, n: Network) -> StudyRun:
        drop_limits(plain := private_copy(n))
        result = self.finished(plain, self.options).result
        if result.flow is None:
            return _measured(result)
        hand_over(result.flow.accounts.tables, n)
        found = trace(n, result.options["storage"]).accounts.compliance
        run = replace(_measured(result), max_cap_excess=found.max_cap_excess)
        if found.met:
            return run
        return replace(run, status="limits_broken", message="Plain OPF ignores the limits, and breaks them.")


@dataclass(frozen=True)
class _Method(Job):
    """A method that fails still has the plan that all begin with. That must not stand as its own."""

    def solve(self, n: Network) -> StudyRun:
        finished = self.finished(n, self.options)
        if finished.failure is not None:
            raise SolverError(finished.failure)
        return _measured(finished.result)


def _measured(result: Result) -> StudyRun:
    before = {f"{name}_before_repair": value for name, value in (result.before_repair or {}).items()}
    return StudyRun.of(result, **before, **result.model_size or {})


def compare(
    n: Network,
    segments: Iterable[int] = (1, 2, 4),
    *,
    time_limit: float | None = COMPARE_TIME_LIMIT,
    folder: Folder = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: OnRun = None,
    **options: Any,
) -> pd.DataFrame:
    """Run plain OPF, ``binary`` with each number of `segments`, ``exact``, ``global`` if it has a solver, and ``auto``.

    Beyond 100 branch-snapshots, or with ``strengthen=True``, ``binary`` also runs as ``binary_strengthened``.
    Each run gets `time_limit` seconds, and one that fails is a row with the status ``error``.
    ``exact`` gets no time for a bound, as the paper's method has none. The other arguments are as
    for `carbonplan.sweep`. `n` is not changed.
    """
    if "method" in options or options.get("power_flow", "dc") != "dc":
        raise InputError("compare runs every method, in DC; leave out method and power_flow")
    asked = options.pop("solver_name", None)
    spatial = asked if asked in ("gurobi", "scip") else installed_global_solver()
    shared = options | {"time_limit": time_limit, "solver_name": None if asked == "scip" else asked}
    runs: list[tuple[str, Job]] = [("opf", _Plain(checked(shared)))]
    tables, counts, strengthen = Tables(n), list(segments), shared.pop("strengthen", None)
    if strengthen is None:  # on a small network the textbook model is solved at once
        strengthen = tables.steps * sum(len(tables.names(kind)) for kind in BRANCHES) > TEXTBOOK_BINARIES
    for name, strong in (("binary", False), ("binary_strengthened", True))[: 2 if strengthen else 1]:
        runs += [
            (name, _Method(checked(shared | {"method": "binary", "segments": count, "strengthen": strong})))
            for count in counts
        ]
    runs.append(("exact", _Method(checked(shared | {"method": "exact", "bound_time": 0}))))
    if spatial is not None:
        runs.append(("global", _Method(checked(shared | {"method": "global", "solver_name": spatial}))))
    runs.append(("auto", _Method(checked(shared))))

    finished = run_jobs(n, [job for _, job in runs], folder, workers, scheduler, progress)
    rows = [
        {
            "method": method,
            "segments": job.options.get("segments"),
            **run.row(),
            **dict.fromkeys(_MEASURES),
            **run.measures,
        }
        for (method, job), run in zip(runs, finished, strict=True)
    ]
    return table_of(rows).astype(dict.fromkeys(("segments", *_SIZES), "Int64"))
