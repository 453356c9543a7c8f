"""The attributes that carbonplan reads beside PyPSA's own, with their units."""

from carbonplan.graph.rules import ON_ASSETS, TRACED

INTENSITY, SHARE, TEXT, FLAG = "t/MWh", "per unit", "text", "true or false"


def _limits_on(component: str) -> dict[str, str]:
    units: dict[str, str] = {}
    for rule in (rule for rule in ON_ASSETS if component in rule.components):
        units |= {rule.attribute: rule.unit or SHARE, rule.penalty: f"currency/{rule.counted}", rule.averaging: TEXT}
    return {attribute: unit for attribute, unit in units.items() if attribute}


_SHIFT = {"shift_max_pu": SHARE, "shift_cost": "currency/MWh", "shift_group": TEXT, "shift_span": TEXT}
_SITE = {"site_cost": "currency", "site_group": TEXT, "site_group_max": "number"}
_IN_PROJECTS = ("Bus", "Load", "Generator", "StorageUnit", "Store", "Link")
_REACTIVE = {"q_min": "MVar", "q_max": "MVar"}
_ANGLES = {"angle_min": "degrees", "angle_max": "degrees"}

ATTRIBUTES: dict[str, dict[str, str]] = {
    "Bus": _limits_on("Bus") | {"utc_offset": "h"},
    "Carrier": {"co2_emissions": INTENSITY, "clean": FLAG},
    "Load": _limits_on("Load") | {"co2_factor": INTENSITY} | _SHIFT,
    "Generator": {
        "co2_factor": INTENSITY,
        "clean_pu": SHARE,
        "sheds_load": FLAG,
        "constant_cost": "currency/h",
        **_REACTIVE,
        **_SITE,
    },
    "StorageUnit": {"co2_intensity_initial": INTENSITY, "throughput_cost": "currency/MWh", **_REACTIVE, **_SITE},
    "Store": {"co2_intensity_initial": INTENSITY, **_REACTIVE, **_SITE},
    "Link": _limits_on("Link") | _SITE | {"constant_cost": "currency/h"},
    "Process": _SITE,
    "Line": _SITE | _ANGLES,
    "Transformer": _SITE | _ANGLES,
    "ShuntImpedance": {"dc_load": FLAG},
    "GlobalConstraint": {"zone": TEXT, "penalty": "currency/t"},
}
ATTRIBUTES |= {each: ATTRIBUTES[each] | {"project": TEXT} for each in _IN_PROJECTS}

# The attributes that mean nothing without another.
MODIFIERS = {each: rule.attribute for rule in ON_ASSETS for each in (rule.penalty, rule.averaging) if each}
MODIFIERS |= dict.fromkeys(("shift_cost", "shift_group", "shift_span"), "shift_max_pu")

RESULTS = ("co2_intensity", "co2_marginal", "co2_rate", *(rule.price for rule in TRACED))
