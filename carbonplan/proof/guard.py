"""The last check on every bound: none may be above the cost of a verified plan."""

import logging

logger = logging.getLogger(__name__)


def is_false(bound: float, cost: float, rounding: float) -> bool:
    """Whether `bound` is above `cost` by more than `rounding`. That is a fault, and is logged as an error."""
    if false := bool(bound > cost + rounding):
        logger.error("A bound of %.9g is above a verified cost of %.9g, so it is wrong and is not used", bound, cost)
    return false
