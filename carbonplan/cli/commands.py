"""Run a command: load the network, then show and save the outcome."""

from __future__ import annotations

import logging
import shutil
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from carbonplan.cli import single, studies
from carbonplan.cli.outcome import Outcome
from carbonplan.cli.terminal import Terminal
from carbonplan.errors import InputError, cause_of
from carbonplan.io import limits, output
from carbonplan.io.dates import snapshots_between
from carbonplan.io.hooks import FileHook
from carbonplan.io.networks import locate, open_network
from carbonplan.planning.recorded import solved_with
from carbonplan.report import page

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

NO_PLAN = 3

_COMMANDS = {"solve": single.solve, "trace": single.trace, "verify-ac": single.verify_ac}
_COMMANDS |= {"compare": studies.compare, "sweep": studies.sweep, "site": studies.site}


def run(arguments: Namespace) -> int:
    terminal, folder = Terminal(), arguments.output
    if folder is not None:
        output.check_folder(folder)
    with terminal.listening(arguments.verbose):
        arguments.source = locate(arguments.case, solved=arguments.command in ("trace", "verify-ac"))
        n = _load(arguments)
        with terminal.status() as show:
            outcome = _COMMANDS[arguments.command](n, arguments, show)
        last_words, failure = "", ""
        if folder is not None and not (outcome.succeeded or outcome.flow) and output.holds_results(folder):
            last_words = f"The earlier results in {folder} are left as they were."
        elif folder is not None:  # before anything is printed, which fails on a closed pipe
            last_words, failure = _save_somewhere(outcome, arguments)
        terminal.tell(outcome.story, outcome.succeeded)
        if last_words:
            terminal.say(f"\n{last_words}")
    if failure:
        raise InputError(failure)
    return 0 if outcome.succeeded else NO_PLAN


def _load(arguments: Namespace) -> Network:
    n = open_network(arguments.source)
    if arguments.output is not None:
        _protect_inputs(n, arguments)
    if getattr(arguments, "cap", None) is not None:
        limits.cap_load_buses(n, arguments.cap)
    if arguments.caps is not None:
        limits.apply_caps(n, arguments.caps)
    if arguments.factors is not None:
        limits.apply_factors(n, arguments.factors)
    if getattr(arguments, "snapshots", None) is not None:
        arguments.snapshots = snapshots_between(n.snapshots, *arguments.snapshots)
    if arguments.storage is None:
        earlier = output.storage_of(n) or solved_with(n).get("storage")
        arguments.storage = earlier if earlier and arguments.command in ("trace", "verify-ac") else "water_tank"
    if getattr(arguments, "extra_functionality", None) is not None:
        arguments.extra_functionality = FileHook.read(arguments.extra_functionality)
    return n


def _protect_inputs(n: Network, arguments: Namespace) -> None:
    """Refuse to write over a file of the user's. A network that an earlier run wrote may be replaced."""
    written = [name for name in output.OUTPUT_NAMES if name != "network.nc"]
    inputs = [(getattr(arguments, flag, None), written) for flag in ("caps", "factors", "profile")]
    if output.storage_of(n) is None and arguments.command in ("solve", "trace", "verify-ac"):
        inputs.append((arguments.source, ["network.nc"]))
    for path, names in inputs:
        if path is not None and output.is_output(path, arguments.output, names):
            raise InputError(f"the results would replace the input {path}; give -o another folder, or rename the file")


def _save_somewhere(outcome: Outcome, arguments: Namespace) -> tuple[str, str]:
    """Write the files into the output folder or, if that has become impossible, into a new one among the temporary.

    Gives what was written and what failed, in words. It raises nothing, so that the answer is told in any case.
    """
    html, folder, spare = _page(outcome, arguments), arguments.output, None
    try:
        return _save(outcome, html, arguments, folder), ""
    except Exception as error:  # netCDF raises a RuntimeError on a full disk
        failure = f"cannot write to {folder} ({cause_of(error)})"
    try:
        spare = Path(tempfile.mkdtemp(prefix="carbonplan-"))
        return _save(outcome, html, arguments, spare), f"{failure}, so the results are in {spare}"
    except Exception:
        if spare is not None:
            shutil.rmtree(spare, ignore_errors=True)
        return "", f"{failure}, nor to a temporary folder. The answer is printed, but no file is saved"


def _page(outcome: Outcome, arguments: Namespace) -> str:
    title = f"carbonplan {arguments.command}: {Path(arguments.case).name}"
    answer = title, outcome.story, outcome.summary, outcome.succeeded
    try:
        return page.render(*answer, outcome.flow, outcome.marginal)
    except Exception as error:  # no picture is worth a plan
        logger.warning("The page has no pictures, as drawing them failed: %s", cause_of(error))
        return page.render(*answer, draws=False)


def _save(outcome: Outcome, html: str, arguments: Namespace, target: Path) -> str:
    tables = outcome.saved | (
        {} if outcome.flow is None else {"ledger": outcome.flow.ledger(marginal=outcome.marginal)}
    )
    with output.staged(target, obsolete=("misses.csv", *["limits.csv"] * (arguments.command == "solve"))) as folder:
        output.write_json(outcome.summary, folder / "summary.json")
        (folder / "report.html").write_text(html, encoding="utf-8")
        for name, table in tables.items():
            output.write_csv(table, folder / f"{name}.csv")
        if outcome.network is not None:
            output.write_network(outcome.network, folder / "network.nc", arguments.storage)
            changes = [getattr(arguments, flag, None) for flag in ("cap", "caps", "factors")]
            loses = arguments.command == "verify-ac" or any(change is not None for change in changes)
            if loses and output.is_output(arguments.source, target, ["network.nc"]):
                shutil.copy2(arguments.source, folder / output.spare_name(target))
        return f"Wrote {', '.join(sorted(file.name for file in folder.iterdir()))} to {target}"
