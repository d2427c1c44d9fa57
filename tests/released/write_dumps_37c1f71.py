"""Writes `dumps-37c1f71/`: each kind of result, dumped whole by that release.

The files are never rewritten. This script records how they were made; it needs that commit's
`lsqfit_ode` and `tests` on the path.
"""

import gzip
import json
import sys
import warnings
from pathlib import Path

import gvar as gv
import numpy as np
from synthetic import exponentials, noisy
from synthetic_matrices import exact_matrix, noisy_matrix

import lsqfit_ode as ode

MASSES = [0.3, 0.8]


def three_point_samples():
    two = noisy(exponentials(range(12), MASSES, [1.0, 0.64]), 0.003, count=200)
    data = {"two": two}
    for separation in (7, 9):
        t = np.arange(separation + 1)
        left, right = (np.exp(-np.outer(x, MASSES)) * [1.0, 0.8] for x in (t, separation - t))
        mean = ((left @ [[1.25, 0.2], [0.2, 1.0]]) * right).sum(axis=1)
        data[f"T{separation}"] = noisy(mean, 0.003, count=200, seed=separation)
    return data


def results():
    single = noisy(exponentials(range(16), [0.3, 0.9], [1.0, 2.0], 16), 0.003)
    overlaps = {"L": np.array([1.0, 0.9]), "S": np.array([1.2, -0.4])}
    matrix = noisy_matrix(exact_matrix(range(10), MASSES, overlaps), 0.003)
    three = dict(zip("abc", np.eye(3) + 0.3))
    close = noisy_matrix(exact_matrix(range(10), [0.5, 0.53, 0.9], three), 0.003, count=100)
    spectrum = ode.initial_fit(single, order=4, tmin=0)
    block = ode.initial_fit(close, srcs=list("abc"))
    filtered = ode.filter_states(single, 0.3)
    scan, average = ode.scan(single, tmins=[1, 2], orders=[2]), ode.model_average(single)
    element = ode.three_point(three_point_samples(), "two", separations={"T7": 7, "T9": 9})
    return {
        "spectrum": spectrum,
        "fit": spectrum.refine(),
        "prior-fit": ode.initial_fit(single).refine(prior={"masses": [None, "0.90(1)"]}),
        "matrix-fit": ode.initial_fit(matrix).refine(),
        "filtered-fit": ode.initial_fit(filtered).refine(),
        "block": block,
        "block-fit": block.refine(),
        "block-average": ode.model_average(close, srcs=list("abc")),
        "average": average,
        "window-average": ode.model_average(single, method="windows"),
        "gevp": ode.gevp(matrix),
        "comparison": ode.compare(spectrum, average),
        "many": ode.fit_many({"good": single, "bad": np.zeros((10, 8))}),
        "three-point": element,
        "three-point-fit": element.refine(),
        "dicts": {
            "spectrum": spectrum.to_dict(),
            "block": block.to_dict(),
            "average": average.to_dict(),
            "three-point": element.to_dict(),
        },
        "parts": {
            "states": spectrum.states,
            "discarded": spectrum.discarded,
            "tower": spectrum.oscillating,
            "block-tower": block.oscillating,
            "events": ode.initial_fit(single, errors="bootstrap", nboot=10).events,
            "errors": average.model_errors,
            "tower-errors": average.model_errors.oscillating,
            "fits": scan.fits,
            "models": ode.ModelAverage.from_dict(average.to_dict()).models,
            "data": spectrum.data,
            "filtered": filtered,
        },
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ode.ODEWarning)
    folder, printed = Path(sys.argv[1]), {}
    for name, result in results().items():
        (folder / f"{name}.pkl.gz").write_bytes(gzip.compress(gv.dumps(result), mtime=0))
        if name != "dicts":
            printed[name] = str(getattr(result, "spectrum", result))
    (folder / "printed.json").write_text(json.dumps(printed, indent=1, ensure_ascii=False) + "\n")
