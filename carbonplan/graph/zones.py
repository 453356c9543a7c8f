"""Zones: the buses that share a value in one of their columns, such as a country."""

from __future__ import annotations

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import InputError, unknown
from carbonplan.graph.tables import Tables


def zones_by(tables: Tables, column: str, purpose: str) -> Array:
    """Each bus's zone, as text. The column ``bus`` makes each a zone of its own."""
    columns = ["bus", *tables.network.components["Bus"].static.columns]
    if column not in columns:
        raise InputError(f"{purpose}: {unknown('bus column', column, columns)}")
    return np.asarray(tables.buses if column == "bus" else tables.static("Bus", column)).astype(str)


def buses_in(tables: Tables, zone: str, owner: str) -> Array:
    """Which buses are in a `zone` that is written ``column=value``."""
    column, equals, value = (part.strip() for part in zone.partition("="))
    if not (equals and value):
        raise InputError(f"{owner}: its zone must be a bus column and a value, as in 'country=DE', not {zone!r}")
    zones = zones_by(tables, column, owner)
    inside = zones == value
    if not inside.any():  # a column of numbers with a blank in it holds 1.0 for 1
        numbers = pd.to_numeric(np.append(zones, value), errors="coerce")
        inside = numbers[:-1] == numbers[-1]
    if not inside.any():
        raise InputError(f"{owner}: no bus is in its zone: {unknown(column, value, np.unique(zones))}")
    return inside
