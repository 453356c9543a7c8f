"""McCormick's LP in the form that simplex re-solves fastest, and the dual score of each bound of a range.

An envelope is a tetrahedron. Writing the power as a *dirty* share, carried at the top of the intensity's range, and a
*clean* one, carried at the bottom, turns two of its four planes into bounds. It also takes out the degeneracy of an
idle flow, at which all planes meet.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, ratio, sparse
from carbonplan.formulation.flows import part_ranges
from carbonplan.formulation.program import Program
from carbonplan.proof.block_model import SLIVER, BlockModel, in_parts, one_of, smaller
from carbonplan.solvers.backend import Solution

# Added outside every tightened end and cut-off, absolutely and as a share, against the solver's tolerances.
PADDING = 1e-6


@dataclass(frozen=True)
class CompactLp:
    """The LP on one set of `ranges`. Its solution z gives the block's columns as ``expansion @ z + shift``."""

    program: Program
    ranges: Array  # over (low or high, entry)
    expansion: sp.csr_array
    shift: Array
    readout: sp.csr_array  # likewise, with `constant`, the flows and intensities
    constant: Array

    @property
    def cost_size(self) -> float:
        return float(max(abs(self.program.cost).max(initial=0.0), 1e-9))

    def under(self, cutoff: float) -> Program:
        """The program with a last row that limits its cost."""
        limit = (cutoff - self.program.offset) / self.cost_size
        return replace(self._with_cost, row_upper=np.append(self.program.row_upper, limit + PADDING * abs(limit)))

    @cached_property
    def _with_cost(self) -> Program:
        return self.program.with_rows(sp.csr_array(self.program.cost[None] / self.cost_size), -np.inf, np.inf)


class Compactor:
    """Builds the LPs of a block on any ranges within `ranges`. All have one shape, so a basis carries over."""

    def __init__(self, model: BlockModel, ranges: Array) -> None:
        self.flows, self._parts, self._intensity = len(model.flow), model.parts, model.intensity
        program, kept, self._meaning, self._offset = in_parts(model)
        self.places = model.rows[kept[: len(model.rows)]]
        """Where the first rows of an LP are in the whole relaxation."""
        used = (np.bincount(program.matrix.indices, minlength=program.columns) > 0) | (program.cost != 0)
        live = used[model.carbon] & (part_ranges(*ranges[:, : self.flows])[1][model.part] > 0)
        self._carbon, self._node, self._part = model.carbon[live], model.node[live], model.part[live]
        self._idle = model.carbon[~live]
        self._program, self._power = _with_copies(program, model.parts[self._part])

        # Where nothing tells a flow's parts apart, the forward one stands for the whole flow.
        table = sp.vstack([program.matrix, sp.csr_array(program.cost[None])], format="csc")
        self._signed = abs(table[:, model.parts[0::2]] + table[:, model.parts[1::2]]).sum(axis=0) == 0
        self._signed[self._part // 2] = False
        self._directed = np.flatnonzero((np.minimum(-ranges[0], ranges[1])[: self.flows] > SLIVER) & ~self._signed)

        entry = np.append(np.repeat(np.arange(self.flows), 2), self.flows + np.arange(len(model.intensity)))
        signs = np.append(np.tile([1.0, -1.0], self.flows), np.ones(len(model.intensity)))
        columns = np.append(model.parts, model.intensity)
        self._readout = sparse((len(ranges[0]), self._program.columns), (entry, columns, signs))

        # What is a single point in the widest ranges is one in all.
        self._enveloped, self._free = np.arange(len(self._carbon)), np.ones(self._program.columns, bool)
        widest = self.build(ranges).program
        self._enveloped = np.flatnonzero(widest.upper[self._carbon] > 2 * SLIVER)
        self._free = widest.lower < widest.upper
        self._free[0] |= not self._free.any()  # solvers refuse a program with no column
        self.rows = self._program.rows + len(self._directed) + 2 * len(self._enveloped)
        """The rows of each LP."""

    def build(self, ranges: Array) -> CompactLp:
        program, k = self._program, self._enveloped
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[self._parts], upper[self._parts] = least, most = part_ranges(*ranges[:, : self.flows])
        forward, backward = self._parts.reshape(-1, 2)[self._signed].T
        lower[forward], upper[forward] = ranges[:, : self.flows][:, self._signed]
        lower[backward] = upper[backward] = lower[self._idle] = upper[self._idle] = 0.0
        ways = self._parts.reshape(-1, 2)[self._directed]
        program = program.with_rows(*one_of(ways, upper[ways], program.columns))

        # intensity = anchor + span * position. An open range is measured from its finite end, if it has one.
        low, high = ranges[:, self.flows :]
        closed, loose = np.isfinite(high - low), np.isinf(low) & np.isinf(high)
        anchor = np.where(np.isfinite(low), low, np.where(loose, 0.0, high))
        span = np.where(closed, high - low, np.where(np.isfinite(high), -1.0, 1.0))
        lower[self._intensity], upper[self._intensity] = np.where(loose, -np.inf, 0), np.where(closed, span > 0, np.inf)
        slope, shift = np.ones(program.columns), np.zeros(program.columns)
        slope[self._intensity], shift[self._intensity] = span, anchor

        # power = least + clean + dirty, and carbon = least * intensity + anchor * (clean + dirty) + span * dirty.
        dirty, clean, position = self._carbon, self._power, self._intensity[self._node]
        closed, loose, anchor, span = (each[self._node] for each in (closed, loose, anchor, span))
        least, room = least[self._part], (most - least)[self._part]
        slope[dirty], shift[dirty], shift[clean] = anchor * closed + span, least * anchor, least
        each = np.arange(program.columns)
        expansion = sparse(
            (program.columns,) * 2,
            (each, each, slope),
            (clean, dirty, closed),
            (dirty, clean, anchor),
            (dirty, position, least * span),
        )
        # The rows below are what limits the shares. A bound that could be met with them would be degenerate.
        lower[dirty], lower[clean], upper[clean] = np.where(loose, -np.inf, 0), 0.0, room
        upper[dirty] = np.where(closed | (room == 0), np.where(span == 0, 0.0, room), np.inf)
        upper[np.append(dirty[k], clean[k])] *= 2

        # dirty <= room * position, and clean <= room * (1 - position)
        rows, finite = np.arange(2 * len(k)).reshape(2, -1), np.isfinite(room[k])
        size = np.where(finite, room[k], 0.0)
        shares = (rows, np.array([dirty[k], clean[k]]), 1.0), (rows, position[k], np.array([-size, size * closed[k]]))
        limits = np.append(np.where(finite & ~loose[k], 0.0, np.inf), room[k])
        lp = program.in_terms_of(expansion, shift, lower, upper)
        lp = lp.with_rows(sparse((rows.size, program.columns), *shares), -np.inf, limits)
        held = np.where(self._free, 0.0, lower)
        expansion, shift = expansion[:, self._free], shift + expansion @ held
        readout = self._readout @ expansion, self._readout @ shift
        return CompactLp(lp.keeping_columns(self._free, held), ranges, expansion, shift, *readout)

    def columns(self, lp: CompactLp, z: Array) -> Array:
        """A solution in the block's own columns."""
        return np.asarray(self._meaning @ (lp.expansion @ z + lp.shift)[: len(self._offset)] + self._offset)

    def costs(self, lp: CompactLp, cost: Array) -> Array:
        """A cost on the block's own columns, on those of `lp` and but for a constant."""
        return np.asarray(cost @ self._meaning @ lp.expansion[: len(self._offset)])

    def scores(self, lp: CompactLp, optimum: Solution) -> Array:
        """To first order, by how much the `optimum` would rise if each bound moved in as far as the solution.

        A McCormick inequality is the product of the distances to two bounds, so both get its dual times that product.
        """
        program, k, scores = lp.program, self._enveloped, np.zeros(lp.ranges.shape)
        if optimum.x is None or optimum.duals is None:
            return scores
        duals, x = optimum.duals[: program.rows], lp.expansion @ optimum.x + lp.shift
        reduced, own = np.zeros((2, len(x)))
        reduced[self._free], own[self._free] = program.reduced_costs(duals).clip(min=0), optimum.x
        of_ways, of_shares = np.split(abs(duals[self._program.rows :]), [len(self._directed)])

        node, part, powers = self._node[k], self._part[k], np.array(part_ranges(*lp.ranges[:, : self.flows]))
        position = own[self._intensity[node]].clip(0, 1)
        distance = np.nan_to_num(abs(x[self._power[k]] - powers[:, part]), posinf=0.0)
        planes = np.array([reduced[np.array([self._carbon[k], self._power[k]])], np.split(of_shares, 2)])
        planes *= distance[:, None] * np.array([position, 1 - position])  # over the power's end, then the intensity's
        for side in (0, 1):
            np.add.at(scores, (side, self.flows + node), planes[:, side].sum(axis=0))
            np.add.at(scores, (side ^ (part % 2), part // 2), planes[side].sum(axis=0))  # backward parts run down

        ways, ranges = self._parts.reshape(-1, 2)[self._directed, ::-1].T, lp.ranges[:, self._directed]
        most = np.nan_to_num(ranges * [[-1], [1]], posinf=0.0).clip(min=0)
        distance = np.nan_to_num(abs(ranges - (x[ways[1]] - x[ways[0]])), posinf=0.0)
        slope = ratio(smaller(most.T), most**2) * x[ways].clip(min=0)  # of the direction's row in an end
        scores[:, self._directed] += of_ways * slope * distance
        return scores


def _with_copies(program: Program, power: Array) -> tuple[Program, Array]:
    """`program` with a copy of each power that a product shares with an earlier one, and every product's own."""
    again = np.setdiff1d(np.arange(len(power)), np.unique(power, return_index=True)[1])
    own, rows = power.copy(), np.arange(len(again))
    own[again] = program.columns + rows
    program = program.with_columns(np.zeros(len(again)), 0.0, np.inf)
    equal = sparse((len(again), program.columns), (rows, own[again], 1.0), (rows, power[again], -1.0))
    return program.with_rows(equal, 0.0, 0.0), own
