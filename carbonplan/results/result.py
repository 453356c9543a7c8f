"""What a run returns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from typing import Any, Literal

import pandas as pd

import carbonplan
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.results.effect import Effect
from carbonplan.results.words import amount, at_least, facts_as_html, per_cent
from carbonplan.search.incumbent import relative_gap

FORMAT_VERSION = 1
_BAR = 10

Status = Literal["optimal", "feasible", "infeasible", "no_solution"]
PLANNED = ("optimal", "feasible")


@dataclass(frozen=True)
class Progress:
    """Where a run stands. Cost and bound are None until there is one; `step` says in words what the stage is at.

    A step that counts rounds or windows has `done` of its `total`, and an estimate of the seconds `remaining`.
    """

    stage: str
    seconds: float
    objective: float | None
    lower_bound: float | None
    step: str = ""
    done: int = 0
    total: int = 0
    remaining: float | None = None

    def in_words(self) -> str:
        step, gap = self.step, relative_gap(self.objective, self.lower_bound)
        if self.total:
            filled = round(_BAR * self.done / self.total)
            step += f" [{'#' * filled}{'.' * (_BAR - filled)}] {self.done} of {self.total}"
            step += "" if self.remaining is None else f", about {self.remaining:.0f} s left"
        known = ["no plan yet" if self.objective is None else f"best plan {amount(self.objective)}"]
        known += [] if self.lower_bound is None else [f"none under {at_least(self.lower_bound)}"]
        known += [] if gap is None else [f"gap {per_cent(gap)}"]
        return f"{self.stage}{f' ({step})' if step else ''} at {self.seconds:.1f} s: {', '.join(known)}"


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `carbonplan.optimize`. What does not apply is None.

    It unpacks as ``status, condition`` in linopy's words: ``("ok", "optimal")`` only if the gap is closed.

    Attributes
    ----------
    status
        ``optimal`` or ``feasible``: a verified plan, within the gap asked for or not.
        ``infeasible``: proved to have none. ``no_solution``: none found, nothing proved.
    message
        The status in a sentence.
    objective
        The plan's true cost, with carbon costs and penalties.
    lower_bound
        No plan costs less.
    uncapped_objective
        The cost of plain OPF: the same network and carbon price without limits. None if it was not solved closely
        enough, and then so is all that follows from it.
    uncapped_lower_bound
        No dispatch without limits costs less.
    max_cap_excess
        t/MWh over the hard caps under exact tracing, of the plan or else of the closest dispatch.
    breaches
        The soft limits that the plan exceeds or, without a plan, all that the closest dispatch does.
    built
        The capacity chosen for each extendable asset, what is `added`, and the `cost` of that in one period.
    flow
        The plan's carbon flow, as `carbonplan.trace` gives it.
    dispatch
        MW by carrier in each snapshot, under the column groups ``plan`` and ``uncapped``.
    before_repair
        For ``binary``, ``exact`` and ``global``: the `objective` and `max_cap_excess` of the solver's own dispatch.
    model_size
        The `variables`, `constraints` and `integers` of the method's model.
    history
        Best cost and bound over the run's seconds.
    interrupted
        Whether Ctrl-C ended the run early.
    effect
        What the limits bought: tonnes `avoided` against plain OPF, the `cost_per_tonne`, the `limits` that bind with
        their prices, and each of the `loads`' tonnes under both.
    route
        How the problem was taken on: ``whole``, ``windows``, ``rounds`` or ``master``.
    costs
        `investment` and `operation` by carrier, under the column groups ``plan`` and ``uncapped``.
    timed_out
        Whether the time limit ended the run.
    projects
        A row for each project, by name: its `cost_per_mwh` and `premium_per_mwh` at nodal prices, what it has `built`,
        imported, sold and curtailed, its traced `clean_share` and `intensity`, its `matched_share`, and the system's
        `emissions_change` from the plan without limits.
    grid_help
        Under ``grid="market"``: how much less the plan would cost if the whole system helped; None if that is unknown.
    periods
        With investment periods or scenarios, a row for one year of each: the `investment` in what is added by then,
        that by carrier, the cost of `operation`, the `emissions` and the MWh `unserved`.
    """

    status: Status
    message: str
    options: dict[str, Any]
    seconds: dict[str, float]
    objective: float | None = None
    lower_bound: float | None = None
    uncapped_objective: float | None = None
    max_cap_excess: float | None = None
    breaches: pd.DataFrame = field(default_factory=pd.DataFrame)
    built: pd.DataFrame = field(default_factory=pd.DataFrame)
    flow: CarbonFlow | None = None
    dispatch: pd.DataFrame = field(default_factory=pd.DataFrame)
    before_repair: dict[str, float | None] | None = None
    model_size: dict[str, int] | None = None
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()
    interrupted: bool = False
    effect: Effect | None = None
    route: str | None = None
    costs: pd.DataFrame = field(default_factory=pd.DataFrame)
    timed_out: bool = False
    uncapped_lower_bound: float | None = None
    projects: pd.DataFrame = field(default_factory=pd.DataFrame)
    grid_help: float | None = None
    periods: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __iter__(self) -> Iterator[str]:
        if self.status in ("optimal", "infeasible"):
            condition = str(self.status)
        elif self.interrupted or self.timed_out:
            condition = "user_interrupt" if self.interrupted else "time_limit"
        else:
            condition = "suboptimal" if self.has_plan else "other"
        return iter(("ok" if self.has_plan else "aborted" if condition == "user_interrupt" else "warning", condition))

    @property
    def has_plan(self) -> bool:
        return self.objective is not None

    @property
    def gap(self) -> float | None:
        """``(objective - lower_bound) / |objective|``, which is how far from optimal the plan can be."""
        return relative_gap(self.objective, self.lower_bound)

    @property
    def premium(self) -> float | None:
        """What the limits add to the cost in this plan: ``objective - uncapped_objective``."""
        if self.objective is None or self.uncapped_objective is None:
            return None
        return self.objective - self.uncapped_objective

    @property
    def premium_range(self) -> tuple[float, float] | None:
        """The least and the most that the limits can truly add, from both problems' plans and bounds."""
        if self.objective is None or self.uncapped_objective is None:
            return None
        least = 0.0 if self.lower_bound is None else max(self.lower_bound - self.uncapped_objective, 0.0)
        return least, math.inf if self.uncapped_lower_bound is None else self.objective - self.uncapped_lower_bound

    @property
    def emissions(self) -> dict[str, float] | None:
        """Tonnes of `generation`, which equal `loads` + `losses` + `storage`."""
        return None if self.flow is None else {str(name): float(t) for name, t in self.flow.emissions.items()}

    @property
    def unserved(self) -> float | None:
        """MWh of load that the plan sheds."""
        return None if self.flow is None else self.flow.unserved

    def summary(self) -> dict[str, Any]:
        """The contents of ``summary.json``."""
        plain = ("status", "message", "objective", "lower_bound", "gap", "max_cap_excess")
        added = ("premium", "premium_range", "uncapped_objective", "uncapped_lower_bound", "grid_help")
        nested = ("seconds", "emissions", "unserved", "route", "before_repair", "model_size", "options")
        tables: dict[str, Any] = {"built": self.built.to_dict("records"), "breaches": listed_breaches(self.breaches)}
        tables["effect"] = None if self.effect is None else self.effect.summary()
        tables["projects"] = self.projects.reset_index().to_dict("records")
        tables["periods"] = self.periods.to_dict("records")
        tables["costs"] = flat_costs(self.costs).to_dict("records")
        figures = {name: getattr(self, name) for name in (*plain, *added, *nested)}
        return summary_of(**figures, **tables, notes=list(self.notes))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The output folder's tables that apply: `ledger`, `limits`, `projects` and `periods`, or else `misses`."""
        if self.flow is None:
            return {"misses": self.breaches} if len(self.breaches) else {}
        binding = {"limits": self.effect.limits} if self.effect is not None and len(self.effect.limits) else {}
        projects = {"projects": self.projects.reset_index()} if len(self.projects) else {}
        periods = {"periods": self.periods} if len(self.periods) else {}
        return {"ledger": self.flow.ledger(split=True)} | binding | projects | periods

    def __repr__(self) -> str:
        names = ["status", "objective", "lower_bound", "gap", *["unserved"] * bool(self.unserved)]
        figures = (f"{name}={getattr(self, name)!r}" for name in names)
        return f"Result({', '.join(figures)})"

    def _repr_html_(self) -> str:
        return facts_as_html(self.summary())


def flat_costs(costs: pd.DataFrame) -> pd.DataFrame:
    """A result's `costs` with plain columns, as in its summary."""
    names = [kind if plan == "plan" else f"{plan}_{kind}" for plan, kind in costs.columns]
    return costs.set_axis(names, axis=1).rename_axis("carrier").reset_index()


def listed_breaches(breaches: pd.DataFrame) -> list[Any]:
    """The worst breaches, for a summary."""
    return breaches.head(100).to_dict("records")


def summary_of(**known: Any) -> dict[str, Any]:
    """A summary with every fixed key, null where `known` has nothing and wherever JSON has no number."""
    fixed = dict.fromkeys(
        ("status", "objective", "lower_bound", "gap", "max_cap_excess", "seconds", "emissions", "unserved", "options")
    )
    return for_json({"format_version": FORMAT_VERSION, **fixed, **known, "versions": _versions()})


def _versions() -> dict[str, str]:
    found = {"carbonplan": carbonplan.__version__}
    for package in ("pypsa", "linopy", "highspy", "casadi", "gurobipy", "pyscipopt", "numpy", "scipy", "pandas"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found


def for_json(value: Any) -> Any:
    if value is pd.NA:
        return None
    if isinstance(value, dict):
        return {str(key): for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple | pd.Index):
        return [for_json(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
