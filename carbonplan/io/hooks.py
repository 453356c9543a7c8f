"""``--extra-functionality``: a function from the user's own Python file."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from carbonplan.errors import InputError, cause_of, unknown

_MODULE = "carbonplan_extra_functionality"


@dataclass(frozen=True)
class FileHook:
    """The function `name` in a file. It carries the file's text, so that it can go to any worker."""

    path: str
    name: str
    source: bytes = field(repr=False)

    @classmethod
    def read(cls, given: str) -> FileHook:
        """From ``FILE`` or ``FILE:NAME``. A file that cannot run is refused now, before any solve."""
        path, _, name = given.rpartition(":")
        if not (path and name.isidentifier()):
            path, name = given, "extra_functionality"
        try:
            hook = cls(path, name, Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        hook._function()
        return hook

    def __call__(self, network: Any, snapshots: Any) -> None:
        function = self._function()
        with self._placing_errors():
            function(network, snapshots)

    def _function(self) -> Callable[[Any, Any], None]:
        module = sys.modules[_MODULE] = ModuleType(_MODULE)
        module.__file__ = self.path
        with self._placing_errors():
            exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
        functions = {name: each for name, each in vars(module).items() if callable(each)}
        if self.name not in functions:
            raise InputError(f"{self.path}: {unknown('function', self.name, functions)}; name one as FILE:NAME")
        return functions[self.name]

    @contextmanager
    def _placing_errors(self) -> Iterator[None]:
        try:
            yield
        except SyntaxError as error:
            raise InputError(f"{error.filename or self.path}, line {error.lineno}: {error.msg}") from None
        except Exception as error:
            lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == self.path]
            raise InputError(f"{self.path}{f', line {lines[-1]}' if lines else ''}: {cause_of(error)}") from None
