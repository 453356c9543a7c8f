"""A horizon cut into windows of a few steps, each a problem of its own.

Cutting takes time in proportion to the horizon, however many windows there are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import INDEX, Array, among, compact, grouped, ratio, shared_label, sum_at
from carbonplan.formulation.flows import Flows, Terms, part_of, parts_of
from carbonplan.formulation.problem import TAKEN_MW, Complementarities, Problem
from carbonplan.formulation.program import Program
from carbonplan.graph.mixing import NOWHERE


@dataclass(frozen=True)
class Places:
    """The positions in the whole problem of what a window has."""

    columns: Array
    rows: Array
    flows: Array
    nodes: Array
    allowances: Array
    terms: Array  # of those
    slacks: Array  # of the complementarities
    upstream: Array  # for each arc from outside, the node that it comes from


@dataclass(frozen=True)
class Setting:
    """What the rest of the horizon means for one window, at one dispatch."""

    x: Array
    flows: Array
    room_below: Array  # by how much each row may fall
    room_above: Array
    slacks: Array
    intensity: Array
    cap: Array
    upstream: Array  # the intensity of each arc from outside
    spare: Array  # tonnes by which each allowance's use may rise


@dataclass(frozen=True)
class Window:
    """A problem that has only its own columns and nodes, and lacks the constants that depend on the others."""

    outline: Problem
    from_outside: Array  # which arcs

    def fed(self, intensity: Array) -> Problem:
        """The outline, with what comes from outside as sources of `intensity`."""
        return replace(self.outline, arcs=self.outline.arcs.fed(self.from_outside, intensity))

    def at(self, setting: Setting) -> Problem:
        """The problem with everything outside held where `setting` has it."""
        own, x = self.fed(setting.upstream), setting.x
        activity = own.program.matrix @ x
        program = replace(own.program, row_lower=activity - setting.room_below, row_upper=activity + setting.room_above)
        flows = Flows(own.flows.matrix, setting.flows - own.flows.matrix @ x)
        low, high = flows.over(program.lower, program.upper)
        used = own.allowances.used(setting.intensity, parts_of(setting.flows))
        return replace(
            own,
            program=program,
            flows=flows,
            flow_low=np.maximum(low, own.flow_low),
            flow_high=np.minimum(high, own.flow_high),
            cap=setting.cap,
            allowances=replace(own.allowances, limit=used + setting.spare),
            complements=replace(own.complements, constant=setting.slacks - own.complements.matrix @ x),
        )


class Cutter:
    """Knows which of so many windows each column, node and term of a problem belongs to; -1 for none."""

    def __init__(self, whole: Problem, count: int, of_column: Array, of_node: Array, of_term: Array) -> None:
        self.whole, self.count = whole, count
        self.of_column, self.of_node, self.of_term = of_column, np.append(of_node, INDEX(-1)), of_term
        self.nodes, self.terms = grouped(self.of_node[:-1], self.count), grouped(self.of_term, self.count)
        into, out_of = (grouped(self.of_node[end], self.count) for end in (whole.arcs.head, whole.arcs.tail))
        self.arcs = [np.union1d(*ends) for ends in zip(into, out_of, strict=True)]

    @classmethod
    def by_steps(cls, whole: Problem, windows: list[Array]) -> Cutter:
        """For `windows` that are given by their steps."""
        of_step = np.full(max(whole.column_step.max(), whole.node_step.max(initial=0)) + 2, -1, INDEX)
        of_step[np.concatenate(windows)] = np.repeat(np.arange(len(windows)), [len(each) for each in windows])
        steps = whole.column_step, whole.node_step.astype(int), whole.step_of(whole.allowances.terms)
        return cls(whole, len(windows), *(of_step[each] for each in steps))

    def flows_of(self, window: int, terms: Array) -> Array:
        arcs, spending = self.whole.arcs, self.whole.allowances.terms
        parts = [[0], arcs.sent[self.arcs[window]], arcs.received[self.arcs[window]], spending.part[terms]]
        return np.unique(np.concatenate(parts) // 2).astype(INDEX)

    def places(self, window: int, columns: Array, rows: Array, terms: Array, slacks: Array) -> Places:
        """What a window has, given its columns, rows, terms of allowances and slacks."""
        whole, tails = self.whole, self.whole.arcs.tail[self.arcs[window]]
        flows, allowances = self.flows_of(window, terms), np.unique(whole.allowances.terms.row[terms])
        upstream = tails[self._from_outside(window, tails)]
        return Places(columns, rows, flows, self.nodes[window], allowances, terms, slacks, upstream)

    def extract(self, window: int, places: Places) -> Window:
        """One window. It is cut when it is needed, as all of them together are as large as the problem."""
        whole, columns, flows, nodes = self.whole, places.columns, places.flows, places.nodes
        arcs, spending, allowances = (
            whole.arcs[self.arcs[window]],
            whole.allowances.terms[places.terms],
            places.allowances,
        )

        def part(parts: Array) -> Array:
            return part_of(among(flows, parts // 2), parts % 2)

        ends = {"tail": among(nodes, arcs.tail), "head": among(nodes, arcs.head)}
        rows_here, nodes_here = among(allowances, spending.row), among(nodes, spending.node)
        spending = Terms(rows_here, nodes_here, part(spending.part), spending.coefficient)
        outline = Problem(
            program_of(whole.program, places.rows, columns),
            whole.column_step[columns],
            Flows(_block(whole.flows.matrix, flows, columns), whole.flows.constant[flows]),
            whole.flow_low[flows],
            whole.flow_high[flows],
            replace(arcs, **ends, sent=part(arcs.sent), received=part(arcs.received)),
            whole.kinds[nodes],
            whole.cap[nodes],
            whole.node_step[nodes],
            whole.node_weight[nodes],
            whole.allowances.only(allowances, spending),
            _either_of(whole.complements, places.slacks, columns),
            whole.emission.reshape(-1, 2)[flows].ravel(),
        )
        return Window(outline, self._from_outside(window, arcs.tail))

    def touching(self, owner: Array, window: Array) -> list[Array]:
        """For each window, the owners that have an entry in it."""
        size = int(owner.max(initial=0)) + 1
        pairs = np.unique((window.astype(int) * size + owner)[window >= 0])
        return [(pairs[own] % size).astype(INDEX) for own in grouped(pairs // size, self.count)]

    def _from_outside(self, window: int, tails: Array) -> Array:
        return (tails != NOWHERE) & (self.of_node[tails] != window)


class Windows:
    """Windows that can be improved all at once, and put together again without breaking anything.

    Whatever carries carbon over a border is held, and so are capacities. A row or an allowance that
    several windows draw on has its room shared out between them.
    """

    def __init__(self, whole: Problem, steps: list[Array]) -> None:
        self.whole, cutter = whole, Cutter.by_steps(whole, steps)
        self._cutter, complements = cutter, whole.complements
        free = np.where(self._crossing(), -1, cutter.of_column)
        rows, slacks = whole.program.matrix.tocoo(), complements.matrix.tocoo()
        groups = np.full(complements.groups, -1)
        np.maximum.at(groups, complements.group[slacks.row], free[slacks.col])
        own = grouped(free, cutter.count), cutter.touching(rows.row, free[rows.col]), cutter.terms
        positions = zip(*own, grouped(groups[complements.group], cutter.count), strict=True)
        self.places = [cutter.places(window, *each) for window, each in enumerate(positions)]
        self._sharing = np.bincount(np.concatenate(own[1]), minlength=whole.program.rows).clip(min=1)

    def extract(self, window: int) -> Window:
        return self._cutter.extract(window, self.places[window])

    def settings(self, x: Array, intensity: Array, guarded: bool) -> Iterator[Setting]:
        """Each window's setting at the dispatch `x`, whose nodes are taken to have `intensity`.

        If `guarded`, a node that feeds another window is capped at that intensity. Then no limit
        out there can break, but a tank can never pass on dirtier power than it does now.
        """
        whole, of_node, flows = self.whole, self._cutter.of_node, self.whole.flows.at(x)
        parts, cap, arcs = parts_of(flows), whole.cap.copy(), whole.arcs
        if guarded:
            leaves = (arcs.tail != NOWHERE) & (arcs.head != NOWHERE) & (of_node[arcs.tail] != of_node[arcs.head])
            feeding = arcs.tail[leaves & (parts[arcs.received] > TAKEN_MW)]
            cap[feeding] = np.minimum(cap[feeding], intensity[feeding])
        activity, slacks = whole.program.matrix @ x, whole.complements.slack(x)
        below, above = activity - whole.program.row_lower, whole.program.row_upper - activity
        below, above = below / self._sharing, above / self._sharing
        for places, spare in zip(self.places, self._spare(intensity, parts), strict=True):
            rows = below[places.rows], above[places.rows], slacks[places.slacks]
            nodes = intensity[places.nodes], cap[places.nodes], intensity[places.upstream]
            yield Setting(x[places.columns], flows[places.flows], *rows, *nodes, spare)

    def _spare(self, intensity: Array, parts: Array) -> Iterator[Array]:
        """What is left of each allowance, or missing, shared out by how much of it each window uses."""
        allowances = self.whole.allowances
        terms, left = allowances.terms, allowances.limit - allowances.used(intensity, parts)
        use = (abs(terms.values(intensity, parts)) + 1e-12) * (self._cutter.of_term >= 0)
        share = ratio(use, sum_at(terms.row, use, len(left))[terms.row]) * left[terms.row]
        for own in self.places:
            yield sum_at(np.searchsorted(own.allowances, terms.row[own.terms]), share[own.terms], len(own.allowances))

    def _crossing(self) -> Array:
        """The columns that carbon rows outside their own window depend on."""
        whole, cutter = self.whole, self._cutter
        flow = np.append(whole.balance.flow, whole.allowances.terms.flow)
        window = shared_label(flow, np.append(cutter.of_node[whole.balance.row], cutter.of_term), whole.flows.size)
        entries, used = whole.flows.matrix.tocoo(), np.bincount(flow, minlength=whole.flows.size) > 0
        foreign = used[entries.row] & (window[entries.row] != cutter.of_column[entries.col])
        return np.bincount(entries.col[foreign], minlength=whole.program.columns) > 0


def runs_of(steps: Array, width: int, offset: int = 0) -> list[Array]:
    """`steps` in runs of `width`, after a first one of `offset`."""
    return [each for each in np.split(steps, range(offset or width, len(steps), width)) if len(each)]


def program_of(whole: Program, rows: Array, columns: Array) -> Program:
    costs = whole.cost[columns], whole.curvature[columns], 0.0
    ranges = whole.lower[columns], whole.upper[columns], whole.integer[columns]
    return Program(*costs, *ranges, _block(whole.matrix, rows, columns), whole.row_lower[rows], whole.row_upper[rows])


def _either_of(whole: Complementarities, slacks: Array, columns: Array) -> Complementarities:
    groups, group = np.unique(whole.group[slacks], return_inverse=True)
    matrix, pairs = _block(whole.matrix, slacks, columns), int((groups < whole.pairs).sum())
    return Complementarities(matrix, whole.constant[slacks], group, len(groups), pairs)


def _block(matrix: sp.csr_array, rows: Array, columns: Array) -> sp.csr_array:
    """``matrix[rows][:, columns]``, without a pass over all columns."""
    entries = matrix[rows].tocoo()
    place = among(columns, entries.col)
    inside = place >= 0
    return compact(
        sp.csr_array((entries.data[inside], (entries.row[inside], place[inside])), (len(rows), len(columns)))
    )
