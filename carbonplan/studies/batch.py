"""Many runs on one network, each saved as it finishes so that a study can resume."""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import carbonplan
from carbonplan.errors import CarbonplanError, cause_of
from carbonplan.graph.checks import refuse_all
from carbonplan.graph.slips import accounting_slips
from carbonplan.graph.tables import Tables
from carbonplan.io.output import check_folder
from carbonplan.parallel import Pool, open_pool
from carbonplan.planning.preparation import check_plannable, selected, working_copy
from carbonplan.planning.solving import Finished, Warm, solve
from carbonplan.processes import cores
from carbonplan.pypsa_support import private_copy, quiet_pypsa
from carbonplan.routes.options import Options, check_workers
from carbonplan.solvers.gurobi import release_licences
from carbonplan.studies.runs import StudyRun

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger("carbonplan")

Folder = str | os.PathLike[str] | None
OnRun = Callable[[int, int], None] | None


@dataclass(frozen=True)
class Job:
    """One run. Subclasses change the network first and measure more afterwards; their fields identify the run."""

    options: dict[str, Any] = field(default_factory=dict)
    workers: int | None = field(default=1, repr=False, kw_only=True)

    def change(self, n: Network) -> object:
        """Make `n`, a private copy, the network of this run."""
        return None

    def solve(self, n: Network) -> StudyRun:
        self.change(n)
        return StudyRun.of(self.finished(n, self.options).result)

    def finished(self, n: Network, options: dict[str, Any], warm: Warm | None = None) -> Finished:
        """Solve `n`. Ctrl-C ends the study, and not just this run."""
        finished = solve(n, warm, workers=self.workers, **options)
        if finished.result.interrupted:
            raise KeyboardInterrupt
        return finished


def checked(options: dict[str, Any]) -> dict[str, Any]:
    """Refuse a bad option before any run starts."""
    options_of(options)
    # A job is known by its repr, in which a long array would be cut short.
    return {
        name: list(value) if hasattr(value, "ndim") and value.ndim else value for name, value in sorted(options.items())
    }


def options_of(given: dict[str, Any]) -> Options:
    return Options.of(**{name: value for name, value in given.items() if name != "extra_functionality"})


class Batch(ExitStack):
    """Runs jobs on one network, in as many rounds as a study needs. It expects so many `runs` at first.

    Whatever would refuse the `sample` job is raised before any runs.
    """

    def __init__(
        self,
        n: Network,
        sample: Job,
        folder: Folder,
        workers: int | None,
        scheduler: str | None,
        progress: OnRun,
        runs: int,
    ) -> None:
        super().__init__()
        check_workers(workers)
        options, snapshots = sample.options, sample.options.get("snapshots")
        self._network = working_copy(n, keep_results=snapshots is not None)
        if snapshots is not None:
            selected(n.snapshots, snapshots)
        sample.change(trial := private_copy(self._network))
        refuse_all(accounting_slips(Tables(trial)))
        check_plannable(Tables(trial), options_of(options))
        self._workers, self._scheduler, self._progress = workers, scheduler, progress or (lambda *_: None)
        self._done, self._runs, self._folder = 0, runs, None
        # What a user's function does cannot be told from outside, so runs with one are never reused.
        if folder is not None and not options.get("extra_functionality"):
            check_folder(Path(folder))
            self._folder, self._inputs = Path(folder, "runs"), fingerprint(self._network)

    @cached_property
    def _pool(self) -> Pool:
        workers = min(self._workers or cores(), self._runs)
        return self.enter_context(open_pool(workers, self._scheduler, tidy=release_licences))

    def run(self, jobs: Sequence[Job]) -> list[StudyRun]:
        """Each job's run. Those that the folder holds for exactly these inputs are not run again."""
        files = [self._file(job) for job in jobs]
        runs = {at: run for at, file in enumerate(files) if file is not None and (run := StudyRun.load(file))}
        waiting = [at for at in range(len(jobs)) if at not in runs]
        self._runs, self._done = max(self._runs, self._done + len(jobs)), self._done + len(runs)

        def finished(position: int, run: StudyRun) -> None:
            runs[waiting[position]] = run
            if (file := files[waiting[position]]) is not None and run.status != "error":
                try:
                    run.save(file)
                except (OSError, CarbonplanError) as error:  # the run in memory is worth more than its copy
                    logger.warning("A finished run cannot be saved: %s", error)
            self._done += 1
            self._progress(self._done, self._runs)

        self._progress(self._done, self._runs)
        if len(waiting) == 1 and self._scheduler is None:  # alone, it may use every core itself
            finished(0, _run(self._network, replace(jobs[waiting[0]], workers=1 if self._workers == 1 else None)))
        elif waiting:
            self._pool.run([partial(_run, self._network, jobs[at]) for at in waiting], finished)
        return [runs[at] for at in range(len(jobs))]

    def _file(self, job: Job) -> Path | None:
        if self._folder is None:
            return None
        return self._folder / f"{hashlib.sha256(f'{self._inputs}{job!r}'.encode()).hexdigest()[:32]}.json"


def run_jobs(
    n: Network, jobs: Sequence[Job], folder: Folder, workers: int | None, scheduler: str | None, progress: OnRun
) -> list[StudyRun]:
    """A study of one round."""
    with Batch(n, jobs[-1], folder, workers, scheduler, progress, len(jobs)) as batch:
        return batch.run(jobs)


def _run(network: Network, job: Job) -> StudyRun:
    try:
        with _without_warnings(), quiet_pypsa():
            return job.solve(private_copy(network))
    except Exception as error:  # one run's failure is a row of the study, whatever its cause
        return StudyRun("error", cause_of(error))


@contextmanager
def _without_warnings() -> Iterator[None]:
    """The network was checked once before the runs, which would each repeat its warnings."""
    level = logger.level
    if not logger.isEnabledFor(logging.DEBUG):
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def fingerprint(network: Network) -> str:
    """A digest of every table of the network, and of the release that solves it."""
    digest = hashlib.sha256(f"{carbonplan.__version__}{network.risk_preference}".encode())
    frames = {"snapshots": network.snapshot_weightings, "periods": network.investment_period_weightings}
    frames["scenarios"] = network.scenario_weightings
    for component in network.components:
        if component.name not in ("SubNetwork", "Shape"):
            frames[component.name] = component.static
            for kind, tables in (("series", component.dynamic), ("curve", component.piecewise)):
                frames |= {f"{component.name} {kind} {name}": table for name, table in tables.items()}
    for name, frame in sorted(frames.items()):
        if not frame.empty:
            digest.update(f"{name}{list(frame.columns)}".encode())
            digest.update(pd.util.hash_pandas_object(frame).to_numpy().tobytes())
    return digest.hexdigest()
