"""Published and reference values of real correlators, with no options."""

import warnings

import gvar as gv
import numpy as np
import pytest

import lsqfit_ode as ode

REFERENCES = {
    "etas": ("etas.data", "etas", "0.41620(12)"),
    "Ds": ("etas-Ds.h5", "Ds", "1.20165(16)"),
    "long pion": ("pion-128.dat", None, "0.06889(51)"),
    "folded pion": ("pion-folded.csv", None, "0.14434(41)"),
}


def samples_of(folder, name):
    file, key, _ = REFERENCES[name]
    found = ode.read(folder / file)
    return found[key] if key else next(iter(found.values()))


def quietly(analysis, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ode.ODEWarning)
        return analysis(data, **options)


def assert_agrees(found, reference, sigmas, widest):
    reference = gv.gvar(reference)
    assert abs(found.mean - reference.mean) < sigmas * reference.sdev
    assert 0.7 * reference.sdev < found.sdev <= widest * reference.sdev


@pytest.mark.parametrize("name", REFERENCES)
def test_the_ground_state_is_the_reference(real_data, name):
    data, reference = samples_of(real_data, name), REFERENCES[name][2]
    spectrum = quietly(ode.initial_fit, data)
    assert_agrees(spectrum.masses[0], reference, 3, 2.5)
    assert_agrees(spectrum.refine().spectrum.masses[0], reference, 2, 2)
    assert_agrees(quietly(ode.model_average, data).masses[0], reference, 2, 2)
    assert all(text.startswith("autocorrelation") for text in spectrum.warnings)
    assert not spectrum.warnings


@pytest.mark.parametrize("as_gvars", [False, True])
def test_the_amplitude_of_etas(real_data, as_gvars):
    data = samples_of(real_data, "etas")
    spectrum = ode.initial_fit(gv.dataset.avg_data(data) if as_gvars else data)
    assert spectrum.tp == 64
    for result in (spectrum, spectrum.refine().spectrum):
        assert_agrees(result.masses[0], "0.41620(12)", 2, 2)
        assert_agrees(result.amplitudes[0], "0.04768(8)", 2, 2)
        assert abs(result.masses[1].mean - 0.99) < 0.16
        assert all(mass > 1 for mass in result.oscillating.masses)


@pytest.mark.parametrize("as_gvars", [False, True])
def test_the_oscillating_partner_of_ds(real_data, as_gvars):
    data = samples_of(real_data, "Ds")
    spectrum = ode.initial_fit(gv.dataset.avg_data(data) if as_gvars else data)
    for result in (spectrum, spectrum.refine().spectrum):
        assert_agrees(result.masses[0], "1.20165(16)", 2, 2)
        assert_agrees(result.amplitudes[0], "0.04608(9)", 2, 2)
        assert_agrees(result.oscillating.masses[0], "1.445(13)", 2.5, 2)
        assert result.oscillating.amplitudes[0] < 0


def test_the_error_of_the_folded_pion_reflects_its_autocorrelation(real_data):
    data = samples_of(real_data, "folded pion")
    binned, unbinned = (quietly(ode.initial_fit, data, binsize=size) for size in (None, 1))
    assert binned.tp == 48
    assert_agrees(unbinned.masses[0], "0.14431(22)", 1, 1.2)
    assert binned.masses[0].sdev > 2 * unbinned.masses[0].sdev
    assert any("binsize=1" in text for text in unbinned.warnings)


@pytest.mark.parametrize("unit", [1e-30, -1e25])
@pytest.mark.parametrize("name", ["etas", "Ds"])
def test_unit_and_sign_change_nothing(real_data, name, unit):
    data = samples_of(real_data, name)
    plain, scaled = (ode.initial_fit(x).refine().spectrum for x in (data, data * unit))
    for part in (gv.mean, gv.sdev):
        np.testing.assert_allclose(part(scaled.masses), part(plain.masses), rtol=1e-4)
        np.testing.assert_allclose(
            part(scaled.amplitudes / unit), part(plain.amplitudes), rtol=1e-3
        )


def test_a_high_order_adds_no_false_light_state(real_data):
    data = samples_of(real_data, "Ds")
    for order in (6, 8):
        spectrum = ode.initial_fit(data, order=order, tmin=2)
        assert_agrees(spectrum.masses[0], "1.20165(16)", 3, 2.5)
        assert (
            sum(state.multiplicity for state in spectrum.states) + len(spectrum.discarded) == order
        )
