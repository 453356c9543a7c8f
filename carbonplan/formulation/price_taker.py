"""A part of a network as a problem of its own, which takes the prices and the mix of the rest as given."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array, components
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import Cutter


class PriceTaker:
    """Has some `nodes`, the `columns` that carry power to and from them, and whatever only those depend on.

    A row that it shares with the rest, such as the balance of the bus that it imports from, is priced. Of the nodes
    `beyond`, it has the intensity and no other arcs than those to its own. It also has any more `columns`. The rest has
    the `others`, or else the columns of all other arcs.
    """

    def __init__(
        self,
        whole: Problem,
        nodes: Array,
        beyond: Array | bool = False,
        columns: Array | bool = False,
        others: Array | None = None,
    ) -> None:
        program, arcs, inside = whole.program, whole.arcs, np.append(nodes, False)
        touches, size = inside[arcs.tail] | inside[arcs.head], abs(program.matrix)
        own = whole.columns_of(touches) | columns
        own[whole.flows.matrix[whole.allowances.terms.flow].indices] = True
        shared = size @ ((whole.columns_of(~touches) if others is None else others) & ~own) > 0
        entries = size[~shared].tocoo()
        part = components(entries.col, program.columns + entries.row, program.columns + entries.shape[0])
        own = np.isin(part[: program.columns], part[: program.columns][own])
        rows, terms, complements = size @ own > 0, whole.allowances.terms, whole.complements
        slacks = np.isin(complements.group, complements.group[abs(complements.matrix) @ own > 0])

        cutter = Cutter(
            replace(whole, arcs=arcs[touches]), 1, own - 1, (nodes | beyond) - 1, np.zeros(len(terms.row), int)
        )
        positions = np.flatnonzero(own), np.flatnonzero(rows & ~shared), cutter.terms[0], np.flatnonzero(slacks)
        self.places = cutter.places(0, *positions)
        self._window, self._priced = cutter.extract(0, self.places), np.flatnonzero(rows & shared)
        self._entries = program.matrix[self._priced][:, own]

    def at(self, x: Array, intensity: Array, duals: Array, reach: float) -> Problem:
        """Its problem under the whole one's `intensity` and `duals`. What it trades stays within `reach` of `x`."""
        own = self._window.fed(intensity[self.places.upstream])
        program, x = own.program, x[self.places.columns]
        reach_ = np.where(abs(self._entries).sum(axis=0) > 0, reach, np.inf)
        lower, upper = np.maximum(program.lower, x - reach_), np.minimum(program.upper, x + reach_)
        cost = program.cost - duals[self._priced] @ self._entries
        return replace(own, program=replace(program, cost=cost, lower=lower, upper=upper))
