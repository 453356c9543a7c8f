"""`sweep`: cost and emissions over a range of caps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.ledger import ACCOUNTS
from carbonplan.errors import InputError
from carbonplan.graph.tables import Tables
from carbonplan.io.limits import cap_load_buses
from carbonplan.io.units import parse_intensity
from carbonplan.results.result import relative_gap
from carbonplan.studies.batch import Folder, Job, OnRun, Record, checked, row_of, run_jobs, table_of

if TYPE_CHECKING:
    from pypsa import Network

_OF_THE_PLAN = ("objective", "emissions", *ACCOUNTS, "unserved", "max_cap_excess", "plan_from_cap")


@dataclass(frozen=True)
class _Capped(Job):
    cap: float = np.inf

    def solve(self, n: Network) -> Record:
        cap_load_buses(n, self.cap)
        return super().solve(n)


def sweep(
    n: Network,
    caps: Iterable[float | str],
    *,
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
    folder
        Where each finished run is saved, and looked for when the study is run again.
    workers, scheduler
        Local processes (default: one for each core), or the address of a Dask scheduler.
    progress
        Called with the number of finished runs and their total.
    **options
        As for `carbonplan.optimize`, for each run.
    """
    ordered = sorted({parse_intensity(cap) for cap in caps})
    if not ordered:
        raise InputError("a sweep needs at least one cap")
    records = run_jobs(n, [_Capped(checked(options), cap) for cap in ordered], folder, workers, scheduler, progress)
    rows = [{"cap": cap, **row_of(record)} for cap, record in zip(ordered, records, strict=True)]
    for row, record in zip(rows, records, strict=True):
        row["uncapped_objective"] = record.get("uncapped_objective")
        row["plan_from_cap"] = None if row["objective"] is None else row["cap"]
    if np.isnan(Tables(n).values("Bus", "co2_intensity_penalty")).all():  # under a soft cap a plan's cost changes
        _share_plans(rows, options.get("gap", 1e-4))
    return table_of(rows)


def _share_plans(rows: list[Record], wanted_gap: float) -> None:
    """Pass plans on to looser caps, and bounds and proofs that there is no plan back to tighter ones."""
    before = [(row["objective"], row["lower_bound"]) for row in rows]
    for tighter, looser in pairwise(rows):
        if tighter["objective"] is not None and (
            looser["objective"] is None or tighter["objective"] < looser["objective"]
        ):
            looser |= {name: tighter[name] for name in _OF_THE_PLAN}
    for looser, tighter in pairwise(reversed(rows)):
        bounds = [row["lower_bound"] for row in (looser, tighter) if row["lower_bound"] is not None]
        if bounds and tighter["objective"] is not None:
            tighter["lower_bound"] = max(bounds)
        if (looser["status"], tighter["status"]) == ("infeasible", "no_solution"):
            tighter |= {"status": "infeasible", "message": "No plan meets even a looser cap."}
    for row, own in zip(rows, before, strict=True):
        if (row["objective"], row["lower_bound"]) != own:
            row["gap"] = gap = relative_gap(row["objective"], row["lower_bound"])
            row["status"] = "optimal" if gap is not None and gap <= wanted_gap else "feasible"
            row["message"] = "Every hard limit holds under exact tracing. The plan or the bound is from another cap."
