"""What buses carry, and what generators emit."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, ratio
from carbonplan.errors import InputError
from carbonplan.graph.curves import curves
from carbonplan.graph.tables import Tables, remembered

_ELECTRIC = {"", "ac", "dc", "hvac", "hvdc", "electricity", "electric", "elec", "power", "low voltage"}
_CARBON_FREE = r"(?<![a-z])(?:electricity|heat|cooling|cold|steam|water|battery|nh3|ammonia|uranium)(?![a-z])|heating$"
_FOSSIL = (
    r"(?<!char)coal|lignit|anthracite|diesel|petroleum|kerosene|kohle|fossil|(?<![a-z])(?:(?:natural|nat|shale|erd)?gas"
    r"(?:turbine|oline)?|gaz|(?:fuel|crude|heavy)?oil|[oc]cgt|ngcc|igcc|ng|lng|lpg|hfo|peat|(?:pet)?coke|methane"
    r"|naphtha|propane|charbon|fioul|(?:heiz)?öl)(?![a-z])"
)
_NOT_FOSSIL = (
    r"bio|landfill|sewage|green|renewable|synth|hydrogen|h2(?!\d)|ammonia|nh3|vegetable|palm|(?:non|no).?fossil"
)

# Carriers that name no fuel. A MATPOWER case's untagged sources have the second.
NAMELESS = ("", "unknown")


@remembered
def commodities(tables: Tables) -> Array:
    """What each bus carries, with the many names for electricity made one."""
    carriers = pd.Series(tables.static("Bus", "carrier"), dtype=object).str.casefold()
    return carriers.mask(carriers.isin(_ELECTRIC), "electricity").to_numpy(object)


@remembered
def carries_co2(tables: Tables) -> Array:
    """Buses whose flows are tonnes of CO2, not energy."""
    by_carrier = matches(tables.static("Bus", "carrier"), r"^(?:co2\b|co2_|atmosphere$|process emissions$)")
    return by_carrier | matches(tables.static("Bus", "unit"), r"^t_?co2$") | matches(tables.buses, "^co2.atmosphere$")


def carries_hydrogen(tables: Tables) -> Array:
    return is_hydrogen(tables.static("Bus", "carrier"))


def is_hydrogen(carriers: Array | pd.Index) -> Array:
    return matches(carriers, r"(?<![a-z])h[2₂](?![a-z])|hydrogen")


def is_fossil(names: Array | pd.Index) -> Array:
    """Which names are those of a fossil fuel or its plant, such as ``hard coal``, ``GasTurbine`` or ``OCGT``."""
    distinct, which = np.unique(np.asarray(names, str), return_inverse=True)
    words = np.array([re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name) for name in distinct], object)
    return (matches(words, _FOSSIL) & ~matches(words, _NOT_FOSSIL))[which]


def can_hold_carbon(commodities: Array) -> Array:
    """Which commodities may be fuels with carbon in them. A factor on any other was emitted in making it."""
    return ~is_hydrogen(commodities) & ~matches(commodities, _CARBON_FREE)


@remembered
def is_atmosphere(tables: Tables) -> Array:
    """CO2 buses that stand for the air, as opposed to captured CO2."""
    carriers = tables.static("Bus", "carrier")
    named = matches(tables.buses, "atmosphere") | matches(carriers, "atmosphere|^co2$")
    return carries_co2(tables) & named & ~matches(tables.buses, "stor|sequest|captur")


def burns_on_a_curve(tables: Tables) -> Array:
    """Generators whose emissions follow a piecewise efficiency, not one factor."""
    curved = tables.names("Generator").isin(list(curves(tables, "Generator", "efficiency")))
    if not curved.any():
        return curved
    own_factor = ~np.isnan(tables.values("Generator", "co2_factor")).all(axis=0)
    return curved & ~own_factor & tables.of_carrier("Generator", "co2_emissions").any(axis=0)


def generator_factors(tables: Tables) -> Array:
    """Tonnes per MWh of output: `co2_factor`, else the carrier's emissions over the efficiency."""
    fuel = tables.of_carrier("Generator", "co2_emissions")
    efficiency = tables.values("Generator", "efficiency", 1.0)
    own = tables.values("Generator", "co2_factor")
    if own.strides[0] == fuel.strides[0] == efficiency.strides[0] == 0:  # all static: one row serves every step
        fuel, efficiency, own = fuel[:1], efficiency[:1], own[:1]
    factor = np.where(np.isnan(own), np.where(fuel == 0, 0.0, ratio(fuel, efficiency, np.inf)), own)
    factor[:, burns_on_a_curve(tables)] = 0.0
    for _, asset in np.argwhere(~np.isfinite(factor)):
        raise InputError(
            f"Generator {tables.names('Generator')[asset]!r} has no finite emission factor: "
            "check its co2_factor, its efficiency and its carrier's co2_emissions"
        )
    return np.broadcast_to(factor, (tables.steps, factor.shape[1]))


def matches(labels: Array | pd.Index, pattern: str) -> Array:
    """Which labels contain the regular expression, in any case."""
    search = re.compile(pattern, re.IGNORECASE).search
    return np.array([search(str(label)) is not None for label in labels], bool)
