"""Complementarity solved in closed form, for refining a plan that is already good.

Parts with ``forward - backward = flow`` and ``forward * backward = (width / 2)**2`` are smooth
functions of the flow. They need no variables, and as both stay positive no node is ever idle,
which is what slows IPOPT down on the paper's form. The width is then driven towards zero.
"""

from __future__ import annotations

import casadi
import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.nonlinear.carbon import Attempt, CarbonNlp
from carbonplan.nonlinear.nlp import Symbols, Variables

# Widths in turn, as shares of the typical flow.
_WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


class Smoothed(CarbonNlp):
    """Flows may turn round, but each storage unit keeps to charging or not as at the start."""

    _width: Variables | None = None

    def split(self, flow: Symbols, start: Array) -> tuple[Symbols, Symbols]:
        self._width = self.nlp.add_variables(1.0, 1.0, np.ones(1))
        size = casadi.sqrt(flow**2 + (self._width.symbols * self.base) ** 2)
        return (size + flow) / 2, (size - flow) / 2

    def solve(self, clock: Clock) -> Attempt:
        """Narrow the width until the plan meets its limits under exact tracing."""
        nlp, pairs = self.nlp, self.problem.complements.storage_columns
        idle = pairs[np.arange(len(pairs)), nlp.start[pairs].round(6).argmin(axis=1)]
        nlp.upper[idle] = nlp.lower[idle]
        nlp.minimise(self.objective, warm=True)
        answer = None
        for width in _WIDTHS:
            if self._width is not None:
                nlp.lower[self._width.place] = nlp.upper[self._width.place] = width
            answer = nlp.solve(clock, answer)
            point = self.point(answer)
            if self._width is None or not answer.converged or (point.feasible and width < _WIDTHS[0]):
                break
        assert answer is not None
        return Attempt(answer, point, point)
