"""What a run returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from html import escape
from importlib.metadata import PackageNotFoundError, version
from typing import Any, Literal

import pandas as pd

import carbonplan
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.results.effect import Effect

FORMAT_VERSION = 1

Status = Literal["optimal", "feasible", "infeasible", "no_solution"]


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


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `carbonplan.optimize`. What does not apply is None.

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
        The cost of plain OPF: the same network and carbon price without limits.
    max_cap_excess
        t/MWh over the hard caps under exact tracing, of the plan or else of the closest dispatch.
    breaches
        The soft limits that the plan exceeds or, without a plan, all that the closest dispatch does.
    built
        The capacity chosen for each extendable asset.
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

    @property
    def has_plan(self) -> bool:
        return self.objective is not None

    @property
    def gap(self) -> float | None:
        """(objective - lower_bound) / |objective|: how far from optimal the plan can be."""
        return relative_gap(self.objective, self.lower_bound)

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
        plain = ("status", "message", "objective", "lower_bound", "gap", "uncapped_objective", "max_cap_excess")
        nested = ("seconds", "emissions", "unserved", "route", "before_repair", "model_size", "options")
        tables: dict[str, Any] = {"built": self.built.to_dict("records"), "breaches": listed_breaches(self.breaches)}
        tables["effect"] = None if self.effect is None else self.effect.summary()
        return summary_of(**{name: getattr(self, name) for name in plain + nested}, **tables, notes=list(self.notes))

    def __repr__(self) -> str:
        names = ["status", "objective", "lower_bound", "gap", *["unserved"] * bool(self.unserved)]
        figures = (f"{name}={getattr(self, name)!r}" for name in names)
        return f"Result({', '.join(figures)})"

    def _repr_html_(self) -> str:
        return facts_as_html(self.summary())


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    if objective is None or bound is None:
        return None
    if objective == 0:
        return 0.0 if bound > -1e-9 else None
    return (objective - bound) / abs(objective)


def shedding_in_words(unserved: float | None) -> str:
    """A sentence to follow a result's message; none where only a solver's traces are shed."""
    return f" It sheds {unserved:,.1f} MWh of load." if unserved and round(unserved, 1) else ""


def listed_breaches(breaches: pd.DataFrame) -> list[Any]:
    """The worst breaches, for a summary."""
    return breaches.head(100).to_dict("records")


def summary_of(**known: Any) -> dict[str, Any]:
    """A summary with every fixed key, null where `known` has nothing and wherever JSON has no number."""
    fixed = dict.fromkeys(
        ("status", "objective", "lower_bound", "gap", "max_cap_excess", "seconds", "emissions", "unserved", "options")
    )
    return for_json({"format_version": FORMAT_VERSION, **fixed, **known, "versions": _versions()})


def facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """A summary's headline figures in words, for the terminal, the page and notebooks alike."""
    cost, plain, emitted = summary["objective"], summary.get("uncapped_objective"), summary["emissions"]
    before, found = summary.get("before_repair"), []
    if cost is not None:
        found.append(("Cost", f"{cost:,.2f}"))
    if cost is not None and plain is not None:
        share = f" ({(cost - plain) / abs(plain):+.1%})" if plain else ""
        found.append(("Over plain OPF", f"{cost - plain + 0.0:+,.2f}{share}"))
    if summary["lower_bound"] is not None:
        found.append(("Lower bound", f"{summary['lower_bound']:,.2f}"))
    if cost is not None:
        found.append(("Gap", "unknown" if summary["gap"] is None else f"{summary['gap']:.2%}"))
    if before and before["max_cap_excess"] is not None:
        found.append(("Before repair", f"{before['max_cap_excess']:.3g} t/MWh over a cap"))
    if summary["max_cap_excess"] is not None:
        found.append(("Worst cap excess", f"{summary['max_cap_excess']:.5f} t/MWh"))
    if shedding_in_words(summary.get("unserved")):
        found.append(("Load shed", f"{summary['unserved']:,.1f} MWh"))
    if emitted is not None:
        found.append(("Emitted (Scope 1)", f"{emitted['generation']:,.1f} t"))
        billed = (f"{account} {round(emitted[account], 1) + 0.0:,.1f} t" for account in ("loads", "losses", "storage"))
        found.append(("Billed (Scope 2)", ", ".join(billed)))
    if effect := summary.get("effect"):
        share = f" ({effect['avoided'] / effect['uncapped_emissions']:.1%})" if effect["uncapped_emissions"] > 0 else ""
        found.append(("Avoided", f"{effect['avoided']:,.1f} t{share}"))
        if effect["cost_per_tonne"] is not None:
            found.append(("Cost per tonne", f"{effect['cost_per_tonne']:,.2f}"))
        if effect["moved_to_unlimited_loads"]:
            found.append(("Moved to other loads", f"{effect['moved_to_unlimited_loads']:,.1f} t"))
    if ac := summary.get("ac"):
        found.append(("AC losses", f"{ac['losses_mwh']:,.1f} MWh"))
        found.append(("Redispatch", f"{ac['redispatch_mwh']:,.1f} MWh, at most {ac['max_redispatch_mw']:,.1f} MW"))
        if ac["voltage_margin_pu"] is not None:
            found.append(("Least voltage margin", f"{ac['voltage_margin_pu']:.4f} per unit"))
        if ac["thermal_margin"] is not None:
            found.append(("Least thermal margin", f"{ac['thermal_margin']:.1%} of the rating"))
    if summary["seconds"] is not None:
        found.append(("Time", f"{summary['seconds']['total']:.1f} s"))
    return found


def facts_as_html(summary: dict[str, Any]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in facts(summary))
    return f"<p><strong>{escape(summary['status'])}</strong>: {escape(summary['message'])}</p><table>{rows}</table>"


def _versions() -> dict[str, str]:
    found = {"carbonplan": carbonplan.__version__}
    for package in ("pypsa", "linopy", "highspy", "casadi", "gurobipy", "pyscipopt", "numpy", "scipy", "pandas"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found


def for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple | pd.Index):
        return [for_json(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
