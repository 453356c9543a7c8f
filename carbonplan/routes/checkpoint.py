"""The best plan of a long run, kept on disk so that the same run can pick up from it."""

from __future__ import annotations

import hashlib
import logging
import os
import time
import zipfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.problem import Problem
from carbonplan.search.incumbent import Incumbent

logger = logging.getLogger(__name__)

# Seconds that a run must have lasted to be worth saving, and between saves.
_SAVE_SECONDS = 3.0


class Checkpoint:
    """A file named after its problem, so that no other takes it for its own. What it holds is checked like any plan."""

    def __init__(self, folder: Path, problem: Problem) -> None:
        self._folder, self._problem, self._due = folder, problem, time.time() + _SAVE_SECONDS
        self._saved: tuple[float, set[str]] | None = None

    @cached_property
    def file(self) -> Path:
        problem, program, digest = self._problem, self._problem.program, hashlib.sha256()
        rows = program.matrix.data, program.row_lower, program.row_upper
        carbon = [problem.cap, problem.arcs.factor, problem.allowances.limit, problem.allowances.price]
        carbon += [problem.allowances.terms.node, problem.allowances.terms.coefficient]
        for numbers in (program.cost, program.curvature, program.lower, program.upper, *rows, *carbon):
            digest.update(numbers.tobytes())
        return self._folder / f"checkpoint-{digest.hexdigest()[:16]}.npz"

    def load(self) -> tuple[Array, set[str]] | None:
        """The saved dispatch, and the stages that led to it."""
        try:
            with np.load(self.file) as saved:
                x, finished = saved["x"].astype(float), {*map(str, saved["finished"])}
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            logger.warning("%s cannot be read, so the run starts afresh", self.file)
            return None
        return (x, finished) if x.shape == self._problem.program.cost.shape and np.isfinite(x).all() else None

    def save_if_due(self, best: Incumbent) -> None:
        """Write the `best` plan and its stages, if they have changed and the last write is long enough ago."""
        if best.plan is None or time.time() < self._due or self._saved == (best.plan.cost, best.stages):
            return
        self._saved = best.plan.cost, {*best.stages}
        scratch = self.file.with_name(f".{self.file.name}")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(scratch, x=best.plan.x, finished=np.array(sorted(best.stages), str))
            scratch.replace(self.file)
        except OSError as error:  # the plan in memory is worth more than its copy
            logger.warning("The plan so far cannot be saved: %s", error)
            with suppress(OSError):
                scratch.unlink()
        self._due = time.time() + _SAVE_SECONDS

    def close(self, best: Incumbent, complete: bool) -> None:
        """Remove the file of a `complete` run. One that was cut short leaves its last plan."""
        if complete:
            with suppress(OSError):
                self.file.unlink()
        elif os.path.exists(self.file):  # noqa: PTH110, which raises nothing
            self._due = 0.0
            self.save_if_due(best)
