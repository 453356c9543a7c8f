"""Names as people retype them and spreadsheets reformat them."""

from __future__ import annotations

import re
import unicodedata

import pandas as pd

from carbonplan.errors import InputError, unknown
from carbonplan.units import half_width


def canonical(name: object) -> str:
    """A name as it is compared: accents composed, odd spaces made plain and trimmed."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\u200b", "").split())


def as_attribute(title: str) -> str:
    """A column's title in PyPSA's spelling: ``P Nom`` is ``p_nom``."""
    return re.sub(r"[ -]", "_", canonical(half_width(title)).casefold())


class Names:
    """Finds an asset by a name that may have changed case or, in a spreadsheet, become a number."""

    def __init__(self, kind: str, known: pd.Index) -> None:
        self.kind, self.known = kind, known
        self._exact = {canonical(name): name for name in known}
        self._loose: dict[object, list[str]] = {}
        for name in known.unique():
            self._loose.setdefault(self._key(name), []).append(name)

    def __contains__(self, text: str) -> bool:
        return canonical(text) in self._exact or self._key(text) in self._loose

    def __call__(self, text: str) -> str:
        if canonical(text) in self._exact:
            return self._exact[canonical(text)]
        matches = self._loose.get(self._key(text), [])
        if len(matches) > 1:
            raise InputError(f"{self.kind} {text!r} could be {matches[0]!r} or {matches[1]!r}")
        if not matches:
            raise InputError(unknown(self.kind, text, self.known) if text else f"the {self.kind} is blank")
        return matches[0]

    @staticmethod
    def _key(name: str) -> object:
        plain = canonical(half_width(str(name))).casefold().lstrip("'")
        return float(plain.replace(",", ".")) if re.fullmatch(r"\d{1,15}(?:[.,]\d+)?(?:e0)?", plain) else plain
