"""What the benchmarks share: a fresh process for each run, its memory, the independent check, and tables."""

import json
import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import psutil
import pypsa

import cases

Figure = tuple[Any, str]  # a value, which may be None, and its format
_CHECKING = threading.Event()  # the check's memory is not the run's


def alone(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """The function's figures from a process of its own, with the `megabytes` that it and its workers took at most."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_watched, function, *arguments).result()


def _watched(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    logging.disable(logging.WARNING)
    me, peak = psutil.Process(), 0

    def watch() -> None:
        nonlocal peak
        while not _CHECKING.is_set():
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (me, *me.children(recursive=True))))
            time.sleep(0.25)

    threading.Thread(target=watch, daemon=True).start()
    return function(*arguments) | {"megabytes": peak / 1e6}


def checked(given: pypsa.Network, solved: pypsa.Network) -> str:
    """What ../shared/tools/check_result.py, which shares no code with the package, says of a plan."""
    _CHECKING.set()
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "given.nc"), Path(folder, "solved.nc")]
        for network, file in zip((given, solved), files, strict=True):
            network.export_to_netcdf(file)
        command = [sys.executable, "-B", cases.SHARED.parent / "tools" / "check_result.py", *files]
        report = subprocess.run(command, capture_output=True, text=True, check=False)
    return ", ".join(json.loads(report.stdout)["failed"]) or "passes"


def header(words: Iterable[str], numbers: Iterable[str]) -> None:
    words, numbers = list(words), list(numbers)
    print(f"\n| {' | '.join(words + numbers)} |\n|{'---|' * len(words)}{'--:|' * len(numbers)}", flush=True)


def row(*cells: str | Figure) -> None:
    texts = [cell if isinstance(cell, str) else "-" if cell[0] is None else format(*cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)
