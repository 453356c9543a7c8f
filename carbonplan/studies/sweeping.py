"""`sweep`: cost and emissions over a range of caps or clean shares."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import accumulate
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.errors import InputError
from carbonplan.graph.editing import cap_load_buses, set_clean_share
from carbonplan.graph.rules import CAP, CLEAN_SHARE, Rule
from carbonplan.graph.tables import Tables
from carbonplan.routes.options import Options
from carbonplan.studies.batch import Folder, Job, OnRun, checked, run_jobs
from carbonplan.studies.runs import StudyRun, table_of
from carbonplan.units import parse_intensity, parse_share

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class _Swept(Job):
    """A run with one value of a cap or a clean share."""

    rule: Rule = CAP
    value: float = np.inf

    def change(self, n: Network) -> None:
        (cap_load_buses if self.rule == CAP else set_clean_share)(n, self.value)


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

    Each row says what is `built`, and has a column such as ``added wind (MW)`` for each carrier that may be.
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
    parse: Callable[[Any], float]
    rule, given, parse = (
        (CAP, caps, parse_intensity) if clean_share is None else (CLEAN_SHARE, clean_share, parse_share)
    )
    values = sorted({*map(parse, _listed(given))})
    if not values:
        raise InputError(f"a sweep needs at least one {rule.title}")
    runs = run_jobs(n, [_Swept(checked(options), rule, each) for each in values], folder, workers, scheduler, progress)
    runs = [
        replace(run, measures={f"plan_from_{rule.name}": None if run.objective is None else value})
        for value, run in zip(values, runs, strict=True)
    ]
    swept = ("Bus",) if rule == CAP else rule.components
    if all(
        np.isnan(Tables(n).values(each, rule.penalty)).all() for each in swept
    ):  # a soft limit changes a plan's cost
        tightest_first = slice(None, None, -1 if rule.is_floor else 1)
        runs = _shared(runs[tightest_first], options.get("gap", Options.gap))[tightest_first]
    return table_of(
        {
            rule.name: value,
            **run.row(),
            "uncapped_objective": run.uncapped_objective,
            "premium": run.premium,
            **run.measures,
            **run.additions(),
        }
        for value, run in zip(values, runs, strict=True)
    )


def _listed(given: Any) -> Iterable[Any]:
    return [given] if isinstance(given, str | Real) else given


def _shared(runs: list[StudyRun], gap: float) -> list[StudyRun]:
    """The `runs`, tightest first, with plans passed on to looser limits and bounds back to tighter ones."""
    runs = list(accumulate(runs, lambda tighter, looser: looser.with_plan_of(tighter, gap)))
    return list(accumulate(reversed(runs), lambda looser, tighter: tighter.with_bound_of(looser, gap)))[::-1]
