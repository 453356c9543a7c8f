"""The exceptions that carbonplan raises, and help with wording them."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class CarbonplanError(Exception):
    """Base of every error that carbonplan raises on purpose."""


class InputError(CarbonplanError, ValueError):
    """A network, file or option cannot be used. The message names the cause and the place."""


class SolverError(CarbonplanError, RuntimeError):
    """A solver is not licensed for the problem, or failed on it."""


def cause_of(error: BaseException) -> str:
    """An error in a line, with its type unless it is one of ours."""
    return str(error) if isinstance(error, CarbonplanError) else f"{type(error).__name__}: {error}".removesuffix(": ")


def unknown(kind: str, name: object, known: Iterable[object], cutoff: float = 0.5) -> str:
    """Say that `name` is no known `kind`, and suggest the nearest one."""
    by_spelling = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = get_close_matches(str(name).casefold(), by_spelling, n=1, cutoff=cutoff)
    return f"unknown {kind} {name!r}" + (f" (did you mean {by_spelling[nearest[0]]!r}?)" if nearest else "")


def listing(names: Iterable[object], most: int = 5, quoted: bool = True) -> str:
    """The first few of `names`, and a count of the rest."""
    shown = [repr(str(name)) if quoted else str(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{module} is not installed. In the carbonplan checkout run: pip install ".[{extra}]" '
            f"(or, anywhere: pip install {module})"
        ) from None
