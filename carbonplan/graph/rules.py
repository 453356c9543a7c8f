"""The kinds of limit. Each is described here once: its attributes, its direction and its wording."""

from __future__ import annotations

from dataclasses import dataclass

from carbonplan.arrays import Array

# What can be traced: tonnes for each MWh, and the share of the energy that is not from clean sources.
CARBON, UNCLEAN = "co2_intensity", "unclean_share"


@dataclass(frozen=True)
class Rule:
    """A kind of limit: on the mean of a traced quantity, weighted by energy, or on its total.

    Attributes
    ----------
    name
        Its name in the tables of results, and its column in a table of caps.
    attribute, components
        The attribute that sets it, and where. For a global constraint it is the `type`, and the value the `constant`.
    averaging, span
        The attribute that names the span of a mean, and its default.
    penalty
        The attribute that makes it soft, if any does.
    is_floor
        Whether users state it as the least share of the opposite, as a clean share limits what is not clean.
    wording
        The limit in a sentence, with a place for its value.
    """

    name: str
    attribute: str
    components: tuple[str, ...]
    unit: str
    wording: str
    quantity: str = CARBON
    averaging: str = ""
    span: str = "year"
    penalty: str = ""
    is_floor: bool = False

    @property
    def is_mean(self) -> bool:
        return bool(self.averaging)

    @property
    def is_global(self) -> bool:
        return self.components == ("GlobalConstraint",)

    @property
    def title(self) -> str:
        """Its name in a sentence."""
        return self.name.replace("_", " ")

    @property
    def counted(self) -> str:
        """The unit of what a penalty is paid for."""
        return "t" if self.quantity == CARBON else "MWh"

    @property
    def price(self) -> str:
        """The attribute that holds its price."""
        return f"mu_{self.attribute}"

    def stated(self, value: Array) -> Array:
        """A value of the traced quantity as users state it, or the other way round."""
        return 1 - value if self.is_floor else value


CAP = Rule(
    "cap",
    "co2_intensity_max",
    ("Bus", "Load", "Link"),
    unit="t/MWh",
    wording="carbon intensity of at most {}",
    averaging="co2_averaging",
    span="snapshot",
    penalty="co2_intensity_penalty",
)
CLEAN_SHARE = Rule(
    "clean_share",
    "clean_share_min",
    ("Load", "Link"),
    unit="",
    wording="at least {} of the energy from clean sources",
    quantity=UNCLEAN,
    averaging="clean_averaging",
    penalty="clean_share_penalty",
    is_floor=True,
)
MATCHED_SHARE = Rule(
    "matched_share",
    "matched_share_min",
    ("Load", "Link"),
    unit="",
    wording="at least {} of the energy matched by its own clean plants and storage",
    quantity=UNCLEAN,
    averaging="matching",
    span="snapshot",
    penalty="matched_share_penalty",
    is_floor=True,
)
BUDGET = Rule(
    "budget", "co2_budget", ("Load", "Bus"), unit="t", wording="at most {} of CO\u2082", penalty="co2_budget_penalty"
)
CONSUMPTION = Rule(
    "consumption",
    "co2_consumption",
    ("GlobalConstraint",),
    unit="t",
    wording="at most {} of CO\u2082 for the zone's loads",
    penalty="penalty",
)
IMPORTS = Rule(
    "imports",
    "co2_imports",
    ("GlobalConstraint",),
    unit="t",
    wording="at most {} of CO\u2082 with the zone's imports",
    penalty="penalty",
)

RULES = {rule.name: rule for rule in (CAP, CLEAN_SHARE, MATCHED_SHARE, BUDGET, CONSUMPTION, IMPORTS)}
ON_ASSETS = [rule for rule in RULES.values() if not rule.is_global]
# A matched share counts by contract, and is linear. All others count what is traced.
TRACED = [rule for rule in ON_ASSETS if rule != MATCHED_SHARE]
MEANS = [rule for rule in TRACED if rule.is_mean]
ZONE_TYPES = {rule.attribute: rule for rule in RULES.values() if rule.is_global}
