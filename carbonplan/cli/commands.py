"""Run a command: load the network, then show and save the outcome."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING

from carbonplan.cli import single, studies
from carbonplan.cli.outcome import loaded
from carbonplan.cli.saving import OutputFolder
from carbonplan.cli.terminal import Terminal
from carbonplan.errors import InputError
from carbonplan.graph.record import storage_of
from carbonplan.graph.tables import Tables
from carbonplan.io import output
from carbonplan.io.dates import snapshots_between
from carbonplan.io.hooks import FileHook
from carbonplan.io.networks import locate

if TYPE_CHECKING:
    from pypsa import Network

NO_PLAN = 3

_COMMANDS = {"solve": single.solve, "trace": single.trace, "verify-ac": single.verify_ac}
_COMMANDS |= {"compare": studies.compare, "sweep": studies.sweep, "site": studies.site}
_COMMANDS |= {"evaluate": studies.evaluate, "alternatives": studies.alternatives}
_ON_A_PLAN = ("trace", "verify-ac", "evaluate")


def run(arguments: Namespace) -> int:
    terminal = Terminal()
    if arguments.output is not None:
        output.check_folder(arguments.output)
    with terminal.listening(arguments.verbose):
        arguments.source = locate(arguments.case, solved=arguments.command in _ON_A_PLAN)
        n = _load(arguments)
        folder = None if arguments.output is None else OutputFolder(n, arguments)
        with terminal.status() as show:
            outcome = _COMMANDS[arguments.command](n, arguments, show)
        # Saved before anything is printed, which fails on a closed pipe.
        last_words, failure = ("", "") if folder is None else folder.save(outcome)
        terminal.tell(outcome.story, outcome.succeeded)
        if last_words:
            terminal.say(f"\n{last_words}")
    if failure:
        raise InputError(failure)
    return 0 if outcome.succeeded else NO_PLAN


def _load(arguments: Namespace) -> Network:
    n = loaded(arguments.source, arguments)
    if getattr(arguments, "snapshots", None) is not None:
        arguments.snapshots = snapshots_between(Tables(n), *arguments.snapshots)
    if arguments.storage is None:
        arguments.storage = storage_of(n) if arguments.command in _ON_A_PLAN else "water_tank"
    if getattr(arguments, "extra_functionality", None) is not None:
        arguments.extra_functionality = FileHook.read(arguments.extra_functionality)
    return n
