"""A long horizon as windows, and the linking variables that they share.

A linking variable is a capacity or any other column of no single step, a level at a border, or a window's share of a
row or an allowance that spans several. With those fixed, each window is a problem of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, among, grouped, ratio, shared_label, sparse, sum_at, times
from carbonplan.decomposition.level_limits import level_limits
from carbonplan.formulation.flows import Columnar, parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.windows import Cutter, Places, Window, program_of

# Entries up to which the far side of a row across one border is linked column by column. A storage balance has one.
_FEW = 3


@dataclass(frozen=True)
class Ties:
    """A window's `linking` variables: those of `held`, `tied`, `rows` and `allowances`, in turn."""

    linking: Array
    held: Array  # its columns that are linking variables
    tied: Array  # its columns that a neighbour's ramps start from
    rows: Array  # its rows, and
    allowances: Array  # its allowances, whose limit is a linking variable
    limits: Array  # the lower and upper limit of each of those rows less its linking variable: 0 or infinite
    ranges: Array  # the bounds of each linking variable
    loose: Array  # for each: whether it is that of a ramp, which counts only once the windows are tied
    capacities: Array  # for each: whether it is a column of no single step


@dataclass(frozen=True)
class _Shares(Columnar):
    """Each window's part in the rows, or the allowances, that span several."""

    row: Array
    window: Array
    unit: Array  # its largest coefficient


class Layout:
    """The windows of a problem, and the master's `program`: the rows and costs that no window has.

    Its first columns are the problem's `columns`. Then come the shares, and last each soft allowance's excess.
    """

    def __init__(self, whole: Problem, steps: list[Array], tank: Array) -> None:
        self.problem, program = whole, whole.program
        self._cutter = cutter = Cutter.by_steps(whole, steps)
        home, self._row_shares, firm, loose = _homes(program, cutter.of_column, cutter.count)
        self._spans, self._allowance_shares = _spanning_allowances(whole, cutter)
        self.of_node, self.places = cutter.of_node, list[Places]()

        slacks = grouped(_window_of_slacks(whole, cutter.of_column), cutter.count)
        spanning = grouped(self._row_shares.window, cutter.count)
        own_rows, own_columns = grouped(home, cutter.count), grouped(cutter.of_column, cutter.count)
        single = _on_one_column(program, cutter.of_column >= 0, firm)
        for window in range(cutter.count):
            carrying = whole.flows.matrix[cutter.flows_of(window, cutter.terms[window])].indices
            firm[carrying[cutter.of_column[carrying] != window]] = True
            used = np.concatenate([own_columns[window], carrying, program.matrix[own_rows[window]].indices])
            limits = single[np.unique(used)].indices  # so that it knows how full the tanks before it can be
            columns = np.union1d(used, program.matrix[limits].indices)
            rows = np.unique(np.concatenate([own_rows[window], limits, self._row_shares.row[spanning[window]]]))
            self.places.append(cutter.places(window, columns, rows, cutter.terms[window], slacks[window]))

        firm |= cutter.of_column < 0
        self.columns = np.flatnonzero(firm | loose)
        moves, most = level_limits(program, cutter.of_column >= 0, home, tank, firm)
        self.shared_rows = np.unique(self._row_shares.row)
        self.rows = np.union1d(np.flatnonzero(abs(program.matrix) @ ~firm == 0), self.shared_rows)
        """The problem's rows that are the first of `program`."""
        self.spanning = np.flatnonzero(self._spans)
        """The allowances whose rows come next."""
        self.program = self._on_linking(firm).with_rows(moves[:, self.columns], -np.inf, most)
        more = 0, self.program.columns - len(self.columns)
        self.loose = np.pad(~firm[self.columns], more)
        self.capacities = np.pad(cutter.of_column[self.columns] < 0, more)
        shares = np.append(self._row_shares.unit, self._allowance_shares.unit)
        self.shares = np.pad(np.ones(len(shares), bool), (len(self.columns), more[1] - len(shares)))
        self.of_allowances = self.shares & (self.shares.cumsum() > len(self._row_shares.row))
        self.unit = np.ones(self.program.columns)
        """How much of each linking variable a MW for a step makes."""
        self.unit[: len(self.columns) + len(shares)] = np.append(_per_step(program, self.columns, tank), shares)
        least = np.minimum(times(program.cost, program.lower), times(program.cost, program.upper))
        self.floors = sum_at(cutter.of_column[~firm], least[~firm], cutter.count)
        """A lower bound on each window's cost, whatever the linking values."""
        self._ranges = np.array(self.program.implied_bounds())
        self.ties = [self._ties(window) for window in range(cutter.count)]

    def __len__(self) -> int:
        return self._cutter.count

    def extract(self, window: int) -> Window:
        own, places = self._cutter.extract(window, self.places[window]), self.places[window]
        decides = self._cutter.of_column[places.columns] == window
        return replace(own, outline=_without_what_is_shared(own.outline, self.ties[window], decides))

    def windows_with(self, linking: Array) -> set[int]:
        """The windows that depend on any of the linking variables that are marked."""
        return {window for window, ties in enumerate(self.ties) if linking[ties.linking].any()}

    def joined(self, linking: Array, dispatches: list[Array]) -> Array:
        """The whole dispatch from those of the windows."""
        x = np.zeros(self.problem.program.columns)
        x[self.columns] = linking[: len(self.columns)]
        for window, (places, own) in enumerate(zip(self.places, dispatches, strict=True)):
            decides = self._cutter.of_column[places.columns] == window
            x[places.columns[decides]] = own[decides]
        return x

    def costs(self, x: Array) -> Array:
        """What each window's own columns cost in a dispatch."""
        program = self.problem.program
        return sum_at(self._cutter.of_column + 1, (program.cost + program.curvature * x) * x, len(self) + 1)[1:]

    def linking_at(self, x: Array, intensity: Array) -> Array:
        """The linking values of a dispatch whose nodes have that `intensity`."""
        whole, rows, budgets, count = self.problem, self._row_shares, self._allowance_shares, len(self)
        entries, terms = whole.program.matrix[rows.row].tocoo(), whole.allowances.terms
        inside = self._cutter.of_column[entries.col] == rows.window[entries.row]
        parts = parts_of(whole.flows.at(x))
        counted = self._spans[terms.row] & (self._cutter.of_term >= 0)
        share = np.searchsorted(
            budgets.row * count + budgets.window, (terms.row.astype(int) * count + self._cutter.of_term)[counted]
        )
        return np.concatenate(
            [
                x[self.columns],
                sum_at(entries.row, entries.data * x[entries.col] * inside, len(rows.row)),
                sum_at(share, terms.values(intensity, parts)[counted], len(budgets.row)),
                whole.allowances.excess(intensity, parts)[self._spans & ~whole.allowances.hard],
            ]
        )

    def scaled_to_allowances(self, linking: Array, program: Program) -> Array:
        """`linking` with the shares of each hard allowance scaled to what `program` allows, and at most doubled."""
        rows = len(self.rows) + np.flatnonzero(self.problem.allowances.hard[self.spanning])
        matrix, shares = program.matrix[rows], linking.clip(min=0) * self.of_allowances
        spare = ratio(program.row_upper[rows] - matrix @ linking, matrix @ shares)
        return linking + shares * (spare.clip(-1, 1) @ matrix)

    def _ties(self, window: int) -> Ties:
        places = self.places[window]
        link = among(self.columns, places.columns)
        linked = np.flatnonzero(link >= 0)
        link = link[linked]
        tied = self.loose[link] & (self._cutter.of_column[places.columns[linked]] == window)
        of_rows = np.flatnonzero(self._row_shares.window == window)
        of_allowances = np.flatnonzero(self._allowance_shares.window == window)
        first = len(self.columns)
        linking = np.concatenate(
            [link[~tied], link[tied], first + of_rows, first + len(self._row_shares.row) + of_allowances]
        )
        shared = self._row_shares.row[of_rows]
        limits = np.array([self.problem.program.row_lower[shared], self.problem.program.row_upper[shared]])
        return Ties(
            linking,
            linked[~tied],
            linked[tied],
            np.searchsorted(places.rows, shared),
            np.searchsorted(places.allowances, self._allowance_shares.row[of_allowances]),
            np.where(np.isfinite(limits), 0.0, limits),
            self._ranges[:, linking],
            self.loose[linking],
            self.capacities[linking],
        )

    def _on_linking(self, firm: Array) -> Program:
        whole, program, allowances = self.problem, self.problem.program, self.problem.allowances
        shares, budgets, rows = self._row_shares, self._allowance_shares, self.rows
        linking = program_of(program, rows, self.columns)
        # In a row that is shared out, a level at a border counts in its window's share.
        entries, timed = linking.matrix.tocoo(), self._cutter.of_column[self.columns] >= 0
        direct = ~(np.isin(rows, shares.row)[entries.row] & timed[entries.col])
        spans = self.spanning
        soft = np.flatnonzero(~allowances.hard[spans])
        counts = np.cumsum([len(self.columns), len(shares.row), len(budgets.row), len(soft)])
        columns = np.split(np.arange(counts[-1]), counts[:-1])
        own = sparse(
            (len(rows), counts[-1]),
            (entries.row[direct], entries.col[direct], entries.data[direct]),
            (np.searchsorted(rows, shares.row), columns[1], 1.0),
        )
        # Terms of no window are linear in shared columns: a flow's forward part, or minus its backward one.
        terms = allowances.terms[self._cutter.of_term < 0]
        terms = terms[(terms.part % 2 == 0) == (whole.flow_high[terms.flow] > 0)]
        signed = terms.coefficient * (1 - 2 * (terms.part % 2))
        on_flows = sparse((len(spans), whole.flows.size), (np.searchsorted(spans, terms.row), terms.flow, signed))
        outside = (on_flows @ whole.flows.matrix)[:, self.columns].tocoo()
        spent = sparse(
            (len(spans), counts[-1]),
            (outside.row, outside.col, outside.data),
            (np.searchsorted(spans, budgets.row), columns[2], 1.0),
            (soft, columns[3], -1.0),
        )
        decides = firm[self.columns]
        linking = replace(
            linking, cost=linking.cost * decides, curvature=linking.curvature * decides, offset=program.offset
        )
        linking = linking.with_columns(np.zeros(counts[2] - counts[0]), -np.inf, np.inf)
        linking = replace(linking.with_columns(allowances.price[spans[soft]], 0.0, np.inf), matrix=own)
        return linking.with_rows(spent, -np.inf, allowances.limit[spans] - on_flows @ whole.flows.constant)


def _homes(program: Program, window_of: Array, count: int) -> tuple[Array, _Shares, Array, Array]:
    """The window of each row, or -1; the shares of those that have none; and the columns that a row reaches over to.

    An equation makes such a column firm. An inequality, such as a ramp, seldom binds and leaves it loose.
    """
    entries = program.matrix.tocoo()
    window = window_of[entries.col]
    timed = window >= 0
    home = shared_label(entries.row[timed], window[timed], program.rows)
    across = np.flatnonzero(timed & (home[entries.row] < 0))
    row, column = entries.row[across], entries.col[across]
    keys, part, size = np.unique(row.astype(int) * count + window[across], return_inverse=True, return_counts=True)
    of, side = np.divmod(keys, count)
    order = np.lexsort((side, size, of))
    home[of[order]] = side[order]  # the side with most entries comes last
    far = side != home[of]
    spans = (np.bincount(of, minlength=program.rows) > 2) | (sum_at(of, far & (size > _FEW), program.rows) > 0)
    home[spans] = -1
    unit = np.zeros(len(keys))
    np.maximum.at(unit, part, abs(entries.data[across]))

    reaches = (far & ~spans[of])[part]
    firm, loose = np.zeros((2, program.columns), bool)
    firm[column[reaches & (program.row_lower == program.row_upper)[row]]] = True
    loose[column[reaches]] = True
    return home, _Shares(of, side, unit)[spans[of]], firm, loose


def _on_one_column(program: Program, timed: Array, firm: Array) -> sp.csr_array:
    """For each `firm` column, the inequalities in which it is the only `timed` one."""
    entries, alone = program.matrix.tocoo(), abs(program.matrix).sign() @ timed == 1
    own = (alone & (program.row_lower < program.row_upper))[entries.row] & (firm & timed)[entries.col]
    return sparse(program.matrix.shape[::-1], (entries.col[own], entries.row[own], 1.0))


def _per_step(program: Program, columns: Array, tank: Array) -> Array:
    """For each of the `columns` that is a level, the hours of a step as its balance has them. For the others, 1."""
    balances = abs(program.matrix[program.row_lower == program.row_upper])
    hours, levels = (balances @ sp.diags_array(1.0 * (tank < 0))).max(axis=1).toarray(), balances[:, columns].tocoo()
    found = np.zeros(len(columns))
    np.maximum.at(found, levels.col, hours[levels.row])
    return np.where((tank[columns] >= 0) & (found > 0), found, 1.0)


def _spanning_allowances(whole: Problem, cutter: Cutter) -> tuple[Array, _Shares]:
    """The master also has the few allowances of local limits, so that it can move and price them."""
    row, count = whole.allowances.terms.row, len(whole.allowances.limit)
    spans = (shared_label(row, cutter.of_term, count) < 0) | (whole.allowances.are_few and whole.is_local)
    spans &= np.bincount(row, minlength=count) > 0
    inside = spans[row] & (cutter.of_term >= 0)
    of, window = np.divmod(np.unique(row[inside].astype(int) * cutter.count + cutter.of_term[inside]), cutter.count)
    worth = np.zeros(count)
    np.maximum.at(worth, row, np.append(whole.node_weight, 0.0)[whole.allowances.terms.node])
    hours = ratio(worth, whole.allowances.weight)
    return spans, _Shares(of, window, np.where(hours > 0, hours, 1.0)[of])


def _window_of_slacks(whole: Problem, window_of: Array) -> Array:
    complements, entries = whole.complements, whole.complements.matrix.tocoo()
    window = np.full(complements.groups, -1)
    np.maximum.at(window, complements.group[entries.row], window_of[entries.col])
    return window[complements.group]


def _without_what_is_shared(own: Problem, ties: Ties, decides: Array) -> Problem:
    """A window's problem without the master's costs, and without the limits that its shares replace."""
    program, allowances = own.program, own.allowances
    pays = decides.copy()
    pays[ties.held] = False
    shared = np.isin(np.arange(program.rows), ties.rows)
    entries = program.matrix.tocoo()
    kept = ~shared[entries.row] | decides[entries.col]
    program = replace(
        program,
        cost=program.cost * pays,
        curvature=program.curvature * pays,
        matrix=sp.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape),
        row_lower=np.where(shared, -np.inf, program.row_lower),
        row_upper=np.where(shared, np.inf, program.row_upper),
    )
    limit, price = allowances.limit.copy(), allowances.price.copy()
    limit[ties.allowances], price[ties.allowances] = 0.0, np.inf
    return replace(own, program=program, allowances=replace(allowances, limit=limit, price=price))
