"""Plan cases with this checkout and with an earlier commit, in turn, and print a Markdown table.

python benchmarks/revisions.py COMMIT CASE [CASE ...] [--time-limit S]

The cases are named as for years.py.
"""

import argparse
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from measuring import alone, header, row
from years import planned

CHECKOUT = Path(__file__).parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--time-limit", type=float, help="by default each run goes to its end")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "earlier.zip")
        subprocess.run(["git", "archive", "-o", archive, arguments.commit], cwd=CHECKOUT, check=True)
        zipfile.ZipFile(archive).extractall(folder)
        header(["Case", "Code"], ["First plan, s", "Within 5 %, s", "Total, s", "Cost", "Gap", "Peak MB"])
        for case in arguments.cases:
            for name, source in ((arguments.commit, folder), ("this checkout", str(CHECKOUT))):
                sys.path.insert(0, source)  # a new process imports from where its parent would
                own = alone(planned, case, slice(None), {"time_limit": arguments.time_limit}, False)
                sys.path.pop(0)
                times = ((own[each], ".0f") for each in ("first", "near", "seconds"))
                row(f"`{case}`", name, *times, (own["cost"], ".5g"), (own["gap"], ".2%"), (own["megabytes"], ",.0f"))


if __name__ == "__main__":
    main()
