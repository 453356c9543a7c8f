"""Inputs that are valid as they stand, and probably not what was meant. Each gets a warning."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd

from carbonplan.arrays import anywhere
from carbonplan.errors import listing
from carbonplan.graph import carriers
from carbonplan.graph.build import STORAGE
from carbonplan.graph.shedding import output_range, sheds_load
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with

logger = logging.getLogger(__name__)

_FOSSIL = r"^(hard |brown |natural |fuel )?(coal|lignite|gas|oil|diesel|ccgt|ocgt)$"
# Per unit. No plant runs at twice its capacity, while nearly every series in MW does.
_SUSPICIOUS_SHARE = 2.0


def warn_of_slips(tables: Tables) -> None:
    _check_spacing(tables)
    _check_generators(tables)
    _check_missing_factors(tables)


def _check_spacing(tables: Tables) -> None:
    """A weighting may stand for more time than passes, as in a sample. It cannot stand for less, nor move storage."""
    times = tables.snapshots.get_level_values(-1)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return
    within = np.diff(tables.horizon[: len(times)]) == 0
    spacing = (np.diff(times) / pd.Timedelta(hours=1))[within]
    stores = any(len(tables.names(component)) for component in STORAGE)
    if stores and (spacing < 0).any():
        at = np.flatnonzero(within)[spacing.argmin()]
        logger.warning("The snapshot %s comes after %s, and storage follows that order", times[at + 1], times[at])
    wrong = {}
    for kind in ("objective", "generators", "stores"):
        hours = tables.hours(kind)[: len(times) - 1][within]
        differs = ~np.isclose(hours, spacing, rtol=0.01) & (spacing > 0)
        contradicted = differs & ((hours < spacing) | (hours == 1) | (kind == "stores" and stores))
        if 2 * contradicted.sum() > len(spacing) or (contradicted & (hours == 1) & (spacing < 1)).any():
            wrong[kind] = spacing[contradicted][0], hours[contradicted][0]
    if wrong:
        logger.warning(
            "The snapshots are %g h apart, but the weightings count each as %g h, and are what costs, tonnes and "
            "storage go by. Check snapshot_weightings: %s",
            *next(iter(wrong.values())),
            ", ".join(wrong),
        )


def _check_generators(tables: Tables) -> None:
    names, carrier = tables.names("Generator"), tables.static("Generator", "carrier")
    sheds, (least, most) = sheds_load(tables), output_range(tables)
    unmarked = np.isnan(tables.values("Generator", "sheds_load")[0]) & ~sheds & (most > 0)
    _warn(
        names[
            unmarked
            & carriers.matches(
                np.array([f"{name} {kind}" for name, kind in zip(names, carrier, strict=True)]),
                r"(\b|_)(shed|shedding|unserved|voll)(\b|_)",
            )
        ],
        "is traced as a plant. If its output is demand not served, set its sheds_load to True; if not, to False",
    )
    _warn(names[sheds & anywhere(carriers.generator_factors(tables))], "sheds load, so its emission factor is not used")
    sized = (tables.values("Generator", "p_nom") != 1) | (tables.values("Generator", "p_nom_extendable", 0.0) != 0)
    _warn(
        names[sized[0] & (tables.values("Generator", "p_max_pu", 1.0).max(axis=0) > _SUSPICIOUS_SHARE)],
        f"has a p_max_pu above {_SUSPICIOUS_SHARE:g}, which looks like MW or per cent; it is a share of p_nom",
    )
    if (least >= 0).all():
        return
    plant_of, factor = netted_with(tables), carriers.generator_factors(tables)
    _warn(
        names[(plant_of >= 0) & anywhere(~np.isclose(factor, factor[:, plant_of]))],
        "turns down a plant that has another emission factor, and takes that plant's",
    )
    place = pd.MultiIndex.from_arrays([tables.bus_of("Generator"), carrier])
    _warn(
        names[(plant_of < 0) & (most <= 0) & (least < 0) & place.isin(place[(most > 0) & ~sheds]) & (carrier != "")],
        "is billed as a load. If it turns down a plant at its bus, give it that plant's factor or name it after it",
    )


def _check_missing_factors(tables: Tables) -> None:
    """Only where some factor is given, and no CO2 bus counts what is burnt."""
    names, own = tables.names("Generator"), tables.values("Generator", "co2_factor")
    factor, unset = carriers.generator_factors(tables), np.isnan(own)
    _warn(names[anywhere(unset) & anywhere(~unset)], "has gaps in its co2_factor, in which it has its carrier's factor")
    if not factor.any() or carriers.is_atmosphere(tables).any():
        return
    carrier = tables.static("Generator", "carrier")
    blank = tables.names("Carrier")[np.isnan(tables.values("Carrier", "co2_emissions")[0])]
    fossil = carriers.matches(carrier, _FOSSIL) & np.isin(carrier, tables.names("Carrier"))
    nameless = (carrier == "") & (output_range(tables)[1] > 0)
    free = unset[0] & ~anywhere(factor) & ~carriers.burns_on_a_curve(tables) & ~sheds_load(tables)
    _warn(
        names[free & (fossil | nameless | np.isin(carrier, blank))],
        "has no emission factor, and counts as carbon-free. Give it a co2_factor, or a carrier with co2_emissions",
    )


def _warn(generators: pd.Index, what: str) -> None:
    if len(generators):
        logger.warning("Generator %s %s", listing(generators), what)
