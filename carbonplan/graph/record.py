"""The options that a solved network remembers, where its attributes do not say.

The options stand twice: workflows overwrite `meta`, and ``n.copy()`` keeps nothing else. Files keep both.
"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from carbonplan.choices import StorageModel

if TYPE_CHECKING:
    from pypsa import Network

_SOLVED_WITH, _TRACED_WITH = "carbonplan_solved_with", "carbonplan_storage"


def note_options(n: Network, options: dict[str, Any]) -> None:
    """Note the `options` of a new plan, in place of all earlier notes."""
    n.meta = {name: value for name, value in n.meta.items() if name not in (_SOLVED_WITH, "carbonplan")}
    for name in (_SOLVED_WITH, _TRACED_WITH):
        vars(n).pop(name, None)
    if options:
        n.meta |= {_SOLVED_WITH: {"objective": n.objective, "options": options}}
        setattr(n, _SOLVED_WITH, json.dumps(n.meta[_SOLVED_WITH]))


def solved_with(n: Network) -> dict[str, Any]:
    """The options that were noted, unless the network has been solved again since."""
    for record in (json.loads(getattr(n, _SOLVED_WITH, "{}")), getattr(n, "meta", {}).get(_SOLVED_WITH)):
        if record and record["objective"] == n.objective:
            return dict(record["options"])
    return {}


def note_storage(n: Network, storage: str) -> None:
    """Note the storage model under which the network's intensities were traced."""
    n.meta = {**n.meta, "carbonplan": {"storage": storage}}
    vars(n).pop(_TRACED_WITH, None)


def noted_storage(n: Network) -> StorageModel | None:
    """What `note_storage` noted. Every network in an output folder has it, some also as an attribute."""
    return n.meta.get("carbonplan", {}).get("storage") or getattr(n, _TRACED_WITH, None)


def storage_of(n: Network) -> StorageModel:
    """The storage model of the network's plan."""
    return noted_storage(n) or solved_with(n).get("storage", "water_tank")
