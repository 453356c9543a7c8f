"""A command's files: checked before it runs, and written afterwards in place of those of the last."""

from __future__ import annotations

import logging
import shutil
import tempfile
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from carbonplan.cli.outcome import Outcome
from carbonplan.errors import InputError, cause_of
from carbonplan.graph.record import noted_storage, storage_of
from carbonplan.io import output
from carbonplan.io.geojson import places_of, write_geojson
from carbonplan.io.netcdf import write_netcdf
from carbonplan.io.ownership import OF_A_PLAN, OUTPUT_FILES, PLAN_COMMANDS, check_free, digest, own_files, read_summary
from carbonplan.io.results_workbook import sheets_of, write_workbook
from carbonplan.report import page

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


class OutputFolder:
    """The folder of ``-o``. Making one raises an error if the results of `n` could never be saved there."""

    def __init__(self, n: Network, arguments: Namespace) -> None:
        self._arguments, self._folder, command = arguments, arguments.output, arguments.command
        plan = self._folder / "network.nc"
        self._in_place = plan.is_file() and plan.samefile(arguments.source) and noted_storage(n) is not None
        changes = any(getattr(arguments, flag, None) is not None for flag in ("cap", "caps", "factors"))
        self._loses_input = changes or command == "verify-ac"
        self._same_plan = self._in_place and command == "trace" and not changes and arguments.storage == storage_of(n)
        self._check_free(self._folder, own_files(self._folder))
        with output.trial_folder(self._folder) as trial:
            if command in PLAN_COMMANDS:
                try:
                    write_netcdf(n, trial / "network.nc", arguments.storage)
                except (ValueError, TypeError, RuntimeError) as error:
                    if _has_room(trial):
                        raise InputError(f"the plan could not be saved in {self._folder}: {cause_of(error)}") from None
                    logger.warning("%s has no room for the plan. Make some before the run ends", self._folder)

    def save(self, outcome: Outcome) -> tuple[str, str]:
        """Write the files into the folder or, if that has become impossible, into a new one among the temporary.

        Gives what was written and what failed, in words. It raises nothing, so that the answer is told in any case.
        """
        folder, spare = self._folder, None
        if not (outcome.succeeded or outcome.flow) and _holds_results(folder):
            return f"The earlier results in {folder} are left as they were.", ""
        html = _page(outcome, self._arguments)
        try:
            return self._write(outcome, html, folder), ""
        except Exception as error:  # netCDF raises a RuntimeError on a full disk
            failure = f"cannot write to {folder} ({cause_of(error)})"
        try:
            spare = Path(tempfile.mkdtemp(prefix="carbonplan-"))
            return self._write(outcome, html, spare), f"{failure}, so the results are in {spare}"
        except Exception:
            if spare is not None:
                shutil.rmtree(spare, ignore_errors=True)
            return "", f"{failure}, nor to a temporary folder. The answer is printed, but no file is saved"

    def _check_free(self, target: Path, own: set[str]) -> None:
        asked = {self._arguments.command, *["trace --by"] * bool(getattr(self._arguments, "by", None))}
        names = [name for name, file in OUTPUT_FILES.items() if asked & {*file.commands}]
        check_free(target, names, own | ({"network.nc"} if self._in_place else set()))

    def _write(self, outcome: Outcome, html: str, target: Path) -> str:
        own = own_files(target)
        self._check_free(target, own)
        is_new = outcome.network is not None and not (self._same_plan and "network.nc" in own)
        obsolete = own & (OF_A_PLAN if is_new else {"misses.csv"})
        with output.staged(target, obsolete) as scratch:
            (scratch / "report.html").write_text(html, encoding="utf-8")
            for name, table in outcome.tables.items():
                output.write_csv(table, scratch / f"{name}.csv")
            _hand_over(outcome, scratch)
            if outcome.network is not None:
                write_netcdf(outcome.network, scratch / "network.nc", self._arguments.storage)
            for name, network in outcome.more.items():
                write_netcdf(network, scratch / f"{name}.nc", self._arguments.storage)
            files = {name: target / name for name in own - obsolete - {"summary.json"}}
            files |= {file.name: file for file in scratch.iterdir()}
            listed = {name: digest(file) for name, file in sorted(files.items())}
            output.write_json(outcome.summary | {"files": listed}, scratch / "summary.json")
            replaces_input = outcome.network is not None and self._in_place and target == self._folder
            if replaces_input and (self._loses_input or "network.nc" not in own):
                shutil.copy2(target / "network.nc", scratch / _spare_name(target))
            return f"Wrote {', '.join(sorted(file.name for file in scratch.iterdir()))} to {target}"


def _hand_over(outcome: Outcome, folder: Path) -> None:
    """Write the workbook and, for a grid with coordinates, the map. Neither is worth a plan."""
    try:
        write_workbook(sheets_of(outcome.summary, outcome.tables), folder / "tables.xlsx")
        if outcome.flow is not None and places_of(outcome.flow.accounts.tables) is not None:
            write_geojson(outcome.flow, folder / "grid.geojson")
    except InputError as error:
        logger.warning("The workbook or the map is left out: %s", error)


def _has_room(folder: Path) -> bool:
    """Whether a megabyte more can be written there. netCDF's errors do not tell a full disk from a bad name."""
    try:
        (folder / "room").write_bytes(bytes(2**20))
    except OSError:
        return False
    return True


def _holds_results(folder: Path) -> bool:
    """Whether `folder` has the output of a run that succeeded."""
    if summary := read_summary(folder):
        return summary.get("status") not in ("infeasible", "no_solution")
    return (folder / "network.nc").exists()


def _spare_name(folder: Path) -> str:
    """A name under which the network that a run read can stay beside the one that it writes."""
    names = (f"network-before{f'-{number}' if number > 1 else ''}.nc" for number in count(1))
    return next(name for name in names if not (folder / name).exists())


def _page(outcome: Outcome, arguments: Namespace) -> str:
    title = f"carbonplan {arguments.command}: {Path(arguments.case).name}"
    answer = title, outcome.story, outcome.summary, outcome.succeeded
    try:
        return page.render(*answer, outcome.flow, outcome.marginal)
    except Exception as error:  # no picture is worth a plan
        logger.warning("The page has no pictures, as drawing them failed: %s", cause_of(error))
        return page.render(*answer, draws=False)
