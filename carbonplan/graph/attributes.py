"""The attributes that carbonplan reads beside PyPSA's own, with their units."""

INTENSITY, SHARE, TEXT, FLAG = "t/MWh", "per unit", "text", "true or false"

_CAP = {"co2_intensity_max": INTENSITY, "co2_intensity_penalty": "currency/t", "co2_averaging": TEXT}
_CLEAN = {"clean_share_min": SHARE, "clean_averaging": TEXT}
_BUDGET = {"co2_budget": "t", "co2_budget_penalty": "currency/t"}
_SHIFT = {"shift_max_pu": SHARE, "shift_cost": "currency/MWh", "shift_group": TEXT, "shift_span": TEXT}
_SITE = {"site_cost": "currency", "site_group": TEXT, "site_group_max": "number"}
_REACTIVE = {"q_min": "MVar", "q_max": "MVar"}
_ANGLES = {"angle_min": "degrees", "angle_max": "degrees"}

ATTRIBUTES: dict[str, dict[str, str]] = {
    "Bus": _CAP | _BUDGET | {"utc_offset": "h"},
    "Carrier": {"co2_emissions": INTENSITY, "clean": FLAG},
    "Load": {**_CAP, **_CLEAN, **_BUDGET, "co2_factor": INTENSITY, **_SHIFT},
    "Generator": {"co2_factor": INTENSITY, "sheds_load": FLAG, "constant_cost": "currency/h", **_REACTIVE, **_SITE},
    "StorageUnit": {"co2_intensity_initial": INTENSITY, "throughput_cost": "currency/MWh", **_SITE},
    "Store": {"co2_intensity_initial": INTENSITY, **_SITE},
    "Link": _CAP | _CLEAN | _SITE | {"constant_cost": "currency/h"},
    "Process": _SITE,
    "Line": _SITE | _ANGLES,
    "Transformer": _SITE | _ANGLES,
    "ShuntImpedance": {"dc_load": FLAG},
    "GlobalConstraint": {"zone": TEXT, "penalty": "currency/t"},
}

# The attributes that mean nothing without another.
MODIFIERS = dict.fromkeys(("co2_intensity_penalty", "co2_averaging"), "co2_intensity_max")
MODIFIERS |= {"clean_averaging": "clean_share_min", "co2_budget_penalty": "co2_budget"}
MODIFIERS |= dict.fromkeys(("shift_cost", "shift_group", "shift_span"), "shift_max_pu")

LIMITS = [*_CAP, *_CLEAN, *_BUDGET]
RESULTS = ("co2_intensity", "mu_co2_intensity_max", "mu_clean_share_min", "mu_co2_budget", "co2_marginal", "co2_rate")
