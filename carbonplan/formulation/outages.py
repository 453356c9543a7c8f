"""Flow limits that hold after the loss of any one branch, by line outage distribution factors (LODF).

The factors are those of the grid with every candidate in it. After each outage a candidate has a virtual flow of its
own, which keeps it empty if it is not built.
"""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from carbonplan.arrays import Array
from carbonplan.errors import InputError, unknown
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.branches import VIRTUAL, Wires, side_by_side
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.sites import IS_BUILT
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.tables import Tables


def left_out(tables: Tables, given: Any) -> list[str]:
    """Sentences on the outages that are not covered though all were asked for, if there are any."""
    if given is not True or not (periods := _periods(tables)):
        return []
    wires, vital = periods[0], np.any([_bridges(each, each.active) for each in periods], axis=0)
    unsure = np.any([_bridges(each, each.active & ~each.candidate) for each in periods], axis=0) & ~vital
    return [f"The loss of {wires.named(vital, 20)} would split the grid, and is not covered."] * bool(vital.any()) + [
        f"The loss of {wires.named(unsure, 20)} is covered only if the plan builds a way around it."
    ] * bool(unsure.any())


def add_outage_limits(decisions: Decisions, given: Any) -> None:
    """`given` are names of lines, (component, name) pairs, or True for every branch that the built grid can spare."""
    if given is None or given is False or not (periods := _periods(decisions.tables)):
        return
    chosen = _chosen(periods, given)
    for horizon, wires in enumerate(periods):
        if len(outages := np.flatnonzero(chosen & wires.active)):
            _Outages(decisions, wires, outages, horizon).add_limits(only_if_spared=given is True)


def _periods(tables: Tables) -> list[Wires]:
    has_branches = any(len(tables.names(component)) for component in BRANCHES)
    return [Wires.of(tables, horizon) for horizon in np.unique(tables.horizon) if has_branches]


def _chosen(periods: list[Wires], given: Any) -> Array:
    names, active = periods[0].names, np.any([each.active for each in periods], axis=0)
    vital = np.any([_bridges(each, each.active) for each in periods], axis=0)
    if given is True:
        return active & ~vital
    given = [given] if isinstance(given, str) else given
    pairs = [tuple(each) if isinstance(each, tuple | list) else ("Line", str(each)) for each in given]
    for kind, name in (pair for pair in pairs if pair not in {*names[active]}):
        known = [own for component, own in names[active] if component == kind]
        raise InputError(f"branch_outages: {unknown(f'or inactive {str(kind).lower()}', name, known)}")
    if ((chosen := np.array([pair in pairs for pair in names])) & vital).any():
        raise InputError(f"branch_outages: the outage of {periods[0].named(chosen & vital)} would split the grid")
    return chosen


def _bridges(wires: Wires, among: Array) -> Array:
    """Which of the branches that are marked are the only way between two parts of their grid."""
    grid = _graph(wires.start, wires.end, among)
    return np.isin(np.arange(len(among)), [next(iter(grid[here][there])) for here, there in nx.bridges(grid)])


def _graph(start: Array, end: Array, among: Array) -> nx.MultiGraph:
    return nx.MultiGraph([(start[at], end[at], at, {}) for at in np.flatnonzero(among)])


class _Outages:
    """The `outages` of one period in one scenario. Its expressions are over (step, pair of an outage and a branch)."""

    def __init__(self, decisions: Decisions, wires: Wires, outages: Array, horizon: int) -> None:
        self.decisions, self.wires, self.outages, self.horizon = decisions, wires, outages, horizon
        self.steps = (decisions.tables.horizon == horizon)[:, None]
        self.built = side_by_side(lambda component: decisions.invested(component, IS_BUILT))

    def add_limits(self, only_if_spared: bool) -> None:
        decisions, wires, outages = self.decisions, self.wires, self.outages
        transfer = self._transfer_factors()
        outage, branch = (each.ravel() for each in np.meshgrid(range(len(outages)), np.flatnonzero(wires.active)))
        flow = side_by_side(lambda component: decisions.variable(component, "s"))
        before, lost = flow[:, branch], flow[:, outages]
        if wires.candidate.any():
            changes, response = self._add_virtual_flows(), transfer - np.eye(len(transfer))
            for at, change in zip(np.flatnonzero(wires.candidate), changes, strict=True):
                before, lost = before + change[:, outage] * response[branch, at], lost + change * response[outages, at]
            lost = lost - self._add_remaining_flows() if only_if_spared else lost
        factors = transfer[:, outages] / (1 - transfer[outages, outages])
        factors[outages, np.arange(len(outages))] = -1.0
        after = before + lost[:, outage] * factors[branch, outage]

        share = np.hstack([decisions.tables.values(component, "s_max_pu", 1.0) for component in BRANCHES])[:, branch]
        capacity = side_by_side(decisions.capacity)[:, branch]
        rated = self.steps & np.isfinite(share + capacity.constant) & (branch != outages[outage])
        capacity = Affine(capacity.label, capacity.coefficient, np.where(rated, capacity.constant, 0.0))
        used = side_by_side(lambda each: decisions.variable(each, "loss"))[:, branch] - capacity * np.where(
            rated, share, 0
        )
        for end, sign in (("upper", 1.0), ("lower", -1.0)):
            self._add_rows(f"flow_{end}", after * sign + used, 0.0, rated, self._pairs(outages[outage], branch))

    def _transfer_factors(self) -> Array:
        """The flow on each branch that a MW from the start of each other to its end causes."""
        wires, island = self.wires, self.wires.islands(self.wires.active)
        each = sp.eye_array(len(island), format="csr")[:, np.setdiff1d(range(len(island)), np.unique(island, True)[1])]
        incidence = sp.diags_array(1.0 * wires.active) @ (each[wires.start] - each[wires.end])
        to_flow = sp.diags_array(1 / np.where(wires.active, wires.impedance, 1.0)) @ incidence
        return to_flow @ splu((incidence.T @ to_flow).tocsc()).solve(incidence.T.toarray())

    def _add_virtual_flows(self) -> list[Affine]:
        """For each candidate, the change of its virtual flow over (step, outage)."""
        candidates, outages = np.flatnonzero(self.wires.candidate), self.outages
        branch, outage = (each.ravel() for each in np.meshgrid(candidates, range(len(outages)), indexing="ij"))
        most = np.array([self.wires.big_m(each) for each in outages])[outage, branch]
        where, names = self.steps & (branch != outages[outage]), self._pairs(outages[outage], branch)
        virtual = self._add_variable(VIRTUAL, most, where, names)
        for end, sign in (("upper", 1.0), ("lower", -1.0)):
            self._add_rows(f"{VIRTUAL}_{end}", virtual * sign + self.built[:, branch] * most, most, where, names)
        change = virtual - side_by_side(lambda each: self.decisions.variable(each, VIRTUAL))[:, branch] * where
        return [change[:, branch == each] for each in candidates]

    def _add_remaining_flows(self) -> Affine:
        """Over (step, outage): what stays on a branch whose loss does not count, as no way around it is built."""
        wires, ways, unsure = self.wires, [], np.zeros(len(self.outages), bool)
        for at, lost in enumerate(self.outages):
            others = wires.active & (np.arange(len(wires.active)) != lost)
            island = wires.islands(others & ~wires.candidate)
            if (here := island[wires.start[lost]]) != (there := island[wires.end[lost]]):
                between, unsure[at] = _graph(island[wires.start], island[wires.end], others & wires.candidate), True
                ways += [(at, [key for *_, key in way]) for way in nx.all_simple_edge_paths(between, here, there)]
        if not ways:
            return Affine.of_constant(np.zeros((len(self.steps), len(self.outages))))
        if (unrated := unsure & np.isinf(most := wires.most[self.outages])).any():
            raise InputError(
                f"{wires.named(self.outages[unrated])}: only a candidate leads around it, so it needs a rating"
            )
        most, names = np.where(unsure, most, 0.0), self._pairs(self.outages, self.outages)
        remaining = self._add_variable("remaining_flow", most, self.steps & unsure, names)
        outage, lengths = np.array([at for at, _ in ways]), np.array([len(way) for _, way in ways])
        built = self.built[:, np.concatenate([way for _, way in ways])].totals(
            np.arange(len(ways)).repeat(lengths), len(ways)
        )
        for end, sign in (("upper", 1.0), ("lower", -1.0)):
            rows, where = remaining[:, outage] * sign + built * most[outage], self.steps & (lengths > 0)
            self._add_rows(f"remaining_flow_{end}", rows, most[outage] * lengths, where, pd.RangeIndex(len(ways)))
        return remaining

    def _pairs(self, outages: Array, branches: Array) -> pd.Index:
        names = [" ".join(map(str, each)) for each in self.wires.names]
        return pd.Index(
            [f"{names[branch]} without {names[outage]}" for outage, branch in zip(outages, branches, strict=True)]
        )

    def _add_variable(self, quantity: str, most: Array, where: Array, names: pd.Index) -> Affine:
        return self.decisions.add_variable("outage", f"{quantity}-{self.horizon}", -most, most, where, names)

    def _add_rows(self, name: str, rows: Affine, limit: Array | float, where: Array, names: pd.Index) -> None:
        self.decisions.add_rows("outage", f"{name}-{self.horizon}", rows, "<=", limit, where, names)
