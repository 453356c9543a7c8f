"""What a study keeps of each run, and how two runs help each other."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carbonplan.accounting.ledger import ACCOUNTS
from carbonplan.arrays import Array
from carbonplan.io.output import staged, write_json
from carbonplan.results.costs import additions_in_words, by_carrier
from carbonplan.results.result import Result, for_json
from carbonplan.search.incumbent import relative_gap

Row = dict[str, Any]


@dataclass(frozen=True)
class StudyRun:
    """The figures of a `Result` that a study needs, under the same names.

    `measures` are the study's own figures of the plan. `variables` is the plan itself, if other runs may start from it.
    """

    status: str
    message: str
    objective: float | None = None
    lower_bound: float | None = None
    uncapped_objective: float | None = None
    max_cap_excess: float | None = None
    emissions: dict[str, float | None] = field(default_factory=dict)
    unserved: float | None = None
    seconds: float = 0.0
    built: list[Row] = field(default_factory=list)
    measures: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Array] | None = field(default=None, repr=False)

    @classmethod
    def of(cls, result: Result, **measures: Any) -> StudyRun:
        summary: dict[str, Any] = result.summary() | {"seconds": result.seconds["total"]}
        figures = {each.name: summary[each.name] for each in fields(cls) if summary.get(each.name) is not None}
        return cls(**figures, measures=for_json(measures))

    @property
    def cost(self) -> float:
        """The objective; infinite without a plan."""
        return np.inf if self.objective is None else self.objective

    @property
    def premium(self) -> float | None:
        return (
            None if self.uncapped_objective is None or self.objective is None else self.cost - self.uncapped_objective
        )

    def with_plan_of(self, other: StudyRun, gap: float) -> StudyRun:
        """This run with the `other`'s plan if that is cheaper. The other's problem must be the same or tighter."""
        if other.cost >= self.cost:
            return self
        plan = replace(other, lower_bound=self.lower_bound, uncapped_objective=self.uncapped_objective)
        return replace(plan, seconds=self.seconds)._judged(gap)

    def with_bound_of(self, other: StudyRun, gap: float) -> StudyRun:
        """This run with what the `other` has proved, if that is more. Its problem must be the same or looser."""
        if (other.status, self.status) == ("infeasible", "no_solution"):
            return replace(self, status="infeasible", message="No plan meets even a looser limit.")
        if self.objective is None or other.lower_bound is None:
            return self
        is_higher = self.lower_bound is None or other.lower_bound > self.lower_bound
        return replace(self, lower_bound=other.lower_bound)._judged(gap) if is_higher else self

    def _judged(self, gap: float) -> StudyRun:
        bound = None if self.lower_bound is None else min(self.lower_bound, self.cost)
        proved = relative_gap(self.objective, bound)
        status = "optimal" if proved is not None and proved <= gap else "feasible"
        message = "Every hard limit holds under exact tracing. The plan or the bound is from another run."
        return replace(self, status=status, message=message, lower_bound=bound)

    def beyond(self, base: StudyRun) -> Row:
        """The cost and the tonnes that this run has more than a `base`."""
        if self.objective is None or base.objective is None:
            return {"added_cost": None, "emissions_change": None}
        tonnes = (self.emissions["generation"] or 0.0) - (base.emissions["generation"] or 0.0)
        return {"added_cost": self.objective - base.objective, "emissions_change": tonnes}

    def additions(self) -> Row:
        """What the plan builds, in words and by carrier; nothing if it can build nothing."""
        built = pd.DataFrame(self.built)
        return {"built": additions_in_words(built), **by_carrier(built)} if self.built else {}

    def row(self) -> Row:
        """The columns that every study's table has."""
        return {
            "status": self.status,
            "objective": self.objective,
            "lower_bound": self.lower_bound,
            "gap": relative_gap(self.objective, self.lower_bound),
            "max_cap_excess": self.max_cap_excess,
            "emissions": self.emissions.get("generation"),
            **{account: self.emissions.get(account) for account in ACCOUNTS},
            "unserved": self.unserved,
            "seconds": self.seconds,
            "message": self.message,
        }

    def save(self, file: Path) -> None:
        """Write the run as JSON, with its `variables` in a file beside it."""
        with staged(file.parent) as scratch:
            write_json(vars(self) | {"variables": None}, scratch / file.name)
            if self.variables is not None:
                arrays = (scratch / file.name).with_suffix(".npz")
                np.savez(arrays, *self.variables.values(), names=list(self.variables))

    @classmethod
    def load(cls, file: Path) -> StudyRun | None:
        """The run that `save` wrote; None if there is none that can be read."""
        try:
            run = cls(**json.loads(file.read_text(encoding="utf-8")))
            if not file.with_suffix(".npz").exists():
                return run
            with np.load(file.with_suffix(".npz")) as saved:
                return replace(run, variables={str(name): saved[f"arr_{at}"] for at, name in enumerate(saved["names"])})
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            return None


def table_of(rows: Iterable[Row]) -> pd.DataFrame:
    """Rows as a table, with NaN where a figure does not apply."""
    table = pd.DataFrame(rows)
    return table.astype(dict.fromkeys(table.columns[table.isna().all()], float))
