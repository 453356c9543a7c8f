"""AC power flow in polar form (Chen et al., eq. ed), tied to the columns of the linear model."""

from __future__ import annotations

from dataclasses import dataclass

import casadi
import numpy as np

from carbonplan.formulation.affine import Affine
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.graph.electrical import DEFAULT_REACTIVE_SHARE, Branches, Grid
from carbonplan.nonlinear.nlp import Nlp, Symbols, Variables, add_at, apply, take


@dataclass(frozen=True)
class BranchFlows:
    """Reactive power entering each active branch at its two ends."""

    branches: Branches
    q0: Symbols
    q1: Symbols


class PowerFlow:
    """Adds voltages and reactive power to an NLP whose variables `x` are the columns of `dispatch`."""

    def __init__(self, nlp: Nlp, x: Variables, dispatch: Dispatch, grid: Grid, base: float) -> None:
        self.nlp, self.x, self.dispatch, self.grid, self.base = nlp, x, dispatch, grid, base
        tables, wired, fixed_angle = dispatch.tables, grid.wired.ravel(), (grid.reference | ~grid.wired).ravel()
        low, high = np.where(wired, grid.voltage_low.ravel(), 1.0), np.where(wired, grid.voltage_high.ravel(), 1.0)
        self.voltage = nlp.add_variables(low, high, np.ones(len(low)))
        reach = np.where(fixed_angle, 0.0, np.inf)
        self.angle = nlp.add_variables(-reach, reach, np.zeros(len(low)))
        self.reactive = self._add_reactive_power()
        self.flows = [self._add_branches(branches) for branches in grid.branches]

        first = np.arange(tables.steps)[:, None] * len(tables.buses)
        supplied = add_at((first + tables.bus_of("Generator")).ravel(), self.reactive.symbols, len(low))
        for flows in self.flows:
            for node, entering in ((flows.branches.node0, flows.q0), (flows.branches.node1, flows.q1)):
                supplied -= add_at(node[flows.branches.active], entering, len(low))
        at_shunt, admittance = (first + tables.bus_of("ShuntImpedance")).ravel(), grid.shunt_admittance.ravel()
        if len(at_shunt):
            squared = take(self.voltage.symbols, at_shunt) ** 2
            supplied += add_at(at_shunt, squared * admittance.imag, len(low))
            drawn = self._symbols(dispatch.decisions("ShuntImpedance", "p")) - squared * admittance.real
            nlp.add_rows(take(drawn, np.flatnonzero(admittance.real)) / base, 0.0, 0.0)
        balanced, demand = np.flatnonzero(grid.alternating), grid.reactive_demand.ravel()
        nlp.add_rows(take(supplied - demand, balanced) / base, 0.0, 0.0)

    def _add_reactive_power(self) -> Variables:
        """A generator that is off has none. One without limits gets them in proportion to its capacity."""
        dispatch, grid = self.dispatch, self.grid
        status = dispatch.columns("Generator", "status").ravel()
        on = (status < 0) | (self.nlp.upper[status] > 0.5)
        capacity = dispatch.decisions.capacity("Generator") * DEFAULT_REACTIVE_SHARE
        built = dispatch.matrix(capacity).count_nonzero(axis=1) > 0
        default = np.where(built, np.inf, capacity.constant.ravel())
        low, high = grid.reactive_low.ravel(), grid.reactive_high.ravel()
        limits = (
            np.where(on, np.where(np.isnan(low), -default, low), 0),
            np.where(on, np.where(np.isnan(high), default, high), 0),
        )
        reactive = self.nlp.add_variables(*limits, np.zeros(len(on)), self.base)
        for sign, given in ((-1.0, low), (1.0, high)):
            if len(scaled := np.flatnonzero(built & on & np.isnan(given))):
                self.nlp.add_rows(
                    take(sign * reactive.symbols - self._symbols(capacity), scaled) / self.base, -np.inf, 0.0
                )
        return reactive

    def _add_branches(self, branches: Branches) -> BranchFlows:
        nlp, decisions, on = self.nlp, self.dispatch.decisions, branches.active
        component, active = branches.component, np.flatnonzero(on)
        v0 = take(self.voltage.symbols, branches.node0[on]) / branches.tap0[on]
        v1 = take(self.voltage.symbols, branches.node1[on]) / branches.tap1[on]
        across = take(self.angle.symbols, branches.node0[on]) - take(self.angle.symbols, branches.node1[on])
        angle = across - take(self._symbols(decisions.phase_shift(component)), active)

        g, b = branches.series[on].real, branches.series[on].imag
        own = (branches.series + branches.shunt / 2)[on]
        in_phase, in_quadrature = v0 * v1 * casadi.cos(angle), v0 * v1 * casadi.sin(angle)
        p0 = v0**2 * own.real - in_phase * g - in_quadrature * b
        p1 = v1**2 * own.real - in_phase * g + in_quadrature * b
        q0 = -(v0**2) * own.imag + in_phase * b - in_quadrature * g
        q1 = -(v1**2) * own.imag + in_phase * b + in_quadrature * g

        share = self.dispatch.tables.values(component, "s_max_pu", 1.0)
        capacity = decisions.capacity(component)
        rated = np.isfinite(capacity.constant * np.maximum(share, 1))
        finite = Affine(capacity.label, capacity.coefficient, np.where(rated, capacity.constant, 0.0))
        rating = take(self._symbols(finite * np.where(rated, share, 0.0)), active)
        for quantity, p, q in (("p0", p0, q0), ("p1", p1, q1)):
            column = take(self._symbols(decisions(component, quantity)), active)
            nlp.add_rows((column - p) / self.base, 0.0, 0.0)
            nlp.add_rows(take(column**2 + q**2 - rating**2, np.flatnonzero(rated[on])) / self.base**2, -np.inf, 0.0)
        low, high = branches.angle_low[on], branches.angle_high[on]
        limited = np.flatnonzero((np.isfinite(low) | np.isfinite(high)) & ~branches.is_dc[on])
        nlp.add_rows(take(across, limited), low[limited], high[limited])
        return BranchFlows(branches, q0, q1)

    def _symbols(self, expression: Affine) -> Symbols:
        return apply(self.dispatch.matrix(expression), self.x.symbols) + expression.constant.ravel()
