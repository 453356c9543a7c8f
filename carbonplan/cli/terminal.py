"""Progress on standard error, and the answer on standard output."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Live
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as Grid
from rich.text import Text

from carbonplan.report.story import Story, Table

_MOST_ROWS = 10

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

    def tell(self, story: Story, succeeded: bool) -> None:
        self._out.print(story.headline, style="bold green" if succeeded else "bold red", soft_wrap=True)
        for section in story.told:
            self._out.print(f"\n{section.title}", style="bold underline")
            for sentence in section.text:
                self._out.print(sentence, soft_wrap=not self._out.is_terminal)
            for name, text in section.facts:
                self.say(f"  {name:<26}{text}")
            for table in section.filled_tables:
                self._show(table)

    def _show(self, table: Table) -> None:
        grid, rows = Grid(box=None, header_style="bold"), len(table.frame)
        for column, numeric in zip(table.frame, table.numeric, strict=True):
            grid.add_column(Text(str(column)), overflow="fold", justify="right" if numeric else "left")
        for row in table.cells(_MOST_ROWS):
            grid.add_row(*map(Text, row))
        part = f" (the first {_MOST_ROWS} of {rows:,})" * (rows > _MOST_ROWS)
        self._out.print(f"\n{table.title}{part}: {table.hint}".rstrip(), soft_wrap=not self._out.is_terminal)
        self._out.print(grid)
