"""An AC operating point, and its check in complex arithmetic, which shares no equation with IPOPT's model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, sum_at, times
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.branches import unbuilt
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.graph.electrical import DEFAULT_REACTIVE_SHARE, Branches, Grid
from carbonplan.tolerances import AC_PER_UNIT, AC_POWER, IDLE_MW

COLUMNS = ["limit", "component", "name", "snapshot", "excess", "unit"]


@dataclass(frozen=True)
class AcModel:
    """A linear model, and its `grid` with the branches and the sources of reactive power that a plan has in service."""

    dispatch: Dispatch
    grid: Grid

    @classmethod
    def of(cls, dispatch: Dispatch, grid: Grid, x: Array) -> AcModel:
        """For the plan `x`. What is switched off gives no reactive power, nor does what has limits but is not built."""
        decisions, values = dispatch.decisions, dispatch.by_label(x)
        grid, reactive = grid.without(unbuilt(decisions, values)), {}
        for component, own in grid.reactive.items():
            off = ~grid.alternating.ravel()[own.node] & (own.low != own.high)
            if component != "Load":
                status, capacity = dispatch.columns(component, "status"), decisions.capacity(component)
                off |= (status >= 0) & (x[status] < IDLE_MW)
                off |= (capacity.label >= 0).any(axis=-1) & (capacity.at(values) < IDLE_MW) & ~np.isnan(own.high)
            reactive[component] = replace(own, low=np.where(off, 0.0, own.low), high=np.where(off, 0.0, own.high))
        return cls(dispatch, replace(grid, reactive=reactive))

    def reactive_range(self, component: str) -> tuple[Affine, Affine]:
        """The least and the most Mvar that each asset may give, beyond what follows its power."""
        own = self.grid.reactive[component]
        low, high = (Affine.of_constant(np.where(np.isnan(end), 0.0, end)) for end in (own.low, own.high))
        if component == "Load":
            return low, high
        below, above = (DEFAULT_REACTIVE_SHARE * np.isnan(end) for end in (own.low, own.high))
        return low - self._of_capacity(component, below), high + self._of_capacity(component, above)

    def following(self, component: str) -> Affine:
        """The Mvar that each asset gives in proportion to its power."""
        own, sign = self.grid.reactive[component], self.dispatch.tables.values(component, "sign")
        return self.dispatch.decisions(component, "p") * (sign * own.per_mw)

    def rating(self, component: str) -> Affine:
        """Each branch's MVA, which is infinite without a limit."""
        return self._of_capacity(component, self.dispatch.tables.values(component, "s_max_pu", 1.0))

    def _of_capacity(self, component: str, share: Array) -> Affine:
        capacity, finite = self.dispatch.decisions.capacity(component), np.isfinite(share)
        constant = np.where(finite, times(capacity.constant, share), np.inf)
        return Affine(capacity.label, capacity.coefficient * np.where(finite, share, 0.0)[..., None], constant)


@dataclass(frozen=True)
class AcPoint:
    """The linear model's columns `x` and, over (step, asset), the voltages and the Mvar that are free to choose."""

    model: AcModel
    x: Array
    voltage: Array
    angle: Array
    chosen: dict[str, Array]

    def reactive(self, component: str) -> Array:
        """All Mvar that each asset gives."""
        return self.chosen[component] + self._at(self.model.following(component))

    def entering(self, branches: Branches) -> tuple[Array, Array]:
        """The complex power that the voltages drive into each branch at its two ends."""
        phasor = (self.voltage * np.exp(1j * self.angle)).ravel()
        shift = np.exp(1j * self._at(self.model.dispatch.decisions.phase_shift(branches.component)))
        ends = phasor[branches.node0] / (branches.tap0 * shift), phasor[branches.node1] / branches.tap1
        currents = [branches.series * (near - far) + branches.shunt / 2 * near for near, far in (ends, ends[::-1])]
        return ends[0] * currents[0].conj() * branches.active, ends[1] * currents[1].conj() * branches.active

    @property
    def into_shunts(self) -> Array:
        """The complex power that each shunt takes."""
        grid = self.model.grid
        return self.voltage.ravel()[grid.shunt_node] ** 2 * grid.shunt_admittance.conj()

    @property
    def leaving(self) -> Array:
        """The Mvar that each bus sends into its branches."""
        total = np.zeros(self.voltage.size)
        for branches in self.model.grid.branches:
            for node, power in zip((branches.node0, branches.node1), self.entering(branches), strict=True):
                total += sum_at(node, power.imag, len(total))
        return total.reshape(self.voltage.shape)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """Each electrical limit or equation that it misses, at its worst snapshot; the furthest off first."""
        tables, rows = self.model.dispatch.tables, []
        for limit, component, excess, unit in self._excesses():
            excess = np.nan_to_num(excess, nan=np.inf, neginf=0.0)
            tolerance, worst = AC_POWER if unit.startswith("M") else AC_PER_UNIT, excess.max(axis=0)
            for at in np.flatnonzero(worst > tolerance):
                name, when = tables.names(component)[at], tables.label(int(excess[:, at].argmax()))
                rows.append((worst[at] / tolerance, limit, component, name, when, worst[at], unit))
        return pd.DataFrame([row[1:] for row in sorted(rows, key=lambda row: -row[0])], columns=COLUMNS)

    def _excesses(self) -> Iterator[tuple[str, str, Array, str]]:
        model, grid, dispatch = self.model, self.model.grid, self.model.dispatch
        yield "v_mag_pu_min", "Bus", (grid.voltage_low - self.voltage) * grid.wired, "per unit"
        yield "v_mag_pu_max", "Bus", (self.voltage - grid.voltage_high) * grid.wired, "per unit"
        program = dispatch.program
        off = np.append(program.matrix @ self.x - program.row_lower, 0.0)[dispatch.balance_rows()]
        yield "balance of active power", "Bus", abs(off), "MW"
        drawn = self._at(dispatch.decisions("ShuntImpedance", "p"))
        yield "AC equation", "ShuntImpedance", abs(drawn - self.into_shunts.real), "MW"
        given = -sum_at(grid.shunt_node, self.into_shunts.imag, self.voltage.size)
        for component, own in grid.reactive.items():
            low, high = map(self._at, model.reactive_range(component))
            yield "q_min", component, low - self.chosen[component], "Mvar"
            yield "q_max", component, self.chosen[component] - high, "Mvar"
            given += sum_at(own.node, self.reactive(component), len(given))
        lacking = (self.leaving - given.reshape(self.voltage.shape)) * grid.alternating
        yield "reactive power that can be given (q_max)", "Bus", lacking, "Mvar"
        yield "reactive power that can be taken (q_min)", "Bus", -lacking, "Mvar"
        for branches in grid.branches:
            component, powers = branches.component, np.array(self.entering(branches))
            columns = [self._at(dispatch.decisions(component, end)) for end in ("p0", "p1")]
            yield "AC equation", component, abs(columns - powers.real).max(axis=0), "MW"
            yield "rating", component, abs(powers).max(axis=0) - self._at(model.rating(component)), "MVA"
            across = self.angle.ravel()[branches.node0] - self.angle.ravel()[branches.node1]
            beyond = np.maximum(branches.angle_low - across, across - branches.angle_high).clip(min=0)
            yield "angle limit", component, beyond * (branches.active & ~branches.is_dc), "radians"

    @cached_property
    def _values(self) -> Array:
        return self.model.dispatch.by_label(self.x)

    def _at(self, expression: Affine) -> Array:
        return expression.at(self._values)
