"""`alternatives`: plans that cost at most a little more than the cheapest, and build the least and the most of a kind.

A row on the cost would not see penalties or quadratic terms. So each trial is the cheapest plan with a bound on the
capacity, and regula falsi finds the bound at which its cost is the budget.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import InputError, unknown
from carbonplan.formulation.dispatch import ExtraFunctionality
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.record import storage_of
from carbonplan.graph.tables import Tables
from carbonplan.io.netcdf import write_netcdf
from carbonplan.io.output import staged
from carbonplan.planning.solving import Finished, Warm
from carbonplan.pypsa_support import private_copy
from carbonplan.results.costs import carriers_of
from carbonplan.studies.batch import Batch, Folder, Job, OnRun, checked, fingerprint
from carbonplan.studies.runs import Row, StudyRun, table_of

if TYPE_CHECKING:
    from pypsa import Network

_SHORT = "Carbon-alternative-short"
_TRIALS = 12
# The search ends within this share of the extra money, or of the range.
_CLOSE = 1e-3


@dataclass(frozen=True)
class _Choice:
    """The `assets` of one carrier, or one asset, as pairs of component and name."""

    name: str
    unit: str
    assets: tuple[tuple[str, str], ...]

    def total(self, built: list[Row], column: str = "capacity") -> float:
        return sum(row[column] for row in built if (row["component"], row["name"]) in self.assets)

    def end(self, tables: Tables, sign: int) -> float:
        """The least or the most capacity that the network allows."""
        attribute, default = ("max", np.inf) if sign > 0 else ("min", 0.0)
        return sum(
            tables.values(kind, f"{CAPACITY[kind]}_{attribute}", default)[0, tables.names(kind).get_loc(name)]
            for kind, name in self.assets
        )


@dataclass(frozen=True)
class _Bounded:
    """A hook that asks for at least or at most a `target`, which may be missed at a `price`."""

    choice: _Choice
    sign: int
    target: float
    price: float
    hook: ExtraFunctionality | None

    def __call__(self, n: Network, snapshots: pd.Index) -> None:
        if self.hook is not None:
            self.hook(n, snapshots)
        model, assets = n.model, pd.DataFrame(self.choice.assets, columns=["kind", "name"]).groupby("kind")["name"]
        total = sum(model[f"{kind}-{CAPACITY[str(kind)]}"].sel(name=list(names)).sum() for kind, names in assets)
        short = model.add_variables(0, name=_SHORT)
        model.add_constraints(self.sign * total + short >= self.sign * self.target, name="Carbon-alternative")
        model.objective = model.objective.expression + self.price * short


@dataclass(frozen=True)
class _Cheapest(Job):
    """With a `folder`, the plan's network is saved there."""

    folder: str | None = None

    def solve(self, n: Network) -> StudyRun:
        return self.kept(self.finished(n, self.options), n)

    def kept(self, finished: Finished, n: Network) -> StudyRun:
        if finished.x is None:
            return StudyRun.of(finished.result)
        file = None
        if self.folder is not None:
            file = Path(self.folder, f"{hashlib.sha256(f'{fingerprint(n)}{self!r}'.encode()).hexdigest()[:32]}.nc")
            with staged(file.parent) as scratch:
                write_netcdf(n, scratch / file.name, storage_of(n))
        run = StudyRun.of(finished.result, network=file)
        return replace(run, variables=finished.formulation.dispatch.by_name(finished.x))


@dataclass(frozen=True)
class _Extreme(_Cheapest):
    """The plan with the most of a `choice`, or under a `sign` of -1 the least, that costs no more than the `budget`."""

    choice: Any = None
    sign: int = 1
    budget: float = 0.0
    base: Any = field(default=None, repr=False)

    def solve(self, n: Network) -> StudyRun:
        money, origin = self.budget - self.base.cost, self.choice.total(self.base.built)
        far = self.choice.end(Tables(n), self.sign)
        # Distances from the cheapest plan's capacity, each with its cost over the budget.
        inside, outside, most = (0.0, -money), None, abs(far - origin)
        step, start, best, side = min(most, self._first_step(n, money, origin)), self.base.variables, None, 0
        for _ in range(_TRIALS if most > 1e-6 else 0):
            trial, price = private_copy(n), money / (_CLOSE * step)
            finished = self._trial(trial, origin + self.sign * step, price, start)
            short, over, reached = 0.0, money, start
            if finished.x is not None and finished.result.objective is not None:
                short = float((reached := finished.formulation.dispatch.by_name(finished.x))[_SHORT])
                over = finished.result.objective - price * short - self.budget
            if over > 0:  # the Illinois rule halves the end that stays twice in a row
                inside, outside, side = (inside[0], inside[1] / (1 + (side > 0))), (step - short, over), 1
            elif price * short > 1e-3 * _CLOSE * money:  # no plan goes further, so ask for that much
                step = most = (step - short) * (1 - 1e-7)
                if step <= inside[0] + 1e-6:
                    break
                continue
            else:
                outside = outside and (outside[0], outside[1] / (1 + (side < 0)))
                inside, side, start, best = (step, over), -1, reached, (finished, trial)
                if step >= most or over >= -_CLOSE * money:
                    break
            if outside is None:
                step = min(most, step * min(money / max(money + over, 1e-9 * money), 100.0))
            elif outside[0] - inside[0] <= _CLOSE * outside[0]:
                break
            else:  # aim a little inside, so that a straight piece ends the search
                step = inside[0] + (outside[0] - inside[0]) * (inside[1] + _CLOSE / 4 * money) / (
                    inside[1] - outside[1]
                )
        return replace(self.base if best is None else self.kept(*best), variables=None)

    def _first_step(self, n: Network, money: float, origin: float) -> float:
        """All the way down; or up by several times what the money buys if it stands idle."""
        tables = Tables(n)
        costs = [
            tables.values(kind, "capital_cost", 0.0)[0, tables.names(kind).get_loc(name)]
            for kind, name in self.choice.assets
        ]
        return np.inf if self.sign < 0 else max(4 * money / min(costs), origin) if min(costs) > 0 else max(origin, 1.0)

    def _trial(self, n: Network, target: float, price: float, start: dict[str, Array]) -> Finished:
        hook = _Bounded(self.choice, self.sign, target, price, self.options.get("extra_functionality"))
        options = self.options | {"extra_functionality": hook, "bound_time": 0}
        return self.finished(n, options, Warm([start], priced=False))


def alternatives(
    n: Network,
    slack: float = 0.05,
    *,
    of: Literal["cost", "premium"] = "cost",
    choices: Iterable[str] | str | None = None,
    folder: Folder = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: OnRun = None,
    **options: Any,
) -> pd.DataFrame:
    """Verified plans within a `slack` of the cheapest that build the least and the most of each kind.

    The first row is the cheapest plan. Each other has its `choice`, its `direction` (``least`` or ``most``), the
    `capacity` of that choice and what of it is `added`, its `extra_cost`, and all that is `built`. Under carbon limits
    the search is local, so the true ranges may be wider. `n` is not changed.

    Parameters
    ----------
    slack, of
        A plan may cost more by this share of the cheapest plan's ``"cost"``, which is its objective, or ``"premium"``.
    choices
        Carriers, or names of extendable assets. The default is every carrier that has any.
    folder
        As for `carbonplan.sweep`. Each plan is then saved too, in the file that its `network` names.
    workers, scheduler, progress, **options
        As for `carbonplan.sweep`.
    """
    if not isinstance(slack, Real) or not 0 < float(slack) <= 10:
        raise InputError(f"slack must be a share above 0, such as 0.05, not {slack!r}")
    if of not in ("cost", "premium"):
        raise InputError(f"the slack is of the 'cost' or of the 'premium', not of {of!r}")
    chosen = _choices(Tables(n), [choices] if isinstance(choices, str) else choices)
    job = _Cheapest(checked(options), None if folder is None else str(Path(folder, "runs")))
    with Batch(n, job, folder, workers, scheduler, progress, 1 + 2 * len(chosen)) as batch:
        (base,) = batch.run([job])
        if base.objective is None:
            return table_of([{"choice": None, "direction": "cheapest", **base.row()}])
        whole = abs(base.objective) if of == "cost" else base.premium
        if not whole or whole <= 1e-6 * abs(base.objective):
            raise InputError(f"the cheapest plan has no {of} that is known, so a share of it allows nothing")
        jobs = [
            _Extreme(job.options, job.folder, choice, sign, base.cost + slack * whole, base)
            for choice in chosen
            for sign in (-1, 1)
        ]
        runs = batch.run(jobs)
    first = {
        "choice": None,
        "direction": "cheapest",
        **dict.fromkeys(("unit", "capacity", "added", "added_when_cheapest")),
    }
    rows = [first | _figures(base, base)]
    for each, run in zip(jobs, runs, strict=True):
        choice, known = each.choice, run.objective is not None
        row = {"choice": choice.name, "direction": "most" if each.sign > 0 else "least", "unit": choice.unit}
        row |= {column: choice.total(run.built, column) if known else None for column in ("capacity", "added")}
        # A trial's bound is on its own problem, and the cheapest plan's on all.
        proved = replace(run, lower_bound=None, status="feasible").with_bound_of(base, 0.0) if known else run
        proved = replace(proved, message="Every hard limit holds under exact tracing.") if known else run
        rows.append(row | {"added_when_cheapest": choice.total(base.built, "added")} | _figures(proved, base))
    return table_of(rows)


def _figures(run: StudyRun, base: StudyRun) -> Row:
    more = run.beyond(base)
    own = {"extra_cost": more["added_cost"], "emissions_change": more["emissions_change"]}
    return own | run.row() | {"network": run.measures.get("network")} | run.additions()


def _choices(tables: Tables, given: Iterable[str] | None) -> list[_Choice]:
    blocks = []
    for kind, capacity in CAPACITY.items():
        assets = {"component": kind, "name": tables.names(kind), "carrier": tables.static(kind, "carrier")}
        extendable = (tables.values(kind, f"{capacity}_extendable", 0.0)[0] != 0) & tables.active(kind).any(axis=0)
        blocks.append(pd.DataFrame(assets | {"unit": "MWh" if kind == "Store" else "MW"})[extendable])
    if (table := pd.concat(blocks)).empty:
        raise InputError("nothing in the network is extendable, so all plans build the same")
    table["carrier"], found = carriers_of(table), []
    for name in dict.fromkeys(table["carrier"] if given is None else given):
        if (own := table[table["carrier" if name in {*table["carrier"]} else "name"] == name]).empty:
            raise InputError(
                f"choices: {unknown('extendable carrier or asset', name, {*table['carrier'], *table['name']})}"
            )
        found += [
            _Choice(name, str(unit), tuple(zip(each["component"], each["name"], strict=True)))
            for unit, each in own.groupby("unit")
        ]
    return found
