"""How often the plateau masses of the GEVP cover the truth, on the closure benchmark's matrices.

python benchmarks/gevp_coverage.py [--trials 300] [--t0 2]
"""

import argparse
import warnings

import numpy as np
from closure_families import ensemble

import lsqfit_ode as ode


def main() -> None:
    parser = argparse.ArgumentParser(description="Coverage of the GEVP's plateau masses.")
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--t0", type=int, help="chosen from the data by default")
    arguments = parser.parse_args()
    outcomes: list[list[tuple[float, float]]] = [[], []]
    warned = 0
    for seed in range(arguments.trials):
        drawn = ensemble("matrix", seed)
        with warnings.catch_warnings(action="ignore", category=ode.ODEWarning):
            result = ode.gevp(drawn.samples, arguments.t0, tp=drawn.tp)
        warned += bool(result.warnings)
        for found, mass, truth in zip(outcomes, result.masses, drawn.masses):
            found.append(((mass.mean - truth) / mass.sdev, mass.sdev / truth))
    print(f"{arguments.trials} ensembles, {warned} with a warning")
    print("state  found  within 1σ  within 2σ  beyond 4σ  median pull  median error")
    for state, found in enumerate(outcomes):
        pulls, errors = np.transpose(found)
        size = np.abs(pulls)
        print(
            f"E{state}     {len(found):5}  {np.mean(size < 1):9.0%}  {np.mean(size < 2):9.0%}  "
            f"{np.mean(size > 4):9.1%}  {np.median(pulls):+11.2f}  {np.median(errors):12.2%}"
        )


if __name__ == "__main__":
    main()
