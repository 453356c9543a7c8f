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
from carbonplan.planning.model import create_model
from carbonplan.planning.solving import Finished
from carbonplan.pypsa_support import private_copy
from carbonplan.results.writing import hand_over
from carbonplan.routes.methods import TEXTBOOK_BINARIES, installed_global_solver
from carbonplan.routes.options import COMPARE_TIME_LIMIT, Options
from carbonplan.studies.batch import Folder, Job, OnRun, checked, run_jobs
from carbonplan.studies.runs import Row, StudyRun, table_of

if TYPE_CHECKING:
    from pypsa import Network

_SIZES = ("variables", "constraints", "integers")
_PARTS = ("build", "solve", "repair")
_MEASURES: tuple[str, ...] = (
    "objective_before_repair",
    "max_cap_excess_before_repair",
    *_SIZES,
    "solver",
    "stopped",
    "nodes",
)
_MEASURES += tuple(f"{part}_seconds" for part in _PARTS)
_HISTORY = ["seconds", "objective", "lower_bound"]
_LOCAL = "Every hard limit holds under exact tracing. Nothing is proved about a cheaper plan."


@dataclass(frozen=True)
class _Plain(Job):
    """Plain OPF, traced against the limits that it ignored."""

    def solve(self, n: Network) -> StudyRun:
        drop_limits(plain := private_copy(n))
        finished = self.finished(plain, self.options)
        if (flow := finished.result.flow) is None:
            return _measured(finished)
        hand_over(flow.accounts.tables, n)
        found = trace(n, finished.result.options["storage"]).accounts.compliance
        run = replace(_measured(finished), max_cap_excess=found.max_cap_excess)
        if found.met:
            return run
        return replace(run, status="limits_broken", message="Plain OPF ignores the limits, and breaks them.")


@dataclass(frozen=True)
class _Method(Job):
    """A method that fails still has the plan that all begin with. That must not stand as its own."""

    def solve(self, n: Network) -> StudyRun:
        method = self.options.get("method")
        size = _exported_size(n, self.options) if method in ("binary", "global") else {}
        finished = self.finished(n, self.options)
        if finished.failure is not None:
            raise SolverError(finished.failure)
        run = _measured(finished, **size)
        if method != "exact":
            return run
        history = [[seconds, cost, None] for seconds, cost, _ in run.measures["history"]]
        run = replace(run, lower_bound=None, measures=run.measures | {"solver": "ipopt", "history": history})
        return replace(run, status="feasible", message=_LOCAL) if finished.result.has_plan else run


def _exported_size(n: Network, given: dict[str, Any]) -> dict[str, int]:
    options = Options.of(**{name: value for name, value in given.items() if name != "extra_functionality"})
    model = create_model(n, options.segments, options.storage, carbon_price=options.carbon_price, **options.model)
    return dict(zip(_SIZES, (model.nvars, model.ncons, model.binaries.nvars + model.integers.nvars), strict=True))


def _measured(finished: Finished, **size: int) -> StudyRun:
    result, record = finished.result, finished.record
    seconds = (
        {"solve": result.seconds["search"] + result.seconds["bound"]} if result.options["method"] == "auto" else {}
    )
    history = result.history[_HISTORY].drop_duplicates(_HISTORY[1:])
    return StudyRun.of(
        result,
        **{f"{name}_before_repair": value for name, value in (result.before_repair or {}).items()},
        **(result.model_size or {}) | size,
        solver=result.options["solver_name"],
        stopped=record.stopped,
        nodes=record.nodes,
        **{f"{part}_seconds": value for part, value in (record.seconds | seconds).items()},
        history=[*history.to_numpy(float).tolist(), [result.seconds["total"], result.objective, result.lower_bound]],
    )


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
    ``exact`` has no bound, as the paper's method proves none. The other arguments are as
    for `carbonplan.sweep`. `n` is not changed.

    A row has its `solver`, why that `stopped`, its `nodes`, and the `build_seconds`, `solve_seconds` and
    `repair_seconds`. The size of ``binary`` and ``global`` is that of `carbonplan.create_model`'s model. Each run's
    best cost and bound over time are in the table's ``attrs["history"]``, which `carbonplan.plot.convergence` draws.
    """
    if "method" in options or options.get("power_flow", "dc") != "dc" or options.get("grid", "planned") != "planned":
        raise InputError(
            "compare runs every method, in DC and on a planned grid; leave out method, power_flow and grid"
        )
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
    rows, history = list[Row](), list[Row]()
    for (method, job), run in zip(runs, finished, strict=True):
        which = {"method": method, "segments": job.options.get("segments")}
        rows.append(which | run.row() | {each: run.measures.get(each) for each in _MEASURES})
        history += [which | dict(zip(_HISTORY, each, strict=True)) for each in run.measures.get("history", ())]
    table = table_of(rows).astype(dict.fromkeys(("segments", "nodes", *_SIZES), "Int64"))
    table.attrs["history"] = history
    return table
