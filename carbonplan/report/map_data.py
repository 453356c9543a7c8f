"""What the page's map needs for each snapshot, in few bytes. ``templates/map.js`` reads it."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, to_hex

from carbonplan.accounting.compliance import consumption
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, ratio, totals
from carbonplan.graph.rules import CAP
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

# The buses that have their true values in any case, and the code of a value that there is not.
_FEWEST_BUSES, _UNKNOWN = 4, 2**16 - 1


def map_data(flow: CarbonFlow, marginal: xr.DataArray | None = None) -> dict[str, Any]:
    tables, picture = flow.accounts.tables, picture_of(flow)
    branches, of_buses = len(picture.start), len(tables.buses) * (1 + (marginal is not None)) + _LABEL_BYTES
    least, exact = of_buses + branches * _FEWEST_BITS / 8, 2 * (3 + (marginal is not None))
    stride = math.ceil(tables.steps * least / _MAP_BYTES)
    room = _MAP_BYTES / math.ceil(tables.steps / stride) - least
    # As many buses as there is room for have their true values, those under a limit first.
    detailed = np.argsort(-picture.standing.max(axis=0).astype(int), kind="stable")[
        : max(int(room / exact), _FEWEST_BUSES)
    ]
    bits = int(np.clip(_FEWEST_BITS + 8 * (room - exact * len(detailed)) / max(branches, 1), _FEWEST_BITS, _MOST_BITS))
    load = totals(consumption(flow.accounts.traced)[0], tables.bus_of("Load"), len(tables.buses))
    details = {"intensity": picture.intensity, "cap": _caps(flow), "load": load}
    details |= {} if marginal is None else {"marginal": flow.accounts.narrowed(marginal)}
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
        "detailed": detailed.tolist(),
        "details": {name: _fixed_point(values[::stride, detailed]) for name, values in details.items()},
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


def _caps(flow: CarbonFlow) -> Array:
    """Over (step, bus): the lowest cap on the bus or on one of its loads in that step; NaN without one."""
    caps, bus = flow.accounts.bus_caps.copy(), flow.accounts.tables.bus_of("Load")
    for limit in (limit for limit in flow.accounts.limits if (limit.rule, limit.component) == (CAP, "Load")):
        np.minimum.at(caps.T, bus, np.where(limit.by_snapshot, limit.allowed, np.inf).T)
    return np.where(np.isinf(caps), np.nan, caps)


def _fixed_point(values: Array) -> dict[str, Any]:
    """Each column in two bytes for a value, to as many of four decimals as its range leaves room for."""
    low, high = (np.nan_to_num(end.reduce(values)) for end in (np.fmin, np.fmax))
    decimals = np.floor(np.log10((_UNKNOWN - 2) / (high - low).clip(min=1e-9))).clip(max=4)
    first = np.floor(low * 10**decimals)
    codes = np.nan_to_num((values * 10**decimals).round() - first, nan=_UNKNOWN).astype(">u2")
    return {"decimals": decimals.astype(int).tolist(), "first": first.tolist(), "codes": _encoded(codes)}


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
