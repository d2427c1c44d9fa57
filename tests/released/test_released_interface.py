"""What release 544a58c promised: its names, options, flags and JSON entries."""

import inspect
import json

import pytest
from simulate_oscillator import DATA_FILE

import lsqfit_ode as ode
from lsqfit_ode.cli import main

OPTIONS = {
    **dict.fromkeys(["symmetric", "tdata", "tmin", "tmax", "order", "resampled", "errors"]),
    **dict.fromkeys(["binsize", "nconf", "digits", "delta_r", "delta_i", "srcs"]),
    **{"tp": "auto", "weights": "residual", "seed": 0, "nboot": 1000, "svdcut": "auto"},
    **{"amplitude_derivatives": False, "condition": False, "keyfmt": "{s1}{s2}"},
}
# Those that may be given by position, in their order, and then the keywords.
PARAMETERS = {
    "initial_fit": ("data", " ".join(OPTIONS)),
    "model_average": ("data", ""),
    "scan": ("data", "tmins orders"),
    "gevp": ("data t0", "ts tp tdata tmin tmax resampled binsize nconf srcs keyfmt"),
    "compare": ("a b", "names"),
    "filter_states": ("data masses", "tp tdata resampled binsize nconf"),
    "effective_mass": ("data kind", "dt tdata resampled binsize nconf"),
    "to_gvars": ("data", "tdata resampled binsize nconf"),
    "corrfitter_p0": ("models data prior", ""),
    "fit_many": ("datasets executor", "progress"),
    "read": ("path", "layout fields"),
}
TOWERS = "masses amplitudes overlaps oscillating backward"
SETTINGS = "tp symmetric tmin tmax order weights errors svdcut binsize nconf digits"
FLAGS = (
    "--version --key --list --layout --fields --joint --matrix --t0 --ts --average --no-average "
    "--jobs --json -o --output --plot --no-symmetric --delta-r --delta-i --amplitude-derivatives"
)


@pytest.fixture(scope="module")
def matrix():
    return ode.read(DATA_FILE)


def missing(names, result):
    return [name for name in names.split() if not hasattr(result, name)]


@pytest.mark.parametrize("name", PARAMETERS)
def test_parameters(name):
    positional, keywords = (names.split() for names in PARAMETERS[name])
    parameters = inspect.signature(getattr(ode, name)).parameters
    leading = list(parameters.values())[: len(positional)]
    assert [(p.name, p.kind) for p in leading] == [
        (name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in positional
    ]
    assert set(keywords) <= set(parameters)


def test_defaults():
    parameters = inspect.signature(ode.initial_fit).parameters
    assert {name: parameters[name].default for name in OPTIONS} == OPTIONS


def test_members_of_the_results(matrix):
    spectrum = ode.initial_fit(matrix["SS"], order=4, tmin=8)
    assert not missing(
        f"{TOWERS} {SETTINGS} states discarded data chi2 dof Q warnings events precise "
        "precise_events condition_numbers __call__ p0 fcn fit_data refine to_dict from_dict",
        spectrum,
    )
    state = "mass coefficients multiplicity oscillating backward frequency"
    assert not missing(state, spectrum.states[0]) + missing(
        "root mass reason", spectrum.discarded[0]
    )
    average = ode.model_average(matrix["SS"], **OPTIONS)
    own = "states data tp warnings statistical_errors model_errors models weights to_dict from_dict"
    assert not missing(f"{TOWERS} {own}", average)
    scan = ode.scan(matrix["SS"], **OPTIONS)
    assert not missing("spectra fits weights masses unmatched rejected data warnings plot", scan)
    assert not missing("order tmin chi2 dof Q", scan.fits[0])
    gevp = ode.gevp(matrix)
    own = "masses windows times principal effective_masses vectors srcs t0 ts tp data warnings"
    assert not missing(own, gevp)
    own = "a b differences pulls correlated names warnings"
    assert not missing(own, ode.compare(spectrum, spectrum))
    assert ode.fit_many({"SS": matrix["SS"]}, **OPTIONS).failures == {}


def test_other_names():
    assert issubclass(ode.ODEError, ValueError) and issubclass(ode.ODEWarning, UserWarning)
    assert not missing("ModelAverage Spectrum __version__", ode)
    assert not missing("comparison effective_mass residuals roots stability", ode.plots)


def test_flags(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    offered = set(capsys.readouterr().out.replace(",", " ").split())
    assert {*FLAGS.split(), *(f"--{name}" for name in OPTIONS)} <= offered


def test_json_entries(capsys):
    assert main([str(DATA_FILE), "--matrix", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    (record,) = document["results"].values()
    fit = f"{TOWERS} states chi2 dof Q"
    own = "condition_numbers discarded ode model_average gevp warnings"
    assert document["format"] == 1
    for entries, names in [
        (document, "version errors warnings"),
        (record, f"{fit} {SETTINGS} {own}"),
        (record["ode"], fit),
        (record["masses"][0], "mean sdev"),
        (record["oscillating"], "masses amplitudes overlaps"),
        (record["states"][0], "name mass coefficients multiplicity oscillating backward frequency"),
        (record["model_average"], f"{TOWERS} states statistical_errors model_errors models"),
        (record["model_average"]["models"][0], "weight order tmin chi2 dof Q"),
        (record["gevp"], "masses windows t0 ts differences"),
    ]:
        assert set(names.split()) <= set(entries)
