"""One block of a relaxation, as far as it is the same for any ranges."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, ratio, renumber, sparse
from carbonplan.formulation.flows import Flows
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.proof.lagrangian import Split, linear_about

# MW. A range this narrow, such as the padding around a fixed flow, gets no rows: they would only trouble the solver.
SLIVER = 1e-3


@dataclass(frozen=True)
class BlockModel:
    """One block of a relaxation without what depends on the box. Its ranges are the box's `entries`."""

    program: Program
    entries: Array
    rows: Array  # the places of its first rows in the whole
    flow: Array  # columns
    parts: Array
    intensity: Array
    carbon: Array
    node: Array  # of each product, among `intensity`
    part: Array  # of each product, among `parts`
    splits: Array  # the rows that equate a flow with its parts
    balances: Array
    balanced: Array  # the node of each, among `intensity`

    @classmethod
    def of(cls, relaxer: Relaxer, split: Split, block: int, plan: Array | None) -> BlockModel:
        """The `block` of a split of `relaxer.bare`, with quadratic costs most accurate at the lifted `plan`."""
        own, bare = split.column_block == block, split.relaxation
        rows, place = (split.row_block == block) & ~bare.rows_of("flow"), renumber(own)
        program = split.program.keeping_rows(rows).keeping_columns(own, np.zeros(len(own)))
        pairs = place[relaxer.storage_pairs[own[relaxer.storage_pairs].all(axis=1)]]
        program = program.with_rows(*one_of(pairs, program.upper[pairs], program.columns))
        flows, nodes, parts = own[relaxer.flow], own[relaxer.intensity], own[relaxer.parts]
        whole = nodes[relaxer.node] & parts[relaxer.part]  # a product that spans blocks keeps only its first range
        return cls(
            program=linear_about(program, None if plan is None else plan[: len(own)][own]),
            entries=np.flatnonzero(np.append(flows, nodes)),
            rows=np.flatnonzero(rows),
            flow=place[relaxer.flow[flows]],
            parts=place[relaxer.parts[parts]],
            intensity=place[relaxer.intensity[nodes]],
            carbon=place[relaxer.carbon[whole]],
            node=renumber(nodes)[relaxer.node[whole]],
            part=renumber(parts)[relaxer.part[whole]],
            splits=np.flatnonzero(bare.rows_of("split")[rows]),
            balances=np.flatnonzero(bare.rows_of("balance")[rows]),
            balanced=renumber(nodes)[:-1][rows[bare.rows_of("balance")]],
        )

    @classmethod
    def of_all_steps(cls, relaxer: Relaxer, box: Box, plan: Array | None = None) -> BlockModel:
        """All steps as one block. Its costs lack the problem's constant."""
        return cls.of(relaxer, Split.of(relaxer.bare(box), None), 0, plan)

    def minimising(self, entries: Array) -> BlockModel:
        """With the sum of those of the box's `entries` that are its intensities as the only cost."""
        cost = np.zeros(self.program.columns)
        cost[self.intensity] = np.isin(self.entries[len(self.flow) :], entries)
        return replace(self, program=replace(self.program, cost=cost, offset=0.0))

    @cached_property
    def plain(self) -> tuple[Program, Flows, Array]:
        """The block without carbon, the flows that its columns determine, and their places among `flow`."""
        program, ours = self.program, np.concatenate([self.flow, self.parts, self.intensity, self.carbon])
        own, splits = ~np.isin(np.arange(program.columns), ours), program.matrix[self.splits]
        assert not program.cost[ours].any(), "only PyPSA's own rows may be priced"
        flows = Flows(-splits[:, own], program.row_lower[self.splits])
        program = program.keeping_rows(abs(program.matrix) @ ~own == 0).keeping_columns(own, np.zeros(len(own)))
        return program, flows, splits[:, self.parts[0::2]].indices


def in_parts(model: BlockModel) -> tuple[Program, Array, sp.csr_array, Array]:
    """The program with each flow, and each column that is a flow, as forward less backward. Also the rows that
    it keeps, and the way back to its columns.
    """
    program, size = model.program, (model.program.columns,) * 2
    entries = program.matrix[model.splits].tocoo()
    own = ~np.isin(entries.col, model.parts)
    own &= np.bincount(entries.row[own], minlength=len(model.splits))[entries.row] == 1
    own &= program.row_upper[model.splits][entries.row] == 0  # or a dear shedding's cost would come as a difference
    chosen = np.flatnonzero(own)[np.unique(entries.col[own], return_index=True)[1]]
    rows, columns, factors = model.splits[entries.row[chosen]], entries.col[chosen], entries.data[chosen]
    gone = np.isin(np.arange(program.columns), np.append(columns, model.flow))
    solved, staying = program.matrix[rows].tocoo(), np.flatnonzero(~gone)
    expansion = sparse(
        size,
        (staying, staying, 1.0),
        (columns[solved.row], solved.col, -solved.data / factors[solved.row] * ~gone[solved.col]),
        (model.flow[:, None], model.parts.reshape(-1, 2), np.array([1.0, -1.0])),
    )
    kept, shift = ~np.isin(np.arange(program.rows), rows), np.zeros(program.columns)
    bounds = np.where(gone, 0.0, program.lower), np.where(gone, 0.0, program.upper)
    return program.keeping_rows(kept).in_terms_of(expansion, shift, *bounds), kept, expansion, shift


def one_of(pairs: Array, most: Array, columns: int) -> tuple[sp.csr_array, float, Array]:
    """What is left in an LP of letting only one of each pair be positive: their shares of `most` add up to 1."""
    size, rows = smaller(most), np.arange(len(pairs))[:, None]
    return sparse((len(pairs), columns), (rows, pairs, ratio(size[:, None], most))), -np.inf, size


def smaller(most: Array) -> Array:
    """The lesser of each pair of limits; 0 where a row on them would say nothing."""
    size = most.min(axis=1, initial=np.inf)
    return np.where(np.isfinite(most).all(axis=1) & (size > SLIVER), size, 0.0)
