"""Solve the mixing equations of millions of nodes with one triangular substitution."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres, splu, spsolve_triangular

from carbonplan.arrays import Array, ratio, sum_at

# Taken off every share inside a cycle, so that one from which nothing escapes stays solvable.
_LEAK = 1e-14

# Nodes in cycles beyond which the arcs back in time are iterated on, not factorised: their fill-in is dense.
_LARGE_RING = 200_000


class Propagation:
    """The linear system ``throughput * value = carried @ value + injected``.

    In the order of its strongly connected components the system is triangular but for the cycles.
    Each node in a cycle gets a second unknown, the intermediate of the cycles' LU factors, and
    with those the whole is triangular.

    Parameters
    ----------
    carried
        MW that each node (row) receives from each other (column).
    throughput
        MW over which each node spreads what it receives.
    fed
        Whether a source feeds the node directly.
    step
        Each node's place in time.
    """

    def __init__(self, carried: sp.csr_array, throughput: Array, fed: Array, step: Array) -> None:
        self._scale = ratio(np.ones(len(throughput)), throughput)
        shares = carried.tocoo()
        head, tail, share = shares.row, shares.col, shares.data * self._scale[shares.row]
        count, component = connected_components(carried, connection="strong")

        inside = component[head] == component[tail]
        reached = sum_at(component, fed, count) + sum_at(component[head], ~inside, count) > 0
        self.unreached: Array = ~reached[component]
        """Nodes that are idle, or on a loop that no source feeds."""

        keep = ~self.unreached[head]
        wraps = keep & inside & (step[tail] > step[head]) & (inside.sum() > _LARGE_RING)
        self._wraps = head[wraps], tail[wraps], share[wraps]
        if wraps.any() or not keep.all():
            keep &= ~wraps
            head, tail, share = head[keep], tail[keep], share[keep]
            remaining = sp.csr_array((share, (head, tail)), carried.shape)
            component = connected_components(remaining, connection="strong")[1]
        self._triangulate(head, tail, share, component)

    def solve(self, injected: Array) -> Array:
        """The value at each node, for one column of injections or several."""
        direct = (injected.T * self._scale).T
        head, tail, share = self._wraps
        if not len(head):
            return self._substitute(direct)
        if direct.ndim > 1:
            return np.column_stack([self.solve(column) for column in injected.T])

        def through(wrapped: Array) -> Array:
            return sum_at(head, share * wrapped, len(direct))

        ring = LinearOperator((len(head),) * 2, lambda at: at - self._substitute(through(at))[tail], dtype=float)
        wrapped, _ = gmres(ring, self._substitute(direct)[tail], rtol=1e-13, restart=len(head), maxiter=2)
        return self._substitute(direct + through(wrapped))

    def _triangulate(self, head: Array, tail: Array, share: Array, component: Array) -> None:
        size = len(component)
        inside = component[head] == component[tail]
        cyclic = np.unique(head[inside])
        row = np.arange(size, dtype=np.int32)  # the unknown that each node's own equation defines
        rows, columns, entries = [head[~inside]], [tail[~inside]], [-share[~inside]]
        rank = np.zeros(size + len(cyclic), dtype=np.int32)
        if len(cyclic):
            within = np.searchsorted(cyclic, head[inside]), np.searchsorted(cyclic, tail[inside])
            loops = sp.csc_array((share[inside] * (1 - _LEAK), within), (len(cyclic),) * 2)
            factors = splu(sp.eye_array(len(cyclic), format="csc") - loops)
            lower, upper = sp.tril(factors.L, -1, "coo"), sp.triu(factors.U, 1, "coo")
            pivot, second = factors.U.diagonal(), np.arange(size, len(rank), dtype=np.int32)
            first = cyclic[np.argsort(factors.perm_c)]
            row[cyclic] = second[factors.perm_r]
            rows = [row[rows[0]], second[lower.row], first[upper.row], first]
            columns += [second[lower.col], first[upper.col], second]
            entries += [lower.data, upper.data / pivot[upper.row], -1 / pivot]
            rank[second], rank[first] = np.arange(len(cyclic)), 2 * len(cyclic) - np.arange(len(cyclic))
            component = np.append(component, component[first])

        # SciPy numbers a component after all that it points to, which here are those upstream.
        position = np.empty_like(rank)
        position[np.lexsort((rank, component))] = np.arange(len(rank), dtype=np.int32)
        at = position[np.concatenate(rows)], position[np.concatenate(columns)]
        if (at[0] <= at[1]).any():
            raise RuntimeError("SciPy did not return strongly connected components in topological order")
        below = sp.csc_array((np.concatenate(entries), at), (len(rank),) * 2)
        self._matrix = below + sp.eye_array(len(rank), format="csc")
        self._into, self._out_of = position[row], position[:size]

    def _substitute(self, direct: Array) -> Array:
        ordered = np.zeros((self._matrix.shape[0], *direct.shape[1:]))
        ordered[self._into] = direct
        return spsolve_triangular(self._matrix, ordered, unit_diagonal=True, overwrite_b=True)[self._out_of]
