"""Samples that are stored in lattice time, each with its source somewhere else."""

import gvar as gv
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsqfit_ode as ode

T = 32
TIMES = np.arange(T)
NOISE = np.random.default_rng(4).normal(size=(60, T))
SIGNALS = {
    "pion": np.cosh(0.3 * (TIMES - T / 2)) * (1 + 0.02 * NOISE),
    "light pion": np.cosh(0.125 * (TIMES - T / 2)) * (1 + 0.05 * NOISE),
    "baryon": np.exp(-0.7 * TIMES) + 0.05 * NOISE * np.exp(-0.3 * np.minimum(TIMES, T - TIMES)),
    "imaginary": (1j * np.exp(-0.4 * TIMES) * (1 + 0.02 * NOISE)) + 1e-3 * NOISE[::-1],
}
SOURCES = {
    "anywhere": np.random.default_rng(5).integers(T, size=60),
    "two times": 16 * (np.arange(60) % 2),
    "second half of the chain": 8 * (np.arange(60) // 30),
}


def stored(samples, tsrc):
    return np.array([np.roll(row, time) for row, time in zip(samples, tsrc)])


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("sources", SOURCES)
def test_samples_whose_source_moves_are_refused(signal, sources):
    with pytest.raises(ode.ODEError, match=r"source .* moves.*tsrc.*Hadrons.*lattice time"):
        ode.model_average(stored(SIGNALS[signal], SOURCES[sources]))


def test_the_refusal_is_settled_by_tsrc():
    samples, tsrc = SIGNALS["pion"], SOURCES["anywhere"]
    shifted = ode.to_gvars(stored(samples, tsrc), tsrc=tsrc, tp=T)
    assert_allclose(gv.mean(shifted), samples.mean(axis=0))


def test_repeats_are_not_averaged_before_they_are_shifted():
    repeats = stored(SIGNALS["pion"], SOURCES["two times"]).reshape(30, 2, T)
    with pytest.raises(ode.ODEError, match=r"from repeat to repeat.*tsrc"):
        ode.to_gvars(repeats, axes="sample,repeat,time")


def test_pyerrors_observables_are_checked_too():
    pe = pytest.importorskip("pyerrors")
    columns = stored(SIGNALS["pion"], SOURCES["anywhere"]).T
    with pytest.raises(ode.ODEError, match="tsrc"):
        ode.to_gvars(pe.Corr([pe.Obs([column], ["chain"]) for column in columns]))


WANDERING_PEAKS = {
    "noise": NOISE,
    "plateau": 1 + 0.05 * np.cumsum(NOISE, axis=1),
    "sinh": np.sinh(0.3 * (T / 2 - TIMES)) * (1 + 0.1 * NOISE) * np.sign(TIMES),
    "two peaks": (np.exp(-0.5 * TIMES) + np.exp(-0.5 * abs(TIMES - 12))) * (1 + 0.2 * NOISE),
    "spikes": np.exp(-0.1 * TIMES + 2 * NOISE),
}


@pytest.mark.parametrize("kind", WANDERING_PEAKS)
def test_a_peak_that_noise_moves_is_no_moving_source(kind):
    samples = WANDERING_PEAKS[kind]
    assert len(set(abs(samples).argmax(axis=1))) > 1
    converted = ode.to_gvars(samples[:, 1:], binsize=1)
    assert_allclose(gv.mean(converted), samples[:, 1:].mean(axis=0))
