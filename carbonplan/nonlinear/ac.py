"""AC power flow in polar form (Chen et al., eq. ed), tied to the columns of the linear model."""

from __future__ import annotations

import casadi
import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.affine import Affine
from carbonplan.graph.electrical import Branches
from carbonplan.nonlinear.ac_point import AcPoint
from carbonplan.nonlinear.nlp import Nlp, Symbols, Variables, add_at, apply, take

# When limits are elastic: the factors by which a voltage may pass its own, and how many times as much it counts to
# lack power that no limit holds back.
_SAG, _SWELL, _FROM_NOWHERE = 0.5, 1.5, 30.0


class PowerFlow:
    """Adds voltages and reactive power to an NLP whose variables `x` are the columns of the `start`'s model.

    If `elastic`, limits may be missed, and `excess` is the sum of that in per unit.
    """

    def __init__(self, nlp: Nlp, x: Variables, start: AcPoint, base: float, elastic: bool = False) -> None:
        self.nlp, self.x, self.start, self.base, self.elastic = nlp, x, start, base, elastic
        self.model, self.dispatch, grid = start.model, start.model.dispatch, start.model.grid
        self.excess: Symbols = casadi.MX(0.0)
        wired, angle = grid.wired.ravel(), start.angle.ravel()
        low, high = np.where(wired, grid.voltage_low.ravel(), 1.0), np.where(wired, grid.voltage_high.ravel(), 1.0)
        wider = np.where(wired & elastic, [[_SAG], [_SWELL]], 1.0)
        self.voltage = nlp.add_variables(low * wider[0], high * wider[1], start.voltage.ravel())
        if elastic:
            self.add_limits(self.voltage.symbols, low, high)
        reach = np.where(grid.reference.ravel(), 0.0, np.inf)
        self.angle = nlp.add_variables(angle - reach, angle + reach, angle)
        self.reactive: dict[str, tuple[Array, Variables]] = {}
        """For each component, the (step, asset) pairs whose reactive power is free, and their variables."""

        supplied = self._add_shunts()
        for component in grid.reactive:
            supplied += self._add_reactive_power(component)
        for branches in grid.branches:
            supplied -= self._add_branches(branches)
        regulating = [grid.reactive[component].node.ravel()[free] for component, (free, _) in self.reactive.items()]
        balanced = np.flatnonzero(grid.alternating)
        weight = np.where(np.isin(balanced, np.concatenate([balanced[:0], *regulating])), 1.0, _FROM_NOWHERE)
        self.add_limits(take(supplied, balanced) / base, 0.0, 0.0, weight)

    def point(self, values: Array) -> AcPoint:
        """The point at the `values` of an answer."""
        shape, chosen = self.start.voltage.shape, {}
        for component, (free, variables) in self.reactive.items():
            chosen[component] = self.model.reactive_range(component)[0].constant.copy()
            chosen[component].flat[free] = values[variables.place]
        voltage, angle = (values[each.place].reshape(shape) for each in (self.voltage, self.angle))
        return AcPoint(self.model, values[self.x.place], voltage, angle, chosen)

    def add_limits(
        self, rows: Symbols, lower: Array | float, upper: Array | float, weight: Array | float = 1.0
    ) -> None:
        """Rows in per unit. If they are elastic, what they miss counts so many times in `excess`."""
        if self.elastic and (size := rows.numel()):
            over, under = (self.nlp.add_variables(0.0, np.inf, np.zeros(size)).symbols for _ in range(2))
            rows, self.excess = rows - over + under, self.excess + casadi.sum1((over + under) * weight)
        self.nlp.add_rows(rows, lower, upper)

    def add_elastic_balances(self) -> None:
        """The balances of active power, which the linear program must then leave out."""
        program, rows = self.dispatch.program, self.dispatch.balance_rows()
        rows = rows[rows >= 0]
        off = apply(program.matrix[rows], self.x.symbols) - program.row_lower[rows]
        self.add_limits(off / self.base, 0.0, 0.0, _FROM_NOWHERE)

    def _add_shunts(self) -> Symbols:
        """Returns the Mvar that they give to each node."""
        grid, nodes = self.model.grid, self.start.voltage.size
        if not grid.shunt_node.size:
            return casadi.MX.zeros(nodes)
        squared, admittance = take(self.voltage.symbols, grid.shunt_node.ravel()) ** 2, grid.shunt_admittance.ravel()
        drawn = self._symbols(self.dispatch.decisions("ShuntImpedance", "p")) - squared * admittance.real
        self.nlp.add_rows(take(drawn, np.flatnonzero(admittance.real)) / self.base, 0.0, 0.0)
        return add_at(grid.shunt_node.ravel(), squared * admittance.imag, nodes)

    def _add_reactive_power(self, component: str) -> Symbols:
        """Returns the Mvar that a component's assets give to each node."""
        own, (low, high) = self.model.grid.reactive[component], self.model.reactive_range(component)
        free, node, nodes = np.flatnonzero(own.low != own.high), own.node.ravel(), self.start.voltage.size
        varies = [self.dispatch.matrix(end).count_nonzero(axis=1)[free] > 0 for end in (low, high)]
        least = np.where(varies[0], -np.inf, low.constant.ravel()[free])
        most = np.where(varies[1], np.inf, high.constant.ravel()[free])
        chosen = self.nlp.add_variables(least, most, self.start.chosen[component].ravel()[free], self.base)
        self.reactive[component] = free, chosen
        for sign, end, which in zip((-1.0, 1.0), (low, high), map(np.flatnonzero, varies), strict=True):
            if len(which):
                beyond = take(chosen.symbols, which) - take(self._symbols(end), free[which])
                self.nlp.add_rows(sign * beyond / self.base, -np.inf, 0.0)
        fixed = self._symbols(self.model.following(component)) + np.where(own.low == own.high, own.low, 0.0).ravel()
        return add_at(node, fixed, nodes) + (add_at(node[free], chosen.symbols, nodes) if len(free) else 0.0)

    def _add_branches(self, branches: Branches) -> Symbols:
        """Returns the Mvar that they take from each node."""
        decisions, on, nodes = self.dispatch.decisions, branches.active, self.start.voltage.size
        component, active = branches.component, np.flatnonzero(on)
        if not len(active):
            return 0.0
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

        most = self.model.rating(component)
        rated = np.isfinite(most.constant)
        rating = take(self._symbols(Affine(most.label, most.coefficient, np.where(rated, most.constant, 0.0))), active)
        for quantity, p, q in (("p0", p0, q0), ("p1", p1, q1)):
            column = take(self._symbols(decisions(component, quantity)), active)
            self.nlp.add_rows((column - p) / self.base, 0.0, 0.0)
            self.add_limits(take(column**2 + q**2 - rating**2, np.flatnonzero(rated[on])) / self.base**2, -np.inf, 0.0)
        low, high = branches.angle_low[on], branches.angle_high[on]
        limited = np.flatnonzero((np.isfinite(low) | np.isfinite(high)) & ~branches.is_dc[on])
        self.add_limits(take(across, limited), low[limited], high[limited])
        return add_at(branches.node0[on], q0, nodes) + add_at(branches.node1[on], q1, nodes)

    def _symbols(self, expression: Affine) -> Symbols:
        return apply(self.dispatch.matrix(expression), self.x.symbols) + expression.constant.ravel()
