"""Array types, and the few array operations that several layers share."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array: TypeAlias = NDArray[Any]
# The type of positions that are kept for a whole horizon. A product of two needs `int`.
INDEX = np.int32


def sum_at(index: Array, values: Array, size: int) -> Array:
    """Add up `values` at the positions in `index`."""
    return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)


def totals(table: Array, group: Array, groups: int) -> Array:
    """For each row of a table, the sums of its columns by `group`. A negative number is no group."""
    members = np.flatnonzero(group >= 0)
    return table @ sp.csr_array((np.ones(len(members)), (members, group[members])), (len(group), groups))


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide, giving `otherwise` where the denominator is zero."""
    result = np.full(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)), otherwise)
    return np.divide(numerator, denominator, out=result, where=denominator != 0)


def times(first: Array, second: Array) -> Array:
    """Multiply as interval arithmetic needs it: zero times infinity is zero."""
    result = np.zeros(np.broadcast_shapes(np.shape(first), np.shape(second)))
    return np.multiply(first, second, out=result, where=(first != 0) & (second != 0))


def renumber(kept: Array) -> Array:
    """New positions once only the `kept` entries remain. Others map to -1, and so does the index -1."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)


def shared_label(owner: Array, label: Array, owners: int) -> Array:
    """For each owner, the label that all its entries share; -1 if they differ or it has none."""
    first, last = np.full(owners, np.iinfo(int).max), np.full(owners, -1)
    np.minimum.at(first, owner, label.astype(int, copy=False))
    np.maximum.at(last, owner, label.astype(int, copy=False))
    return np.where(first == last, last, -1)


def grouped(group: Array, groups: int) -> list[Array]:
    """The positions of each group's members, in order. A negative number is no group."""
    order = np.argsort(group, kind="stable").astype(INDEX)
    return np.split(order, np.searchsorted(group[order], np.arange(groups)))[1:]


def components(start: Array, end: Array, size: int) -> Array:
    """A number for each of so many nodes, shared by those that edges from `start` to `end` join."""
    return connected_components(sp.coo_array((np.ones(len(start), bool), (start, end)), (size, size)), directed=False)[
        1
    ]


def anywhere(table: Array) -> Array:
    """For each column of a table, whether any entry is true."""
    return np.asarray(table.any(axis=0))


def sparse(shape: tuple[int, ...], *entries: tuple[Array, Array, Array | float]) -> sp.csr_array:
    """A matrix from rows, columns and values that broadcast together."""
    spread = [np.broadcast_arrays(*each) for each in entries]
    row, column, value = (np.concatenate([each[at].ravel() for each in spread]) for at in range(3))
    return sp.csr_array((value[value != 0].astype(float), (row[value != 0], column[value != 0])), shape)


def compact(matrix: sp.csr_array) -> sp.csr_array:
    """`matrix` with positions of the type `INDEX`."""
    return sp.csr_array((matrix.data, matrix.indices.astype(INDEX), matrix.indptr.astype(INDEX)), matrix.shape)


def among(kept: Array, positions: Array) -> Array:
    """The place of each position among the sorted `kept`; -1 if it is not there."""
    place = np.searchsorted(kept, positions)
    return np.where(np.append(kept.astype(int), -2)[place] == positions, place, -1).astype(INDEX)
