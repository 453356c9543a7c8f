"""`sweep`: cost and emissions over a range of caps or clean shares."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.ledger import ACCOUNTS
from carbonplan.errors import InputError
from carbonplan.graph.tables import Tables
from carbonplan.intensities import parse_intensity, parse_share
from carbonplan.io.limits import cap_load_buses, set_clean_share
from carbonplan.results.result import relative_gap
from carbonplan.studies.batch import Folder, Job, OnRun, Record, checked, row_of, run_jobs, table_of

if TYPE_CHECKING:
    from pypsa import Network

_OF_THE_PLAN = (
    "objective",
    "emissions",
    *ACCOUNTS,
    "unserved",
    "max_cap_excess",
    "plan_from_cap",
    "plan_from_clean_share",
)


@dataclass(frozen=True)
class _Capped(Job):
    cap: float = np.inf

    def change(self, n: Network) -> None:
        cap_load_buses(n, self.cap)


@dataclass(frozen=True)
class _Clean(Job):
    share: float = 0.0

    def change(self, n: Network) -> None:
        set_clean_share(n, self.share)


def sweep(
    n: Network,
    caps: Iterable[float | str] | None = None,
    *,
    clean_share: Iterable[float | str] | None = None,
    folder: Folder = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: OnRun = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve the network with each of `caps` on every bus that has a load. `n` is not changed.

    A plan for a tighter cap is valid for a looser one and takes its place where it is cheaper, as
    `plan_from_cap` shows. So with hard caps the cost never rises as the cap loosens.

    Parameters
    ----------
    caps
        In t/MWh, or as text with a unit.
    clean_share
        Targets to sweep in place of caps. Each goes to the loads and links that have a `clean_share_min` or, if none
        has, to every electric load. The table then has `clean_share` and `plan_from_clean_share`.
    folder
        Where each finished run is saved, and looked for when the study is run again.
    workers, scheduler
        Local processes (default: one for each core), or the address of a Dask scheduler.
    progress
        Called with the number of finished runs and their total.
    **options
        As for `carbonplan.optimize`, for each run.
    """
    if (caps is None) == (clean_share is None):
        raise InputError("a sweep takes either caps or clean shares")
    kind: type[_Capped | _Clean]
    if clean_share is None:
        column, kind, ordered = "cap", _Capped, sorted({*map(parse_intensity, _listed(caps))})
    else:
        column, kind, ordered = "clean_share", _Clean, sorted({*map(parse_share, _listed(clean_share))})
    if not ordered:
        raise InputError(f"a sweep needs at least one {column.replace('_', ' ')}")
    records = run_jobs(n, [kind(checked(options), each) for each in ordered], folder, workers, scheduler, progress)
    rows = [{column: each, **row_of(record)} for each, record in zip(ordered, records, strict=True)]
    for row, record in zip(rows, records, strict=True):
        row["uncapped_objective"] = record.get("uncapped_objective")
        row[f"plan_from_{column}"] = None if row["objective"] is None else row[column]
    if clean_share is not None:
        _share_plans(rows[::-1], options.get("gap", 1e-4), "clean share")
    elif np.isnan(Tables(n).values("Bus", "co2_intensity_penalty")).all():  # under a soft cap a plan's cost changes
        _share_plans(rows, options.get("gap", 1e-4), "cap")
    return table_of(rows)


def _listed(given: Any) -> Iterable[Any]:
    return [given] if isinstance(given, str | Real) else given


def _share_plans(rows: list[Record], wanted_gap: float, limit: str) -> None:
    """Pass plans on to looser limits, and bounds and proofs that there is no plan back to tighter ones."""
    before = [(row["objective"], row["lower_bound"]) for row in rows]
    for tighter, looser in pairwise(rows):
        if tighter["objective"] is not None and (
            looser["objective"] is None or tighter["objective"] < looser["objective"]
        ):
            looser |= {name: tighter[name] for name in _OF_THE_PLAN if name in tighter}
    for looser, tighter in pairwise(reversed(rows)):
        bounds = [row["lower_bound"] for row in (looser, tighter) if row["lower_bound"] is not None]
        if bounds and tighter["objective"] is not None:
            tighter["lower_bound"] = max(bounds)
        if (looser["status"], tighter["status"]) == ("infeasible", "no_solution"):
            tighter |= {"status": "infeasible", "message": f"No plan meets even a looser {limit}."}
    for row, own in zip(rows, before, strict=True):
        if (row["objective"], row["lower_bound"]) != own:
            row["gap"] = gap = relative_gap(row["objective"], row["lower_bound"])
            row["status"] = "optimal" if gap is not None and gap <= wanted_gap else "feasible"
            row["message"] = (
                f"Every hard limit holds under exact tracing. The plan or the bound is from another {limit}."
            )
