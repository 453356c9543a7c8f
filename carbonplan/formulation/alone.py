"""One step by itself, with the rest of the horizon at its most helpful."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.problem import Allowances, Problem
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.formulation.windows import Cutter, runs_of


class Alone:
    """Cuts such steps from a `whole` problem. If one of them has no plan, then neither has the whole.

    Only the caps are kept. Rows that reach into other steps are left out, capacities and the tanks' earlier levels are
    free, and what the tanks bring is at its cleanest.
    """

    def __init__(self, whole: Problem) -> None:
        self.whole = replace(whole, allowances=Allowances.none())
        self._cutter = Cutter.by_steps(self.whole, runs_of(whole.steps, 1))
        self._cleanest = intensity_ranges(whole, whole.cap)[0]

    def extract(self, step: int) -> tuple[Problem, Array] | None:
        """The step's problem and its columns in the whole; None if its tanks have no cleanest."""
        whole, cutter, window = self.whole, self._cutter, int(np.searchsorted(self.whole.steps, step))
        own, none = cutter.of_column == window, np.zeros(0, int)
        kept = own | (cutter.of_column < 0)
        kept[whole.flows.matrix[cutter.flows_of(window, none)].indices] = True
        rows, entries = np.flatnonzero(abs(whole.program.matrix) @ ~kept == 0), whole.complements.matrix.tocoo()
        slacks = np.flatnonzero(
            ~np.isin(whole.complements.group, whole.complements.group[entries.row[~own[entries.col]]])
        )
        places = cutter.places(window, np.flatnonzero(kept), rows, none, slacks)
        if not np.isfinite(cleanest := self._cleanest[places.upstream]).all():
            return None
        problem = cutter.extract(window, places).fed(cleanest)
        steps = np.zeros(len(places.columns), int), np.zeros(problem.nodes, int)
        return replace(problem, column_step=steps[0], node_step=steps[1]), places.columns
