"""Run a command: load the network, then show and save the outcome."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import carbonplan as cp
from carbonplan.cli import single, studies
from carbonplan.cli.outcome import Outcome
from carbonplan.cli.terminal import Terminal
from carbonplan.io import limits, output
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
    n = cp.read(arguments.case)
    if getattr(arguments, "cap", None) is not None:
        limits.cap_load_buses(n, arguments.cap)
    if arguments.caps is not None:
        limits.apply_caps(n, arguments.caps)
    if arguments.factors is not None:
        limits.apply_factors(n, arguments.factors)
    if arguments.storage is None:
        solved_with = output.storage_of(n) if arguments.command in ("trace", "verify-ac") else None
        arguments.storage = solved_with or "water_tank"
    return n


def _save(outcome: Outcome, arguments: Namespace) -> list[str]:
    title = f"carbonplan {arguments.command}: {Path(arguments.case).name}"
    figures = [(description, draw()) for description, draw in outcome.figures.items()]
    html = page.render(title, outcome.summary, outcome.succeeded, outcome.shown, figures, outcome.flow)
    with output.staged(arguments.output, obsolete=("misses.csv",)) as folder:
        output.write_json(outcome.summary, folder / "summary.json")
        (folder / "report.html").write_text(html, encoding="utf-8")
        for name, table in (
            outcome.saved | ({} if outcome.flow is None else {"ledger": outcome.flow.ledger()})
        ).items():
            output.write_csv(table, folder / f"{name}.csv")
        if outcome.network is not None:
            output.write_network(outcome.network, folder / "network.nc", arguments.storage)
        return sorted(file.name for file in folder.iterdir())
