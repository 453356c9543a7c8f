"""Look for false bounds and false proofs on random networks that have a known plan.

    python benchmarks/claims.py [COUNT] [--first SEED] [--workers N]

Of every eight networks one each goes through windows, the decomposition with one bound for the whole, the
decomposition with a bound from windows, and `binary`. The networks are those of tests/random_networks.py.
"""

import argparse
import logging
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from measuring import header, row
from random_networks import PATHS, false_claims, known_plan, taking


def examine(seed: int) -> tuple[str, str, list[str]] | None:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    path = [*PATHS, "plain", "plain", "plain"][seed % 8]
    try:
        if (known := known_plan(seed, path)) is None:
            return None
        with taking(path) as options:
            wrong, result = false_claims(known, **options)
    except Exception as error:
        return path, "error", [f"{type(error).__name__}: {error}"]
    return path, result.status, wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", nargs="?", type=int, default=2000)
    parser.add_argument("--first", type=int, default=1000, help="the tests take the seeds below 1,000")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    tally: Counter[tuple[str, str]] = Counter()
    seeds, done = count(arguments.first), 0
    with ProcessPoolExecutor(arguments.workers) as pool:
        while done < arguments.count:
            batch = list(islice(seeds, min(arguments.count - done, 50)))
            for seed, found in zip(batch, pool.map(examine, batch), strict=True):
                if found is not None:
                    (path, status, wrong), done = found, done + 1
                    tally.update([(path, "all"), (path, status), *[(path, "false")] * bool(wrong)])
                    print(*(f"seed {seed}, {path}: {each}\n" for each in wrong), sep="", end="", file=sys.stderr)
            print(f"{done} networks", file=sys.stderr, flush=True)
    header(["Path"], ["Networks", "`optimal`", "`feasible`", "`no_solution`", "False claims or errors"])
    for path in PATHS:
        row(path, *((tally[path, each], ",") for each in ("all", "optimal", "feasible", "no_solution", "false")))


if __name__ == "__main__":
    main()
