"""The command line: the only layer that prints. Nothing heavy is imported until the arguments are known good."""

from __future__ import annotations

import gc
import io
import sys
import time
from collections.abc import Sequence

from carbonplan.cli.arguments import parser
from carbonplan.errors import CarbonplanError

BAD_INPUT, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    arguments.started = time.time()
    try:
        if "carbonplan.cli.commands" not in sys.modules:
            gc.disable()  # PyPSA's imports make millions of objects that live to the end; collecting them is wasted
        from carbonplan.cli.commands import run

        if not gc.isenabled():
            gc.freeze()
            gc.enable()
        return run(arguments)
    except (CarbonplanError, OSError) as error:
        print(f"carbonplan: error: {error}", file=sys.stderr)  # noqa: T201
        return BAD_INPUT
    except KeyboardInterrupt:
        print("carbonplan: interrupted", file=sys.stderr)  # noqa: T201
        return INTERRUPTED
