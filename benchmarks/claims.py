"""Look for false bounds and false proofs on random networks that have a known plan.

    python benchmarks/claims.py [COUNT] [--first SEED] [--workers N]

Of every ten networks one each takes the routes `windows`, `rounds` and `master`, that of a large grid, the methods
`binary`, `exact` and `global`, and tightening by interior point.
The networks are those of tests/random_networks.py.
"""

import argparse
import gc
import logging
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice
from multiprocessing import get_context
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from measuring import header, row
from random_networks import PATHS, false_claims, known_plans, options_for

from carbonplan.errors import InputError

# Building PyPSA's model takes longer than all the rest, so each network serves for several plans and their limits.
PLANS = 5
COLUMNS = {
    "networks": "Networks",
    "cases": "Cases",
    **{status: f"`{status}`" for status in ("optimal", "feasible", "no_solution")},
    "refused": "Refused for want of a big-M",
    "false": "False claims or errors",
}


def examine(seed: int) -> list[tuple[str, str, list[str]]]:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    path, found = [*PATHS, "plain"][seed % 10], []
    try:
        for known in known_plans(seed, path, PLANS):
            wrong, result = false_claims(known, **options_for(path))
            found.append((path, result.status, wrong))
    except Exception as error:
        # The manual lets these two methods refuse a flow that nothing limits.
        is_refused = path in ("binary", "global") and isinstance(error, InputError) and "no finite big-M" in str(error)
        found.append((path, "refused", []) if is_refused else (path, "error", [f"{type(error).__name__}: {error}"]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", nargs="?", type=int, default=2000)
    parser.add_argument("--first", type=int, default=1000, help="the tests take the seeds below 1,000")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    tally: Counter[tuple[str, str]] = Counter()
    seeds, done = count(arguments.first), 0
    with ProcessPoolExecutor(arguments.workers, get_context("spawn"), gc.freeze) as pool:
        while done < arguments.count:
            batch = list(islice(seeds, min((arguments.count - done) // PLANS + 1, 16)))
            for seed, found in zip(batch, pool.map(examine, batch), strict=True):
                for number, (path, status, wrong) in enumerate(found):
                    tally.update([(path, "cases"), (path, status), *[(path, "false")] * bool(wrong)])
                    tally[path, "networks"] += not number
                    print(*(f"seed {seed}, {path}: {each}\n" for each in wrong), sep="", end="", file=sys.stderr)
                done += len(found)
            print(f"{done} cases", file=sys.stderr, flush=True)
    header(["Path"], list(COLUMNS.values()))
    for path in PATHS:
        row(path, *((tally[path, each], ",") for each in COLUMNS))


if __name__ == "__main__":
    main()
