"""Arrays of affine expressions that add, scale and index like the numbers they stand for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carbonplan.arrays import Array, totals


@dataclass(frozen=True)
class Affine:
    """``sum(coefficient * variable[label]) + constant`` for each (step, asset). The label -1 is no variable."""

    label: Array  # (step, asset, term)
    coefficient: Array
    constant: Array

    __array_ufunc__ = None  # so that array * Affine comes here

    @classmethod
    def of_variable(cls, label: Array) -> Affine:
        return cls(label[..., None], 1.0 * (label[..., None] >= 0), np.zeros(label.shape))

    @classmethod
    def of_constant(cls, constant: Array) -> Affine:
        return cls(np.zeros((*constant.shape, 0), int), np.zeros((*constant.shape, 0)), constant)

    @classmethod
    def join(cls, parts: list[Affine]) -> Affine:
        """The assets of all `parts` side by side."""
        terms = max(part.label.shape[-1] for part in parts)
        more = [((0, 0), (0, 0), (0, terms - part.label.shape[-1])) for part in parts]
        return cls(
            np.hstack([np.pad(part.label, pad, constant_values=-1) for part, pad in zip(parts, more, strict=True)]),
            np.hstack([np.pad(part.coefficient, pad) for part, pad in zip(parts, more, strict=True)]),
            np.hstack([part.constant for part in parts]),
        )

    def __add__(self, other: Affine) -> Affine:
        return Affine(
            np.concatenate([self.label, other.label], axis=-1),
            np.concatenate([self.coefficient, other.coefficient], axis=-1),
            self.constant + other.constant,
        )

    def __mul__(self, factor: Array | float) -> Affine:
        factor = np.asarray(factor, dtype=float)
        return Affine(self.label, self.coefficient * factor[..., None], self.constant * factor)

    __rmul__ = __mul__

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine) -> Affine:
        return self + -other

    def __getitem__(self, key: Any) -> Affine:
        return Affine(self.label[key], self.coefficient[key], self.constant[key])

    def totals(self, group: Array, groups: int) -> Affine:
        """At each step, the sums of the assets by `group`. A negative number is no group."""
        members = np.flatnonzero(group >= 0)
        place = pd.Series(members).groupby(group[members]).cumcount().to_numpy()
        steps, _, terms = self.label.shape
        label = np.full((steps, groups, place.max(initial=-1) + 1, terms), -1)
        coefficient = np.zeros(label.shape)
        label[:, group[members], place] = self.label[:, members]
        coefficient[:, group[members], place] = self.coefficient[:, members]
        shape = steps, groups, label.shape[2] * terms
        return Affine(label.reshape(shape), coefficient.reshape(shape), totals(self.constant, group, groups))

    def matrix(self, column_of_label: Array, columns: int) -> sp.csr_array:
        """The coefficients, with a row for each (step, asset)."""
        label = self.label.reshape(self.constant.size, self.label.shape[-1])
        coefficient = self.coefficient.reshape(label.shape)
        row, term = np.nonzero((label >= 0) & (coefficient != 0))
        matrix = sp.csr_array((coefficient[row, term], (row, column_of_label[label[row, term]])), (len(label), columns))
        matrix.eliminate_zeros()
        return matrix

    def at(self, value_of_label: Array) -> Array:
        """The expressions' values."""
        return (self.coefficient * np.where(self.label >= 0, value_of_label[self.label], 0)).sum(-1) + self.constant
