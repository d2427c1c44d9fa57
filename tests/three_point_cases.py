"""Two- and three-point samples whose expectation values are corrfitter's own model functions."""

import corrfitter
import numpy as np

PERIOD = 48
SEPARATIONS = {"T12": 12, "T15": 15, "T18": 18}
TRUTH = {
    "A:dE": [0.4, 0.55],
    "A:a": [0.5, 0.6],
    "A:dEo": [0.65],
    "A:ao": [0.3],
    "B:dE": [0.7, 0.6],
    "B:a": [0.3, 0.45],
    "B:dEo": [0.9],
    "B:ao": [0.2],
    "Vnn": [[0.8, -0.3], [0.25, 0.6]],
    "Vno": [[0.5], [0.1]],
    "Von": [[-0.4, 0.2]],
    "Voo": [[0.7]],
}
SYMMETRIC = {"Vnn": [[0.8, 0.25], [0.25, 0.6]], "Von": [[0.5, 0.1]]}


def exact(source="A", sink="B", separations=SEPARATIONS, period=PERIOD, **changes):
    p = {key: np.array(value) for key, value in (TRUTH | changes).items()}
    tags = {key: ((f"{key}:a", f"{key}:ao"), (f"{key}:dE", f"{key}:dEo")) for key in (source, sink)}
    means = {}
    for key, (a, dE) in tags.items():
        times = {"tp": period, "tdata": range(PERIOD), "tfit": range(PERIOD)}
        model = corrfitter.Corr2(key, a=a, b=a, dE=dE, s=(1, -1), **times)
        means[key] = model.fitfcn(p, t=np.arange(PERIOD))
    (a, dEa), (b, dEb) = tags[source], tags[sink]
    ends = {"a": a, "dEa": dEa, "sa": (1, -1), "b": b, "dEb": dEb, "sb": (1, -1)}
    vertices = {name: name for name in ("Vnn", "Vno", "Von", "Voo")}
    for key, length in separations.items():
        means[key] = corrfitter.Corr3(key, T=length, tmin=0, **ends, **vertices).fitfcn(p)
    return means


def samples(*, seed=1, count=300, noise=0.003, **settings):
    """Each configuration has a common factor, and every entry noise of its own."""
    rng = np.random.default_rng(seed)
    common = rng.normal(size=(count, 1))
    return {
        key: mean * (1 + noise * (common + rng.normal(size=(count, len(mean)))))
        for key, mean in exact(**settings).items()
    }


def pull(value, truth):
    return abs(value.mean - truth) / value.sdev
