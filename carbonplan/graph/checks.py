"""Refuse what cannot be a study or has two meanings, and say how the rest is read where that may surprise."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, anywhere
from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph import carriers, fuels
from carbonplan.graph.attributes import ATTRIBUTES, INTENSITY, TEXT
from carbonplan.graph.byproducts import carries_byproduct
from carbonplan.graph.limits import delivers, refuse
from carbonplan.graph.meters import has_consumers
from carbonplan.graph.shedding import output_range, sheds_load
from carbonplan.graph.slips import accounting_slips
from carbonplan.graph.spans import has_dates, span_names
from carbonplan.graph.tables import Tables
from carbonplan.graph.traceable import gaining_links
from carbonplan.graph.twins import netted_with
from carbonplan.units import parse_intensity

logger = logging.getLogger(__name__)

_SAME_IN_SCENARIOS = {"Generator": ["sheds_load"], "GlobalConstraint": ["type"]}


def check_network(tables: Tables, stored: bool = False) -> None:
    """Raise an error that names what is wrong. A `stored` plan is read as it was solved, whatever else it may mean."""
    if not len(tables.buses):
        raise InputError("the network has no buses")
    if tables.snapshots.has_duplicates:
        raise InputError(repeated_snapshot(tables.snapshots[tables.snapshots.duplicated()][0]))
    for component in ATTRIBUTES:
        _check_rows(tables, component)
    weights = tables.network.snapshot_weightings.reindex(columns=["objective", "stores", "generators"])
    for snapshot, kind in np.argwhere(~(np.isfinite(weights) & (weights >= 0)).to_numpy()):
        raise InputError(
            f"the {weights.columns[kind]} weighting of {tables.label(snapshot)} must be a number of 0 or more"
        )
    _check_scenarios(tables)
    _check_units(tables)
    refuse(
        tables,
        "Generator",
        abs(tables.values("Generator", "clean_pu") - 0.5) > 0.5 + 1e-9,
        "clean_pu must be between 0 and 1",
    )
    slips = [*accounting_slips(tables), *_idle_limits(tables)]
    for slip in slips if stored else ():
        logger.warning("Traced as it was solved, though %s", slip)
    refuse_all(() if stored else slips)
    _tell_of_weightings(tables)
    _tell_of_generators(tables)
    _tell_of_links(tables)


def refuse_all(causes: Iterable[str]) -> None:
    """Raise one error with all of the `causes`, if there are any."""
    if message := "\n".join(causes):
        raise InputError(message)


def repeated_snapshot(label: object) -> str:
    time = ", ".join(map(str, label)) if isinstance(label, tuple) else label
    return f"the snapshot {time} appears twice. If summer time ends then, write the times in UTC or with their offsets"


def _check_scenarios(tables: Tables) -> None:
    """What says where and over which span a limit holds is read once, for all scenarios."""
    for component, own in ATTRIBUTES.items() if tables.scenarios is not None else ():
        static, names = tables.network.components[component].static, tables.names(component)
        fixed = [name for name, unit in own.items() if unit == TEXT] + _SAME_IN_SCENARIOS.get(component, [])
        for attribute in static.columns.intersection(fixed):
            given = static[attribute].reindex(tables.columns(names)).astype(object).fillna("").to_numpy()
            differs = given.reshape(tables.repeats, -1) != given[: len(names)]
            refuse(tables, component, differs, f"its {attribute} must be the same in every scenario")


def _check_units(tables: Tables) -> None:
    """An intensity that is written per kg must be one of hydrogen."""
    for component, own in ATTRIBUTES.items():
        for attribute in (name for name, unit in own.items() if unit == INTENSITY):
            texts = tables.with_units(component, attribute)
            hydrogen = _of_hydrogen(tables, component) if texts else ()
            for name, text in sorted(texts):
                try:
                    parse_intensity(text, name in hydrogen)
                except InputError as error:
                    raise InputError(f"{component} {name!r}, {attribute}: {error}") from None


def _of_hydrogen(tables: Tables, component: str) -> pd.Index:
    if component == "Carrier":
        return tables.names(component)[carriers.is_hydrogen(tables.names(component))]
    return tables.names(component)[delivers(tables, component, carriers.carries_hydrogen(tables))]


def _idle_limits(tables: Tables) -> Iterator[str]:
    """A mean or a budget at a bus counts its consumers. It is a slip if no bus that has one has any."""
    capped = anywhere(np.isfinite(tables.values("Bus", "co2_intensity_max")))
    averaged = capped & (span_names(tables, "Bus", "co2_averaging", "snapshot") != "snapshot")
    budgeted = anywhere(np.isfinite(tables.values("Bus", "co2_budget"))) & ~carriers.is_atmosphere(tables)
    for limit, given in (("mean cap", averaged), ("co2_budget", budgeted)):
        if given.any() and len(idle := tables.buses[given & ~has_consumers(tables)]):
            cause = f"Bus {listing(idle)} has no load, so its {limit} limits nothing"
            if len(idle) == given.sum():
                yield f"{cause}. Put it on the bus of the loads, or on the link that takes the power"
            else:
                logger.warning(cause)


def _tell_of_weightings(tables: Tables) -> None:
    """A snapshot may stand for more time than passes, as in a sample. It seldom stands for less."""
    if has_dates(tables) and len(tables.snapshots) > 1:
        spacing = np.median(np.diff(tables.snapshots.get_level_values(-1)) / pd.Timedelta(hours=1))
        if (hours := np.median(tables.hours("generators"))) < 0.99 * spacing:
            logger.warning(
                "The snapshots are %g h apart, and count as %g h each, as their weightings say", spacing, hours
            )


def _tell_of_generators(tables: Tables) -> None:
    def tell(which: Array, what: str) -> None:
        if which.any():
            logger.warning("Generator %s %s", listing(tables.names("Generator")[which]), what)

    sheds, factor, (least, most) = sheds_load(tables), carriers.generator_factors(tables), output_range(tables)
    tell(sheds & anywhere(factor), "sheds load, so its emission factor is not used")
    unset = np.isnan(tables.values("Generator", "co2_factor"))
    tell(anywhere(unset & (factor != 0)) & anywhere(~unset), "has gaps in its co2_factor, and there has its carrier's")
    if supplies := fuels.set_aside(tables):
        logger.warning(
            "%s: its own factor is not used, as the fuel is counted at its users' ports to the atmosphere "
            "and, for users without one, at the largest factor of any supply",
            listing(supplies, quoted=False),
        )
    if (least >= 0).all():
        return
    plant_of, carrier = netted_with(tables), tables.static("Generator", "carrier")
    tell(
        (plant_of >= 0) & anywhere(~np.isclose(factor, factor[:, plant_of])),
        "turns down a plant that has another emission factor, and takes that plant's",
    )
    place = pd.MultiIndex.from_arrays([tables.bus_of("Generator"), carrier])
    beside_a_plant = place.isin(place[(most > 0) & ~sheds]) & ~np.isin(carrier, carriers.NAMELESS)
    tell(
        (plant_of < 0) & (most <= 0) & (least < 0) & beside_a_plant,
        "is billed as a load. If it turns down a plant at its bus, give it that plant's factor or name it after it",
    )


def _tell_of_links(tables: Tables) -> None:
    for cause, links in gaining_links(tables).items():
        logger.warning("%s %s", listing(links, quoted=False), cause)
    if len(buses := tables.buses[carries_byproduct(tables)]):
        logger.warning(
            "Bus %s collects a by-product. What flows there is neither energy nor an emission, and takes no carbon",
            listing(buses),
        )


def _check_rows(tables: Tables, component: str) -> None:
    """Catch ``n.buses.loc["typo", ...] = cap``, which adds a row."""
    static = tables.network.components[component].static
    if {"carrier", "type"} <= {*static} and (phantom := static[["carrier", "type"]].isna().all(axis=1)).any():
        raise InputError(
            f"{unknown(component.lower(), static.index[phantom][0], static.index[~phantom])} has attributes set"
        )
