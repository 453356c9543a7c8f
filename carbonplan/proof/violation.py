"""Violation scores: which ranges let a relaxed dispatch get around the caps.

The duals see one envelope at a time, and are zero where a dispatch has several ways around a cap. So it is traced, and
what that leaves over the caps is followed upstream: to the nodes that send out a mix which they do not have, and to the
flows that run both ways.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.formulation.flows import parts_of
from carbonplan.proof.block_model import SLIVER, BlockModel

# t/MWh over a cap from which it counts as missed.
_MISSED = 1e-4

# A node's score also falls on the flows that leave it, so many times over.
_ON_FLOWS = 3.0


class ViolationScorer:
    """Traces the relaxed solutions of one block. A *term* is a product, or an intensity by itself."""

    def __init__(self, model: BlockModel) -> None:
        self.model, self._nodes = model, np.arange(len(model.intensity))
        self._columns, self._node = np.append(model.carbon, model.intensity), np.append(model.node, self._nodes)
        entries = model.program.matrix[model.balances][:, self._columns].tocoo()
        self._row, self._term, self._size = model.balanced[entries.row], entries.col, entries.data
        self._given = ~np.isin(self._nodes, model.balanced)  # such as a tank, whose balance couples steps
        own = self._row == self._node[self._term]
        self._weight = sum_at(self._term[own], -self._size[own], len(self._node))
        self._weight[: len(model.node)] += self._given[model.node]

    def values(self, x: Array) -> Array:
        """The flows and intensities at `x`. A node has the mean of what it sends out, whatever its column says."""
        mean = ratio(self._by_node(self._weight * x[self._columns]), through := self._through(x))
        return np.append(x[self.model.flow], np.where(through > SLIVER, mean, x[self.model.intensity]))

    def violation_scores(self, x: Array) -> Array:
        """Each flow's and intensity's share in the caps that `x` misses. All are zero if it misses none."""
        model, size, term, products = self.model, self._size, self._term, slice(len(self.model.part))
        flow, mix = np.split(self.values(x), [len(model.flow)])
        power, net = self._powers(x[model.parts]), self._powers(parts_of(flow))
        unmixed, circling = mix[self._node] * power - x[self._columns], mix[self._node] * (net - power)

        through, count = self._through(x).clip(min=0), len(self._nodes)
        entries = np.append(-size * net[term], self._given + 1e-6 + 1e-9 * through)  # idle loops stay solvable
        places = np.append(self._row, self._nodes), np.append(self._node[term], self._nodes)
        balances = splu(sp.csc_array((entries, places), (count, count)), relax=1, panel_size=1)
        traced = mix + balances.solve(sum_at(self._row, size * (unmixed + circling)[term], count))
        missed = (traced > model.program.upper[model.intensity] + _MISSED) & (through > SLIVER)
        # A small load's cap can hold back a large plant, so caps count by the root of their size.
        slope = sum_at(term, size * balances.solve(missed * np.sqrt(through), trans="T")[self._row], len(self._node))

        of_nodes, error = self._by_node(slope * unmixed).clip(min=0), abs(unmixed[products])
        passed = of_nodes[model.node] * ratio(error, sum_at(model.node, error, count)[model.node])
        of_flows = sum_at(model.part // 2, (slope * circling)[products], len(flow)).clip(min=0)
        violation_scores = np.append(of_flows + _ON_FLOWS * sum_at(model.part // 2, passed, len(flow)), of_nodes)
        return ratio(violation_scores, violation_scores.sum())

    def _powers(self, parts: Array) -> Array:
        return np.append(parts[self.model.part], np.ones(len(self._nodes)))

    def _through(self, x: Array) -> Array:
        return self._by_node(self._weight * self._powers(x[self.model.parts]))

    def _by_node(self, of_terms: Array) -> Array:
        return sum_at(self._node, of_terms, len(self._nodes))
