"""Time the paper's sweep on one worker and on two, and its AC model with and without caps.

python benchmarks/studies.py
"""

import logging
import time

import numpy as np

import carbonplan as cp


def main() -> None:
    logging.disable(logging.WARNING)
    caps, seconds, sweep = [f"{cap} lb/kWh" for cap in np.linspace(1.0, 2.3, 14)], {}, cp.sweep
    for workers in (1, 2):
        began = time.time()
        table = sweep(cp.read("ieee39"), caps, workers=workers, bound_time=0)
        seconds[workers] = time.time() - began
    print(table[["cap", "status", "objective", "uncapped_objective", "emissions"]].to_string())
    print(f"Sweep: {seconds[1]:.1f} s on one worker, {seconds[2]:.1f} s on two ({seconds[2] / seconds[1]:.2f})")

    plain = cp.read("ieee39")
    del plain.buses["co2_intensity_max"]
    for name, n in (("without caps", plain), ("with caps", cp.read("ieee39"))):
        result = cp.optimize(n, power_flow="ac")
        times = f"{result.seconds['total']:.1f} s, of which {result.seconds['ac']:.1f} s for the AC model"
        print(f"AC {name}: cost {result.objective:,.0f}, {result.emissions['losses']:,.0f} t in losses, {times}")


if __name__ == "__main__":
    main()
