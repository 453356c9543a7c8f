"""The attributes that carbonplan reads beside PyPSA's own, with their units."""

INTENSITY, TEXT, FLAG = "t/MWh", "text", "true or false"

_BUDGET = {"co2_budget": "t", "co2_budget_penalty": "currency/t"}
_SITE = {"site_cost": "currency", "site_group": TEXT, "site_group_max": "number"}
_REACTIVE = {"q_min": "MVar", "q_max": "MVar"}
_ANGLES = {"angle_min": "degrees", "angle_max": "degrees"}

ATTRIBUTES: dict[str, dict[str, str]] = {
    "Bus": {"co2_intensity_max": INTENSITY, "co2_intensity_penalty": "currency/t", **_BUDGET},
    "Carrier": {"co2_emissions": INTENSITY},
    "Load": {**_BUDGET, "co2_factor": INTENSITY, "shift_max_pu": "per unit", "shift_cost": "currency/MWh"},
    "Generator": {"co2_factor": INTENSITY, "sheds_load": FLAG, "constant_cost": "currency/h", **_REACTIVE, **_SITE},
    "StorageUnit": {"co2_intensity_initial": INTENSITY, "throughput_cost": "currency/MWh", **_SITE},
    "Store": {"co2_intensity_initial": INTENSITY, **_SITE},
    "Link": _SITE,
    "Process": _SITE,
    "Line": _SITE | _ANGLES,
    "Transformer": _SITE | _ANGLES,
    "ShuntImpedance": {"dc_load": FLAG},
}

LIMITS = list(ATTRIBUTES["Bus"])
RESULTS = ("co2_intensity", "mu_co2_intensity_max", "mu_co2_budget", "co2_marginal", "co2_rate")
