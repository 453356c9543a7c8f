"""Progress on standard error, and the answer on standard output."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import Progress as Live
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from carbonplan.report.page import cells_of
from carbonplan.results.result import Progress, facts, relative_gap

_MOST_ROWS, _BAR = 15, 10

# Seconds between lines of progress where they cannot overwrite one another, as in a log file.
_LINE_SECONDS = 2.0


class Terminal(logging.Handler):
    """Prints names from the network as they are, never as markup. Also shows the library's warnings, each once."""

    def __init__(self) -> None:
        super().__init__()
        self._out, self._err = (
            Console(stderr=each, markup=False, highlight=False, emoji=False) for each in (False, True)
        )
        if not self._out.is_terminal:
            self._out.width = 200
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := f"{record.levelname.lower()}: {record.getMessage()}") not in self._said:
            self._said.add(text)
            self._err.print(text, style="yellow" if record.levelno >= logging.WARNING else "dim", soft_wrap=True)

    @contextmanager
    def listening(self, verbose: bool) -> Iterator[None]:
        logger = logging.getLogger("carbonplan")
        before = logger.level, logger.propagate
        logger.setLevel(logging.DEBUG if verbose else logging.WARNING)
        logger.addHandler(self)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(self)
            logger.setLevel(before[0])
            logger.propagate = before[1]

    @contextmanager
    def status(self) -> Iterator[Callable[[str], None]]:
        """A line that is kept up to date by calling what this yields."""
        if not self._err.is_terminal:
            last = 0.0

            def line(text: str) -> None:
                nonlocal last
                if time.time() - last > _LINE_SECONDS:
                    last = time.time()
                    self._err.print(text, soft_wrap=True)

            yield line
            return
        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Live(*columns, console=self._err, transient=True) as live:
            task = live.add_task("building the model")
            yield lambda text: live.update(task, description=text)

    def say(self, text: str) -> None:
        self._out.print(text, soft_wrap=True)

    def answer(self, summary: dict[str, Any], succeeded: bool, tables: dict[str, pd.DataFrame]) -> None:
        status = (f"{summary['status']}: ", "bold green" if succeeded else "bold red")
        self._out.print(Text.assemble(status, summary["message"]), soft_wrap=True)
        for note in summary.get("notes", ()):
            self.say(note)
        for name, text in facts(summary):
            self.say(f"  {name:<22}{text}")
        for title, frame in tables.items():
            if len(frame):
                table = Table(box=None, header_style="bold")
                for column in frame:
                    table.add_column(str(column).replace("_", " "), overflow="fold")
                for row in cells_of(frame.head(_MOST_ROWS)):
                    table.add_row(*map(Text, row))
                self.say(
                    f"\n{title}" + (f" (the first {_MOST_ROWS} of {len(frame):,})" if len(frame) > _MOST_ROWS else "")
                )
                self._out.print(table)


def described(progress: Progress) -> str:
    cost, bound = (
        "none yet" if value is None else f"{value:,.2f}" for value in (progress.objective, progress.lower_bound)
    )
    gap = relative_gap(progress.objective, progress.lower_bound)
    step = progress.step
    if progress.total:
        filled = round(_BAR * progress.done / progress.total)
        step += f" [{'#' * filled}{'.' * (_BAR - filled)}] {progress.done} of {progress.total}"
        step += "" if progress.remaining is None else f", about {progress.remaining:.0f} s left"
    stage = f"{progress.stage} ({step})" if step else progress.stage
    return f"{stage} at {progress.seconds:.1f} s: best cost {cost}, bound {bound}" + (
        "" if gap is None else f", gap {gap:.2%}"
    )
