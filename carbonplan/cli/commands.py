"""Run a command: load the network, then show and save the outcome."""

from __future__ import annotations

import shutil
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from carbonplan.cli import single, studies
from carbonplan.cli.outcome import Outcome
from carbonplan.cli.terminal import Terminal
from carbonplan.errors import InputError
from carbonplan.io import limits, output
from carbonplan.io.dates import snapshots_between
from carbonplan.io.networks import locate, open_network
from carbonplan.report import page

if TYPE_CHECKING:
    from pypsa import Network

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
        terminal.answer(outcome.summary, outcome.succeeded, outcome.shown)
        if folder is not None and not (outcome.succeeded or outcome.flow) and output.holds_results(folder):
            terminal.say(f"\nThe earlier results in {folder} are left as they were.")
        elif folder is not None:
            terminal.say(f"\nWrote {', '.join(_save(outcome, arguments))} to {folder}")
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
        solved_with = output.storage_of(n) if arguments.command in ("trace", "verify-ac") else None
        arguments.storage = solved_with or "water_tank"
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


def _save(outcome: Outcome, arguments: Namespace) -> list[str]:
    title = f"carbonplan {arguments.command}: {Path(arguments.case).name}"
    figures = [(description, draw()) for description, draw in outcome.figures.items()]
    html = page.render(
        title, outcome.summary, outcome.succeeded, outcome.shown, figures, outcome.flow, outcome.marginal
    )
    with output.staged(
        arguments.output, obsolete=("misses.csv", *["limits.csv"] * (arguments.command == "solve"))
    ) as folder:
        output.write_json(outcome.summary, folder / "summary.json")
        (folder / "report.html").write_text(html, encoding="utf-8")
        for name, table in (
            outcome.saved | ({} if outcome.flow is None else {"ledger": outcome.flow.ledger(marginal=outcome.marginal)})
        ).items():
            output.write_csv(table, folder / f"{name}.csv")
        if outcome.network is not None:
            output.write_network(outcome.network, folder / "network.nc", arguments.storage)
            changes = [getattr(arguments, flag, None) for flag in ("cap", "caps", "factors")]
            loses = arguments.command == "verify-ac" or any(change is not None for change in changes)
            if loses and output.is_output(arguments.source, arguments.output, ["network.nc"]):
                shutil.copy2(arguments.source, folder / output.spare_name(arguments.output))
        return sorted(file.name for file in folder.iterdir())
