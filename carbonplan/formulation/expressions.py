"""From matrices on variables' labels to linopy's labelled expressions."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import xarray as xr
from linopy import LinearExpression, Model


def expression_of(model: Model, matrix: sp.sparray, like: xr.DataArray) -> LinearExpression:
    """``matrix @ variables``, where a column is a variable's label and a row is an entry of `like`."""
    rows = matrix.tocsr()
    count = np.diff(rows.indptr)
    filled = np.arange(max(count.max(initial=0), 1)) < count[:, None]
    labels, coefficients = np.full(filled.shape, -1), np.zeros(filled.shape)
    labels[filled], coefficients[filled] = rows.indices, rows.data
    dims, shape = (*like.dims, "_term"), (*like.shape, filled.shape[1])
    terms = {"coeffs": (dims, coefficients.reshape(shape)), "vars": (dims, labels.reshape(shape))}
    return LinearExpression(xr.Dataset(terms, like.coords), model)


def total_of(model: Model, matrix: sp.sparray) -> LinearExpression:
    """The sum of all rows of ``matrix @ variables``."""
    return expression_of(model, sp.csr_array(matrix.sum(axis=0)[None]), xr.DataArray(0))
