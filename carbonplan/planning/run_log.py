"""``log_fn``: a run's progress, warnings and outcome in a file."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from pathlib import Path

from carbonplan.errors import InputError, cause_of
from carbonplan.results.result import Progress, Result
from carbonplan.results.words import facts

_OURS = logging.getLogger("carbonplan")


class RunLog:
    """Adds to the file at `path`. Without one it writes nothing."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._file: logging.Handler | None = None
        if path is not None:
            try:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                self._file = logging.FileHandler(path, encoding="utf-8")
            except (OSError, TypeError) as error:
                raise InputError(f"log_fn: cannot write to {path}: {error}") from None
            self._file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))

    def __enter__(self) -> RunLog:
        if self._file is not None:
            _OURS.addHandler(self._file)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, Exception):
            self._write(cause_of(error), "ERROR")
        if self._file is not None:
            _OURS.removeHandler(self._file)
            self._file.close()

    def listener(self, own: Callable[[Progress], None] | bool | None) -> Callable[[Progress], None]:
        """Writes down the progress, and passes it on to the user's `own` function. PyPSA's switch is none."""

        def listen(progress: Progress) -> None:
            self._write(progress.in_words())
            if own is not None and not isinstance(own, bool):
                own(progress)

        return listen

    def outcome(self, result: Result) -> None:
        if self._file is not None:
            figures = [f"{name}: {text}" for name, text in facts(result.summary())]
            for line in (f"{result.status}: {result.message}", *result.notes, *figures):
                self._write(line)

    def _write(self, text: str, level: str = "INFO") -> None:
        if self._file is not None:
            self._file.handle(logging.makeLogRecord({"msg": text, "levelname": level}))
