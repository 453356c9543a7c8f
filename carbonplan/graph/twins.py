"""Plants that a twin turns down, as in PyPSA's recipe for redispatch. Only their net output is generated."""

from __future__ import annotations

import re

import numpy as np

from carbonplan.arrays import Array, anywhere, ratio, totals
from carbonplan.graph import carriers
from carbonplan.graph.availability import directions
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.shedding import output_range, runs_negative, sheds_load
from carbonplan.graph.tables import Tables


def netted_with(tables: Tables) -> Array:
    """For each generator, the plant whose output its own is netted with, and whose factor it takes; else -1.

    A twin runs negative at the bus of a plant of its carrier. It turns down the plant that it is named after, or
    else one with its own factor, or else one that is held to a schedule. Plants of one factor are netted together.
    """
    least, most = output_range(tables)
    falls = runs_negative(tables)
    plant_of = np.full(len(falls), -1)
    if not falls.any():
        return plant_of

    rises = (most > 0) & ((least < 0) | ~falls)
    scheduled = output_range(tables, ("p_min_pu", "p_set"))[1] > 0
    names, bus = tables.names("Generator"), tables.bus_of("Generator")
    carrier, factor = tables.static("Generator", "carrier"), carriers.generator_factors(tables)
    has_own_factor = anywhere(~np.isnan(tables.values("Generator", "co2_factor")))
    usable = (~np.isin(carrier, carriers.NAMELESS) | has_own_factor) & anywhere(
        np.logical_or(*directions(tables, "Generator"))
    )
    usable &= ~sheds_load(tables) & ~carriers.burns_on_a_curve(tables) & carries_energy(tables)[bus]

    def alike(one: int, others: Array) -> Array:
        return others[np.isclose(factor[:, others], factor[:, [one]]).all(axis=0)]

    for twin in np.flatnonzero(falls & usable).tolist():
        plants = np.flatnonzero(usable & rises & (bus == bus[twin]) & (carrier == carrier[twin]))
        others = plants[plants != twin]
        namesakes = [at for at in others if re.match(rf"{re.escape(str(names[at]))}[\W_]", str(names[twin]))]
        held = others[scheduled[others]] if carrier[twin] not in carriers.NAMELESS and not rises[twin] else others[:0]
        choices = [
            *sorted(namesakes, key=lambda at: -len(str(names[at]))),
            *alike(twin, held),
            *sorted(held, key=lambda at: factor[:, at].mean()),  # the cleanest, so that no tonne is wished away
            *alike(twin, others),
        ]
        if choices and plant_of[twin] < 0:
            group = alike(choices[0], plants)
            leader = group[0] if plant_of[group[0]] < 0 else plant_of[group[0]]
            plant_of[group[plant_of[group] < 0]] = plant_of[twin] = leader
    return plant_of


def shared_out(output: Array, plant_of: Array) -> Array:
    """`output` with what cancels within each group taken off its members, in proportion."""
    netted = plant_of >= 0
    up, down = output[:, netted].clip(min=0), output[:, netted].clip(max=0)
    leaders, group = np.unique(plant_of[netted], return_inverse=True)
    risen, fallen = (totals(each, group, len(leaders))[:, group] for each in (up, down))
    net = output.copy()
    net[:, netted] = up * ratio((risen + fallen).clip(min=0), risen) + down * ratio(
        (risen + fallen).clip(max=0), fallen
    )
    return net
