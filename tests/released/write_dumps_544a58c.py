"""Writes `dumps-544a58c/`: each kind of result, dumped whole by that release.

The files are never rewritten. This script records how they were made; it needs that commit's
`lsqfit_ode` and `tests` on the path.
"""

import json
import sys
from pathlib import Path

import gvar as gv
import numpy as np
from synthetic import exponentials, noisy
from synthetic_matrices import exact_matrix, noisy_matrix

import lsqfit_ode as ode


def results():
    single = noisy(exponentials(range(16), [0.3, 0.9], [1.0, 2.0], 16), 0.003)
    overlaps = {"L": np.array([1.0, 0.9]), "S": np.array([1.2, -0.4])}
    matrix = noisy_matrix(exact_matrix(range(10), [0.3, 0.8], overlaps), 0.003)
    spectrum = ode.initial_fit(single, order=4, tmin=0)
    filtered = ode.filter_states(single, 0.3)
    scan, average = ode.scan(single, tmins=[1, 2], orders=[2]), ode.model_average(single)
    return {
        "spectrum": spectrum,
        "fit": spectrum.refine(),
        "matrix-fit": ode.initial_fit(matrix).refine(),
        "filtered-fit": ode.initial_fit(filtered).refine(),
        "average": average,
        "gevp": ode.gevp(matrix),
        "comparison": ode.compare(spectrum, average),
        "many": ode.fit_many({"good": single, "bad": np.zeros((10, 8))}),
        "parts": {
            "states": spectrum.states,
            "discarded": spectrum.discarded,
            "tower": spectrum.oscillating,
            "events": ode.initial_fit(single, errors="bootstrap", nboot=10).events,
            "errors": average.model_errors,
            "fits": scan.fits,
            "data": spectrum.data,
            "filtered": filtered,
        },
    }


if __name__ == "__main__":
    folder, printed = Path(sys.argv[1]), {}
    for name, result in results().items():
        gv.dump(result, str(folder / f"{name}.pkl"))
        printed[name] = str(getattr(result, "spectrum", result))
    (folder / "printed.json").write_text(json.dumps(printed, indent=1, ensure_ascii=False) + "\n")
