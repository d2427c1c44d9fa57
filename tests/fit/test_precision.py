"""Numbers of many digits come in and go out whole, and no precision setting is left changed."""

from decimal import Decimal
from fractions import Fraction

import flint
import gvar as gv
import mpmath
import numpy as np
import pytest
from synthetic import exponentials, noisy

import lsqfit_ode as ode
from lsqfit_ode.ode.multiprecision import Multiprecision

MASSES, AMPLITUDES = ["0.1", "0.35", "0.9"], ["0.7", "-0.2", "1.3"]


def precise_correlator(digits=50):
    with mpmath.workdps(digits):
        states = [(mpmath.mpf(m), mpmath.mpf(a)) for m, a in zip(MASSES, AMPLITUDES)]
        return [sum(a * mpmath.exp(-m * t) for m, a in states) for t in range(24)]


def largest_miss(values, truth):
    with mpmath.workdps(120):
        return max(abs(value - mpmath.mpf(true)) for value, true in zip(values, truth, strict=True))


@pytest.mark.parametrize("kind", [None, str, Decimal, Fraction])
def test_no_digit_passes_through_a_double(kind):
    data = precise_correlator()
    if kind:
        data = [kind(mpmath.nstr(value, 50)) for value in data]
    precise = ode.initial_fit(data).precise
    assert isinstance(precise.masses[0], mpmath.mpf)
    assert largest_miss(precise.masses, MASSES) < 1e-44
    assert largest_miss(precise.amplitudes, AMPLITUDES) < 1e-44


def test_complex_mpmath_numbers_keep_their_digits():
    with mpmath.workdps(50):
        data = [value * mpmath.mpc(1, -2) for value in precise_correlator()]
    assert largest_miss(ode.initial_fit(data).precise.masses, MASSES) < 1e-44


def test_a_hundred_digits():
    precise = ode.initial_fit(precise_correlator(100)).precise
    assert largest_miss(precise.masses, MASSES) < 1e-94


def test_digits_is_the_working_precision():
    spectrum = ode.initial_fit(precise_correlator(), digits=30)
    assert spectrum.digits == 30
    assert 1e-40 < largest_miss(spectrum.precise.masses, MASSES) < 1e-20


def test_too_few_digits_are_refused():
    with mpmath.workdps(40):
        data = [sum(mpmath.exp(-mpmath.mpf(m) * t / 10) for m in range(1, 9)) for t in range(30)]
    with pytest.raises(ode.ODEError, match="digits=15 is too few"):
        ode.initial_fit(data, digits=15)


@pytest.mark.parametrize("weights", ["residual", "diagonal"])
def test_more_digits_do_not_change_noisy_results(weights):
    data = noisy(exponentials(range(24), [0.3, 0.9], [1, 1]), noise=0.002)
    options = {"tp": None, "tmin": 0, "order": 2, "weights": weights}
    doubles, precise = (ode.initial_fit(data, digits=d, **options) for d in (None, 40))
    assert doubles.digits is None
    assert doubles.precise is None
    assert np.allclose(precise.precise.masses.astype(float), gv.mean(doubles.masses), rtol=1e-8)
    assert np.allclose(gv.sdev(precise.masses), gv.sdev(doubles.masses), rtol=1e-5)


@pytest.fixture
def unusual_precisions():
    before = mpmath.mp.prec, flint.ctx.prec
    mpmath.mp.prec, flint.ctx.prec = 71, 37
    yield 71, 37
    mpmath.mp.prec, flint.ctx.prec = before


def test_precision_settings_are_left_alone(unusual_precisions):
    spectrum = ode.initial_fit(precise_correlator(), condition=True)
    assert (mpmath.mp.prec, flint.ctx.prec) == unusual_precisions
    assert largest_miss(spectrum.precise.masses, MASSES) < 1e-44


def test_precision_settings_are_restored_after_an_error(unusual_precisions, monkeypatch):
    def interrupted(*_):
        assert flint.ctx.prec > 100
        raise KeyboardInterrupt

    monkeypatch.setattr(Multiprecision, "roots", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ode.initial_fit(precise_correlator())
    assert (mpmath.mp.prec, flint.ctx.prec) == unusual_precisions
