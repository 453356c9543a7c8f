"""What `verify_ac` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.results.result import listed_breaches, summary_of
from carbonplan.results.words import facts_as_html

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True, repr=False)
class ACCheck:
    """The outcome of `carbonplan.verify_ac`. Without an AC point only `obstacles` has rows, and the rest is None.

    Attributes
    ----------
    status
        ``feasible``: an AC point that meets every hard limit. ``limits_broken``: one that does not.
        ``no_solution``: none was found.
    network
        A copy of the network at the AC point. Candidate branches that the plan does not build are inactive in it.
    flow
        Its carbon flow, with losses.
    redispatch
        MW by which each generator departs from the plan in each snapshot.
    voltage_margin
        Per unit to each bus's nearer limit, at the worst snapshot.
    thermal_margin
        The unused share of each branch's rating, at the worst snapshot.
    breaches
        Each carbon limit that the AC point exceeds, and by how much.
    repaired
        Where a hard limit is broken: the cheapest AC dispatch of the same capacities that was found to meet them all,
        as an `ACCheck` with a `cost`.
    cost, added_cost
        Of a repaired dispatch: its objective, and what that is above the plan's own.
    shortfall
        Where no repair was found: the limits that even the nearest AC dispatch of these capacities exceeds.
    obstacles
        Without an AC point: the electrical limits that the nearest attempt misses, each at its worst snapshot.
    """

    status: Literal["feasible", "limits_broken", "no_solution"]
    message: str
    seconds: float
    options: dict[str, Any]
    network: Network | None = None
    flow: CarbonFlow | None = None
    losses_mwh: float | None = None
    redispatch: pd.DataFrame = field(default_factory=pd.DataFrame)
    voltage_margin: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    thermal_margin: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    breaches: pd.DataFrame = field(default_factory=pd.DataFrame)
    repaired: ACCheck | None = None
    cost: float | None = None
    added_cost: float | None = None
    shortfall: pd.DataFrame = field(default_factory=pd.DataFrame)
    obstacles: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> dict[str, Any]:
        """The contents of ``summary.json``."""
        known: dict[str, Any] = {"status": self.status, "message": self.message, "options": self.options}
        known |= {"seconds": {"search": None, "bound": None, "total": self.seconds}, "repaired": None}
        if self.flow is not None:
            known |= self._carbon(self.flow) | {"ac": self._electrical(self.flow)}
        if (repaired := self.repaired) is not None and repaired.flow is not None:
            costs = {"status": repaired.status, "cost": repaired.cost, "added_cost": repaired.added_cost}
            known["repaired"] = costs | repaired._carbon(repaired.flow) | repaired._electrical(repaired.flow)
        listed = {name: listed_breaches(getattr(self, name)) for name in ("breaches", "shortfall", "obstacles")}
        return summary_of(**known, **listed)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the output folder, by name: `ledger`, `redispatch` and `breaches`, if there is an AC point."""
        if self.flow is None:
            return {}
        moved = self.redispatch.reset_index(allow_duplicates=True)
        return {"ledger": self.flow.ledger(), "redispatch": moved, "breaches": self.breaches}

    def _carbon(self, flow: CarbonFlow) -> dict[str, Any]:
        excess = flow.accounts.compliance.max_cap_excess
        return {"max_cap_excess": excess, "emissions": flow.emissions.to_dict(), "unserved": flow.unserved}

    def _electrical(self, flow: CarbonFlow) -> dict[str, Any]:
        moved = self.redispatch.abs().to_numpy()
        return {
            "losses_mwh": self.losses_mwh,
            "redispatch_mwh": flow.accounts.tables.energy_weight @ moved.sum(axis=1),
            "max_redispatch_mw": moved.max(initial=0.0),
            "voltage_margin_pu": self.voltage_margin.min(),
            "thermal_margin": self.thermal_margin.min(),
        }

    def __repr__(self) -> str:
        return f"ACCheck(status={self.status!r}, losses_mwh={self.losses_mwh!r}, breaches={len(self.breaches)})"

    def _repr_html_(self) -> str:
        return facts_as_html(self.summary())
