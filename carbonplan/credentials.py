"""The options that identify a Gurobi licence. They go to Gurobi, and into no result, file or message."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

_SECRET = (
    r"wls.*|licenseid|cloud.*|cs(api|auth|manager|router).*|.*password|(compute|token)server|username|guroparisv.*"
)
_REDACTED = "(redacted)"


def is_secret(name: str) -> bool:
    return bool(re.fullmatch(_SECRET, name.replace("_", ""), re.IGNORECASE))


def redacted(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` without the values of secrets, also in the dictionaries among them."""
    return {
        name: redacted(value) if isinstance(value, Mapping) else _REDACTED if is_secret(str(name)) else value
        for name, value in options.items()
    }


def redacted_text(text: str, options: Mapping[str, Any]) -> str:
    """`text` without the values of the secrets among `options`."""
    for value in (str(value) for name, value in options.items() if is_secret(name) and str(value)):
        text = re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", _REDACTED, text)
    return text
