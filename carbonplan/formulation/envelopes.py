"""The `binary` model's building blocks in linopy: directions with big-M, and McCormick envelopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from linopy import LinearExpression, Model, Variable

from carbonplan.arrays import Array


@dataclass(frozen=True)
class Ranged:
    """A variable with the range that it is known to lie in. An infinite end is no bound."""

    variable: Variable
    low: xr.DataArray
    high: xr.DataArray

    @classmethod
    def add(cls, model: Model, name: str, dimension: str, low: Array, high: Array) -> Ranged:
        ends = over(dimension, low), over(dimension, high)
        return cls(model.add_variables(*ends, name=f"Carbon-{name}"), *ends)

    def take(self, positions: Array, dimension: str) -> Ranged:
        """The entries at `positions`, along a new `dimension`."""
        low, high = (over(dimension, end.to_numpy()[positions]) for end in (self.low, self.high))
        picked = self.variable.isel({self.low.dims[0]: positions}).rename({self.low.dims[0]: dimension})
        return Ranged(picked.assign_coords({dimension: low.indexes[dimension]}), low, high)


def over(dimension: str, values: Array) -> xr.DataArray:
    return xr.DataArray(values, [pd.RangeIndex(len(values), name=dimension)])


def combine(matrix: sp.sparray, labels: Array, model: Model, dimension: str) -> LinearExpression:
    """``matrix @ variables`` along `dimension`, for the variables with `labels`."""
    rows = matrix.tocsr()
    count = np.diff(rows.indptr)
    filled = np.arange(max(count.max(initial=0), 1)) < count[:, None]
    variables, coefficients = np.full(filled.shape, -1), np.zeros(filled.shape)
    variables[filled], coefficients[filled] = labels[rows.indices], rows.data
    terms = {"coeffs": ((dimension, "_term"), coefficients), "vars": ((dimension, "_term"), variables)}
    return LinearExpression(xr.Dataset(terms, {dimension: pd.RangeIndex(len(count), name=dimension)}), model)


def add_choice(model: Model, name: str, first: Ranged, second: Ranged) -> None:
    """Let at most one of two non-negative variables be positive (Chen et al., eq. n2, the big-M form)."""
    is_first = model.add_variables(binary=True, coords=first.high.coords, name=f"Carbon-{name}")
    model.add_constraints(model.linexpr((1, first.variable), (-first.high, is_first)), "<=", 0, f"Carbon-{name}-first")
    second_side = model.linexpr((1, second.variable), (second.high, is_first))
    model.add_constraints(second_side, "<=", second.high, f"Carbon-{name}-second")


def add_envelope(
    model: Model, name: str, product: Variable | LinearExpression, intensity: Ranged, power: Ranged
) -> None:
    """Hold `product` within the McCormick envelope of intensity times power.

    Each plane expands (intensity - one end) * (power - one end), whose sign is known. A plane
    through an infinite end is left out.
    """
    corner = pd.Index(["low-low", "high-high", "low-high", "high-low"], name="corner")
    coords, above = [corner, power.low.indexes[power.low.dims[0]]], xr.DataArray([1.0, 1.0, -1.0, -1.0], [corner])
    intensity_end = np.array([intensity.low, intensity.high, intensity.low, intensity.high])
    power_end = np.array([power.low, power.high, power.high, power.low])
    finite = np.isfinite(intensity_end) & np.isfinite(power_end)
    at_intensity, at_power = (xr.DataArray(np.where(finite, end, 0.0), coords) for end in (intensity_end, power_end))

    plane = model.linexpr((at_intensity, power.variable), (at_power, intensity.variable))
    limit, mask = -above * at_intensity * at_power, xr.DataArray(finite, coords)
    model.add_constraints(above * (product - plane), ">=", limit, name=f"Carbon-{name}", mask=mask)


def add_piecewise_envelope(
    model: Model, carbon: Variable, intensity: Ranged, power: Ranged, node: Array, segments: int
) -> None:
    """Split each intensity's range into equal segments, and apply the envelope of the one that is chosen.

    `intensity` is over nodes and the rest over products, whose `node` is given. Doubling `segments`
    halves every segment, so the relaxation can only tighten.
    """
    segment = pd.RangeIndex(segments, name="segment")
    width = (intensity.high - intensity.low) / segments
    start = intensity.low + width * xr.DataArray(segment, [segment])
    chosen = model.add_variables(binary=True, coords=start.coords, name="Carbon-segment")
    rest = Ranged.add(model, "intensity_in_segment", "split_node", np.zeros(len(width)), width.to_numpy())
    model.add_constraints(chosen.sum("segment") == 1, name="Carbon-one_segment")
    model.add_constraints(
        intensity.variable - (start * chosen).sum("segment") - rest.variable == 0, name="Carbon-segments"
    )

    products = power.low.indexes["split_product"]
    start = start.isel(split_node=node).rename(split_node="split_product").assign_coords(split_product=products)
    chosen = chosen.isel(split_node=node).rename(split_node="split_product").assign_coords(split_product=products)
    share = model.add_variables(lower=0, coords=start.coords, name="Carbon-power_in_segment")
    model.add_constraints(share.sum("segment") - power.variable == 0, name="Carbon-shares")
    model.add_constraints(share - power.high * chosen <= 0, name="Carbon-share_high")
    model.add_constraints(share - power.low * chosen >= 0, name="Carbon-share_low")
    beyond_start = carbon - (start * share).sum("segment")
    add_envelope(model, "segment_envelope", beyond_start, rest.take(node, "split_product"), power)
