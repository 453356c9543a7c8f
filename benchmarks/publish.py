"""Run the commands that docs/benchmarks.md names, and put their output into it. All of them take two to three hours.

    python benchmarks/publish.py [SECTION ...]

A command stands in a comment, and its output replaces what follows up to the comment ``end``.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
RESULT = re.compile(r"(?<=<!-- run: )(?P<command>[^\n]+) -->\n.*?(?=<!-- end -->)", re.DOTALL)


def publish(wanted: list[str]) -> None:
    for section in re.split(r"^## ", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]:
        if not wanted or section.partition("\n")[0] in wanted:
            for result in RESULT.finditer(section):
                _refresh(result["command"])


def _refresh(command: str) -> None:
    print(command, flush=True)
    run = subprocess.run(
        [sys.executable, *shlex.split(command)], cwd=HERE, stdout=subprocess.PIPE, text=True, check=True
    )

    def refreshed(result: re.Match[str]) -> str:
        return f"{command} -->\n\n{run.stdout.strip()}\n\n" if result["command"] == command else result[0]

    PAGE.write_text(RESULT.sub(refreshed, PAGE.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help="the headings to refresh (default: all)")
    publish(parser.parse_args().sections)
