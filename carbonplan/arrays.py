"""Array types, and the few array operations that several layers share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def sum_at(index: Array, values: Array, size: int) -> Array:
    """Add up `values` at the positions in `index`."""
    return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)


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
