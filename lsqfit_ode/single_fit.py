"""One spectrum from one correlator, or from several that share their masses."""

from collections.abc import Sequence
from typing import Any

from .fit.spectrum import Spectrum, spectrum_from
from .matrix.problem import Problem
from .matrix.spectrum import MatrixSpectrum
from .options import Multiplicity, Options, Period, Time
from .results.final import analysis, finished


@analysis
def initial_fit(
    data: Any,
    *,
    tp: Period = "auto",
    symmetric: bool | None = None,
    tmin: Time = None,
    tmax: Time = None,
    order: int | None = None,
    oscillating: bool | None = None,
    thermal: bool | None = None,
    multiplicity: Multiplicity = None,
    tdata: Any = None,
    tsrc: Any = None,
    axes: str | None = None,
    srcs: Sequence[Any] | None = None,
    snks: Sequence[Any] | None = None,
    keyfmt: str = "{s1}{s2}",
    binsize: int | None = None,
    nconf: int | None = None,
    svdcut: float | str | None = "auto",
    resampled: str | None = None,
    errors: str | None = None,
    seed: int = 0,
    nboot: int = 1000,
    weights: str = "residual",
    amplitude_derivatives: bool = False,
    digits: int | None = None,
    delta_r: float | None = None,
    delta_i: float | None = None,
    condition: bool = False,
) -> Spectrum:
    """Masses and amplitudes by the ODE method, without priors or starting values.

    Whatever is not set is chosen from the data, and `print` of the result shows the choices.
    The options under Other Parameters reproduce the paper's algorithm, and are seldom needed.

    Parameters
    ----------
    data
        A correlator, or a mapping of correlators that share their masses. A correlator is a 1-d
        sequence of GVars or of exact numbers, an array of samples × time (floats, complex, mpmath
        numbers or decimal strings), a pyerrors `Corr` or list of `Obs`, or a tuple `(t, G)`.
    tp : number, None or "auto"
        T if periodic, -T if antiperiodic, None without a backward signal. The data may be whole
        or folded. `tp`, `tdata`, `tmin` and `tmax` may be mappings by key.
    symmetric : bool, optional
        False if the backward signals have masses of their own, as for baryons.
    tmin, tmax : number, optional
        The window, ends included. With a symmetric `tp` it mirrors to T - t.
    order : int, optional
        The number of roots. Each becomes a state or is discarded with a reason.
    oscillating : bool, optional
        False rules oscillating states out, True asks for them; by default the data decides.
    thermal : bool, optional
        Terms below the ground state that belong to no level, such as a constant: False rules them
        out, True asks for them; by default the data decides.
    multiplicity : int or mapping, optional
        2 if every state is a double pole, (A + B t) exp(-M t); by key if only some correlators
        have them. 1 for all rules multiple poles out.
    tdata : sequence, optional
        The time of each entry, evenly spaced; 0, 1, 2, … by default.
    tsrc : number or array, optional
        The time of the source, or one for each sample (and repeat). The data is shifted to it.
    axes : str, optional
        What each axis of an array is, as in "sample,time,repeat"; see `read`.
    srcs : sequence, optional
        The sources of a source × sink matrix. Keys LL, LS, SL and SS need none.
    snks : sequence, optional
        The sinks of a matrix, where they are not the sources.
    keyfmt : str
        How a key is made of the sources `s1` and `s2`.
    binsize : int, optional
        For configurations; 1 means none.
    nconf : int, optional
        The number of independent samples behind GVars or bootstrap events.
    svdcut : number, None or "auto"
        As in lsqfit. "auto" shrinks the covariance as far as the number of samples calls for.
    resampled : {"jackknife", "bootstrap"}, optional
        The rows are events already. Each is solved, and the central value is their mean.
    errors : {"linear", "jackknife", "bootstrap"}, optional
        By default `resampled`, or else linear propagation.
    seed, nboot : int
        For a bootstrap of configurations: its random seed and its number of events.

    Other Parameters
    ----------------
    weights : {"residual", "diagonal", "derivative", "covariance"}
        The ODE's residuals by their own covariance, or one of the paper's three weightings.
    amplitude_derivatives : bool
        Include the derivatives in the fit of the amplitudes, with the paper's weightings.
    digits : int, optional
        The working precision; doubles where they suffice.
    delta_r, delta_i : number, optional
        The paper's tolerances δ_R and δ_I, in units of 2/T, within which masses merge into a
        multiple pole and count as real.
    condition : bool
        Compute the `condition_numbers` of the mass and amplitude matrices.

    Returns
    -------
    Spectrum

    Raises
    ------
    ODEError
        For bad input, and where the data holds no state. The message names the fix.

    Warns
    -----
    ODEWarning
        Where the result needs a second look. `Spectrum.warnings` keeps the messages.
    """
    return fit_of(Problem(data, Options.among(locals())))


def fit_of(problem: Problem) -> Spectrum:
    if block := problem.block_for(average=False):
        return finished(MatrixSpectrum._of(block), problem.options)
    spectrum = spectrum_from(problem.solution, problem.source, problem.options)
    return finished(spectrum, problem.options)
