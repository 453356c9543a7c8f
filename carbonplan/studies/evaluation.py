"""`evaluate`: a plan's capacities, operated in other networks or scenarios."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.compliance import Standing
from carbonplan.errors import InputError
from carbonplan.formulation.matching import UNMATCHED
from carbonplan.graph.contracts import read_contracts
from carbonplan.graph.record import solved_with
from carbonplan.graph.rules import MATCHED_SHARE
from carbonplan.graph.solved import Results
from carbonplan.graph.tables import Tables
from carbonplan.io.networks import read
from carbonplan.planning.preparation import check_plannable, working_copy
from carbonplan.planning.solving import Finished, Warm
from carbonplan.planning.start import Plan, network_of
from carbonplan.pypsa_support import private_copy, quiet_pypsa
from carbonplan.studies.batch import Folder, Job, OnRun, checked, fingerprint, options_of, run_jobs
from carbonplan.studies.operating import OVER, UNSERVED, Softening, hold_capacities, on_emissions
from carbonplan.studies.runs import Row, StudyRun, table_of
from carbonplan.tolerances import BUDGET_TOLERANCE, CAP_TOLERANCE

if TYPE_CHECKING:
    from pypsa import Network

LIMIT_COLUMNS = ["case", "limit", "component", "name", "allowed", "traced", "miss", "unit", "spans_missed"]


@dataclass(frozen=True)
class _Operated(Job):
    """The `case`, which has the capacities of the `plan`. A saved run is known by the case's `digest`."""

    digest: str = ""
    penalty: float | None = None
    case: Any = field(default=None, repr=False)
    plan: Any = field(default=None, repr=False)

    def solve(self, n: Network) -> StudyRun:
        """With soft limits, and with shedding if the load cannot be served. A miss is then tried with hard limits."""
        softening = Softening.of(self.case, self.penalty, self.options.get("extra_functionality"))
        options, warm = self.options | {"start": self.plan}, Warm(priced=False)
        softening.set_penalties(n := private_copy(self.case))
        soft = self.finished(private_copy(n), options | {"extra_functionality": softening}, warm)
        if soft.x is None:
            softening.allow_shedding(n)
            return _measured(self.finished(n, options | {"extra_functionality": softening}, warm), softening.penalty)
        run = _measured(soft, softening.penalty)
        if any(row["miss"] for row in run.measures["limits"]):
            warm = Warm([soft.formulation.dispatch.by_name(soft.x)], thorough=False, priced=False)
            hard = self.finished(private_copy(self.case), options, warm)
            if hard.x is not None and (hard.result.unserved or 0.0) <= (run.unserved or 0.0) + 0.05:
                return _measured(hard, softening.penalty)
        return run


def evaluate(
    plan: Plan,
    cases: Network | Mapping[str, Any] | Iterable[Any] | str | os.PathLike[str] | None = None,
    *,
    penalty: float | None = None,
    folder: Folder = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: OnRun = None,
    **options: Any,
) -> pd.DataFrame:
    """Operate the capacities of a `plan` in other `cases`, such as other weather years. No network is changed.

    Each case has a row with its `cost`, the MWh `unserved`, and how many limits are `missed`. Each limit has two
    columns, such as ``buyer clean_share`` and ``buyer clean_share miss``, with its traced value in its worst span.
    ``attrs["limits"]`` has the same as records. Limits are soft, and the cost has no penalty for missing them.

    Parameters
    ----------
    plan
        A solved network, a result or an output folder.
    cases
        A network or a path, a list of those, or a mapping from names to them. Each scenario of one is a case. They
        must have the plan's plants, storage and branches. An attribute of carbonplan's that a case has nowhere, such
        as a limit, is the plan's. The default is the plan's own network.
    penalty
        What the operation may spend to avoid missing a limit by a tonne, or a share by a MWh. The default is 100
        times the dearest running cost.
    folder, workers, scheduler, progress
        As for `carbonplan.sweep`.
    **options
        As for `carbonplan.optimize`, for each case. The default is what the plan was solved with, and no bound.
    """
    if penalty is not None and not (isinstance(penalty, Real) and 0 < float(penalty) < np.inf):
        raise InputError(f"penalty must be a number above 0, not {penalty!r}")
    with quiet_pypsa():
        if not (solved := network_of(plan, "the plan")).is_solved:
            raise InputError("the plan has no results: solve its network first")
        options, jobs = checked({"bound_time": 0} | solved_with(solved) | options), {}
        for name, case, own in _cases(solved, solved if cases is None else cases):
            if name in jobs:
                raise InputError(f"two cases have the name {name!r}. Give a mapping from names to cases")
            try:
                hold_capacities(own, case := working_copy(case))
                check_plannable(Tables(case), options_of(options))
            except InputError as error:
                raise InputError(f"case {name!r}: {error}") from None
            jobs[name] = _Operated(options, fingerprint(case), penalty, case, own)
        if not jobs:
            raise InputError("there is no case to evaluate the plan in")
    runs = run_jobs(solved, list(jobs.values()), folder, workers, scheduler, progress)
    table = table_of(_row(name, run) for name, run in zip(jobs, runs, strict=True))
    table.attrs["limits"] = [
        {"case": name, **row} for name, run in zip(jobs, runs, strict=True) for row in run.measures.get("limits", [])
    ]
    return table


def _cases(plan: Network, given: Any) -> Iterator[tuple[str, Network, Network]]:
    """Each case's name and network, and the plan in its scenario of that name or else in its first."""
    import pypsa

    if isinstance(given, pypsa.Network | str | os.PathLike):
        given = [given]
    named = given.items() if isinstance(given, Mapping) else [(None, each) for each in given]
    for number, (name, case) in enumerate(named, start=1):
        if isinstance(case, str | os.PathLike):
            name, case = name or os.fspath(case), read(case)
        if not isinstance(case, pypsa.Network):
            raise InputError(f"a case must be a network or a path, not a {type(case).__name__}")
        if name is None and not (case.has_scenarios and len(named) == 1):
            name = "plan" if case is plan else f"case {number}"
        for scenario in case.scenarios if case.has_scenarios else [None]:
            title = ": ".join(str(each) for each in (name, scenario) if each is not None)
            yield title, _in_scenario(case, scenario), _in_scenario(plan, scenario)


def _in_scenario(n: Network, scenario: str | None) -> Network:
    if not n.has_scenarios:
        return n
    return private_copy(n).get_scenario(scenario if scenario in n.scenarios else n.scenarios[0])


def _measured(finished: Finished, penalty: float) -> StudyRun:
    """A run with how its limits stand, and its cost without what it pays at the `penalty` or for unserved load."""
    result, dispatch, x = finished.result, finished.formulation.dispatch, finished.x
    if result.flow is None or result.objective is None or x is None:
        return StudyRun.of(result)
    tables, standings = dispatch.tables, result.flow.accounts.compliance.standings
    cost = result.objective - result.costs["plan"].sum(axis=1).get(UNSERVED, 0.0)
    for each in standings:
        cost -= penalty * (each.excess * each.size * each.limit.worth(tables))[each.limit.penalty == penalty].sum()
    spent, ours = dispatch.by_name(dispatch.program.cost * x), (read_contracts(tables).penalty == penalty).any()
    cost -= sum(
        np.nansum(own) for name, own in spent.items() if name.startswith(OVER) or (ours and name.endswith(UNMATCHED))
    )
    limits = [*(row for each in standings for row in _traced(tables, each)), *_matched(tables), *_emitted(finished)]
    run = StudyRun.of(result, cost=cost, limits=limits)
    return (
        run if np.isclose(cost, result.objective) else replace(run, message="The capacities fall short in this case.")
    )


def _limit(cells: list[Any]) -> Row:
    return dict(zip(LIMIT_COLUMNS[1:], cells, strict=True))


def _traced(tables: Tables, standing: Standing) -> Iterator[Row]:
    """Each asset's limit, in the span that comes nearest to it or goes furthest beyond."""
    limit, rule, is_missed = standing.limit, standing.limit.rule, standing.excess > standing.tolerance
    over = np.where(np.isfinite(standing.allowed), standing.traced - standing.allowed, np.nan)
    for asset in np.flatnonzero(~np.isnan(over).all(axis=0)):
        worst = np.nanargmax(over[:, asset]), asset
        values = [rule.stated(each[worst]) for each in (standing.allowed, standing.traced)]
        miss = over[worst] if is_missed[worst] else 0.0
        name = tables.names(limit.component)[asset]
        yield _limit([rule.name, limit.component, name, *values, miss, rule.unit, is_missed[:, asset].sum()])


def _matched(tables: Tables) -> Iterator[Row]:
    if (contracts := read_contracts(tables)).is_set.any():
        covered, wanted, taken = contracts.matched(Results(tables))
        for at in np.flatnonzero(contracts.is_set):
            matched, allowed = (each[:, at] / taken[:, at].clip(min=1e-9) for each in (covered, wanted))
            short = np.where(allowed - matched > CAP_TOLERANCE, allowed - matched, 0.0)
            worst, name = (allowed - matched).argmax(), contracts.projects.names[at]
            values = [allowed[worst], matched[worst], short[worst]]
            yield _limit([MATCHED_SHARE.name, "Project", name, *values, "", (short > 0).sum()])


def _emitted(finished: Finished) -> Iterator[Row]:
    """PyPSA's limits on all CO2, from their rows."""
    dispatch, x = finished.formulation.dispatch, np.asarray(finished.x)
    tables, program, values = dispatch.tables, dispatch.program, dispatch.by_name(x)
    constants = pd.Series(tables.values("GlobalConstraint", "constant")[0], tables.names("GlobalConstraint"))
    for name in on_emissions(tables):
        for row in np.flatnonzero(dispatch.rows_of(f"GlobalConstraint-{name}".__eq__)):
            over = (program.matrix[[row]] @ x).item() - program.row_upper[row] + float(values.get(OVER + name, 0.0))
            miss = over if over > BUDGET_TOLERANCE * max(abs(constants[name]), 1.0) else 0.0
            figures = [constants[name], constants[name] + over, miss, "t", int(miss > 0)]
            yield _limit(["emissions", "GlobalConstraint", name, *figures])


def _row(name: str, run: StudyRun) -> Row:
    limits, each = run.measures.get("limits"), dict[str, float]()
    for limit in limits or ():
        title = f"{limit['name']} {limit['limit']}"
        title = f"{limit['component']} {title}" if title in each else title
        each |= {title: limit["traced"], f"{title} miss": limit["miss"]}
    missed = None if limits is None else sum(limit["miss"] > 0 for limit in limits)
    usual = run.row() | {"status": "limits_broken" if missed else run.status}
    return {"case": name, "cost": run.measures.get("cost"), "missed": missed, **usual, **each}
