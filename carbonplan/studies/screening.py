"""A new load for a siting study, and a first guess at what it would cost at each bus."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array
from carbonplan.errors import InputError
from carbonplan.formulation.build import Formulation
from carbonplan.graph.editing import set_static
from carbonplan.graph.spans import span_names
from carbonplan.graph.tables import Tables
from carbonplan.io.profiles import read_profile
from carbonplan.planning.marginal import marginal_of
from carbonplan.search.points import Evaluator
from carbonplan.search.scales import typical_price
from carbonplan.units import parse_intensity, parse_share

if TYPE_CHECKING:
    from pypsa import Network

# What a tonne costs to keep from a bus, in typical prices.
_ABATEMENT = 2.0


@dataclass(frozen=True)
class NewLoad:
    """MW in each snapshot, or in all, and the load's limits; NaN is none."""

    power: float | tuple[float, ...]
    cap: float
    budget: float
    shift_max_pu: float
    clean_share: float
    averaging: str = "snapshot"  # of the cap

    @classmethod
    def of(
        cls,
        tables: Tables,
        load: Any,
        profile: Any,
        shift_max_pu: Any,
        *,
        cap: Any,
        budget: Any,
        clean_share: Any,
        hydrogen: bool,
    ) -> NewLoad:
        if not isinstance(load, Real) or not 0 < float(load) < np.inf:
            raise InputError(f"the new load must be a positive number of MW, not {load!r}")
        if budget is not None and (not isinstance(budget, Real) or not np.isfinite(float(budget))):
            raise InputError(f"the new load's budget must be a number of tonnes, not {budget!r}")
        if not isinstance(shift_max_pu, Real) or not 0 <= float(shift_max_pu) <= 1:
            raise InputError(f"shift_max_pu must be between 0 and 1, not {shift_max_pu!r}")
        power = float(load) if profile is None else tuple(read_profile(profile, tables, float(load)).tolist())
        return cls(
            power,
            np.nan if cap is None else parse_intensity(cap, hydrogen),
            np.nan if budget is None else float(budget),
            float(shift_max_pu),
            np.nan if clean_share is None else parse_share(clean_share),
        )

    def over(self, snapshots: int) -> Array:
        """MW in each of so many snapshots."""
        return np.broadcast_to(self.power, snapshots)

    def add_to(self, n: Network, bus: str) -> str:
        """Add the load at `bus`, which gets the load's cap as a hard one beside its own. Gives the load's name.

        Where the bus's own cap is soft or a mean, and so must stay as it is, the load keeps its cap to itself.
        """
        tables, name = Tables(n), "new load"
        own = {
            "co2_budget": self.budget,
            "shift_max_pu": self.shift_max_pu or np.nan,
            "clean_share_min": self.clean_share,
        }
        while name in tables.names("Load"):
            name += "'"
        if not np.isnan(self.cap):
            caps, at = tables.values("Bus", "co2_intensity_max").copy(), tables.buses.get_loc(bus)
            soft = np.isfinite(tables.values("Bus", "co2_intensity_penalty")[:, at])
            averaged = span_names(tables, "Bus", "co2_averaging", "snapshot")[at] != "snapshot"
            if averaged or self.averaging != "snapshot" or (soft & (caps[:, at] < self.cap)).any():
                own["co2_intensity_max"] = self.cap
            else:
                caps[:, at] = np.fmin(caps[:, at], self.cap)
                n.components["Bus"].dynamic["co2_intensity_max"] = tables.frame(caps, tables.buses)
                set_static(n, "Bus", "co2_intensity_penalty", {bus: np.nan})
        n.add(
            "Load", name, bus=bus, p_set=self.power if np.isscalar(self.power) else pd.Series(self.power, n.snapshots)
        )
        for attribute, value in own.items():
            if not np.isnan(value):
                set_static(n, "Load", attribute, {name: value})
        if self.averaging != "snapshot":
            set_static(n, "Load", "co2_averaging", {name: self.averaging})
        return name

    def estimates(self, formulation: Formulation, x: Array, flow: CarbonFlow) -> Array:
        """For each bus: the energy at the base plan's prices, and the tonnes over the limits at a typical price.

        The bus then mixes what it carries now with power at its marginal emissions, but no cleaner than nothing.
        """
        tables, problem = formulation.dispatch.tables, formulation.problem
        load = np.tile(self.over(len(tables.snapshots)), tables.repeats)[:, None]
        price, intensity = (np.nan_to_num(tables.values("Bus", each)) for each in ("marginal_price", "co2_intensity"))
        carried = (
            formulation.wiring.graph.by_bus(Evaluator(problem).traced(x)[1]) if problem.nodes else 0 * price + load
        )
        marginal = marginal_of(formulation, x)
        tonnes = intensity * carried + np.nan_to_num(marginal).clip(0, problem.arcs.factor.max(initial=1.0)) * load
        over = tables.cost_weight @ np.nan_to_num(tonnes - self.cap * (carried + load)).clip(min=0)
        hours = tables.energy_weight / tables.years  # a budget is for one year of a period
        billed = hours @ (tonnes / (carried + load + 1e-9) * load)
        over += np.nan_to_num(billed - self.budget).clip(min=0) * tables.cost_weight.sum() / hours.sum()
        if not np.isnan(self.clean_share):
            unclean = formulation.wiring.graph.by_bus(flow.accounts.unclean.intensity)
            over += (tables.cost_weight @ ((unclean - (1 - self.clean_share)) * load)).clip(min=0)
        cost = tables.cost_weight @ (price * load) + _ABATEMENT * typical_price(problem, x) * over
        return np.where(np.isnan(marginal).all(axis=0), np.inf, cost)
