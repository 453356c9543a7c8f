"""What the page's map needs for each snapshot, in few bytes. ``templates/map.js`` reads it."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, to_hex

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, ratio
from carbonplan.report.geometry import picture_of
from carbonplan.report.style import INTENSITY_COLOURS, MARGINAL_COLOURS, RINGS
from carbonplan.tolerances import IDLE_MW

# Bytes of map data, which holds every hour of a year of 585 buses. Beyond it the slider skips snapshots.
_MAP_BYTES = 8_400_000
_LABEL_BYTES = 17

# A bus is one byte: a level of the colour scale or the mark for no power, in the band of how it stands to its limit.
_TOP, _NO_POWER, _BAND = 62, 63, 64

# A flow is a signed share of its branch's peak, in as many bits as there is room for.
_FEWEST_BITS, _MOST_BITS = 3, 8


def map_data(flow: CarbonFlow, marginal: xr.DataArray | None = None) -> dict[str, Any]:
    tables, picture = flow.accounts.tables, picture_of(flow)
    branches, of_buses = len(picture.start), len(tables.buses) * (1 + (marginal is not None)) + _LABEL_BYTES
    bits = int(np.clip(8 * (_MAP_BYTES / tables.steps - of_buses) / max(branches, 1), _FEWEST_BITS, _MOST_BITS))
    stride = math.ceil(tables.steps * (of_buses + branches * bits / 8) / _MAP_BYTES)
    bands = _BAND * picture.standing[::stride]
    layers = [_layer(picture.intensity[::stride], picture.span, INTENSITY_COLOURS, bands)]
    if marginal is not None:
        values = flow.accounts.narrowed(marginal)[::stride]
        # Around zero, and without the few extremes next to congested lines, which would wash out the rest.
        reach = max(float(np.quantile(abs(np.nan_to_num(values)), 0.98)), 1e-3)
        layers.append(_layer(values, (-reach, reach), MARGINAL_COLOURS, bands))
    span, peaks = np.ptp(picture.position, axis=0), abs(picture.power).max(axis=0)
    place = (picture.position - picture.position.min(axis=0) - span / 2) / max(span.max(), 1e-9)
    return {
        "layers": layers,
        "rings": RINGS,
        "names": [str(name) for name in tables.buses],
        "x": place[:, 0].round(4).tolist(),
        "y": (-place[:, 1]).round(4).tolist(),
        "plants": picture.plants.to_dict("records"),
        "carriers": picture.plants.drop_duplicates("carrier").to_dict("records"),
        "start": picture.start.tolist(),
        "end": picture.end.tolist(),
        "peaks": ratio(peaks, peaks.max(initial=0.0)).round(4).tolist(),
        "bits": bits,
        "flows": _packed(picture.power[::stride], peaks, bits),
        "labels": [tables.label(step) for step in range(0, tables.steps, stride)],
        "first": int(flow.accounts.rates["generation"].iloc[::stride].argmax()),
    }


def _layer(values: Array, span: tuple[float, float], colours: Colormap, bands: Array) -> dict[str, Any]:
    low, high = span
    level = np.nan_to_num((((values - low) / (high - low)).clip(0, 1) * _TOP).round(), nan=_NO_POWER)
    scale = [to_hex(colours(each / _TOP)) for each in range(_TOP + 1)]
    return {"low": low, "high": high, "colours": scale, "levels": _encoded((level + bands).astype(np.uint8))}


def _packed(power: Array, peaks: Array, bits: int) -> str:
    most = 2 ** (bits - 1) - 1
    size = (ratio(abs(power), peaks) * most).round().clip(min=1) * (abs(power) > IDLE_MW)
    codes = (most + np.sign(power) * size).astype(np.uint8).reshape(-1, 1)
    return _encoded(np.packbits(np.unpackbits(codes, axis=1)[:, -bits:]))


def _encoded(data: Array) -> str:
    return base64.b64encode(data.tobytes()).decode()
