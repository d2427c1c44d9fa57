"""The two-point function at one end of a three-point function."""

from collections.abc import Hashable
from dataclasses import replace

from ..average.tower_prior import GapPriors
from ..data.measurements import Channel
from ..data.source import Source
from ..exceptions import ODEError, WarningText, code_of, to_report
from ..fit.candidates import POOR_FIT, best_of, choose
from ..fit.diagnostics import FEW_SLICES
from ..fit.fitter import Fitter
from ..fit.solution import Solution
from ..fit.tying import spectrum_from
from ..ode.axis import NORMAL
from ..options import Options
from .arguments import for_keys
from .cross_checks import forward_signal
from .legs import Leg, resolved_leg, tower_leg


def channel_of(whole: Source, key: Hashable) -> Channel:
    return next(channel for channel in whole.measurements.channels if channel.path == (key,))


class End:
    """Solved by the ODE, and then averaged over towers. `longest` is the longest separation."""

    def __init__(
        self, whole: Source, key: Hashable, longest: float, known: GapPriors, options: Options
    ) -> None:
        channel, options = channel_of(whole, key), for_keys(options, [key])
        by_key = {name: options.for_member(name, (key,)) for name in ("tp", "tmin", "tmax")}
        options = replace(options, **by_key, tdata=None, tsrc=None, axes=None, errors="linear")
        source = whole.subset([replace(channel, path=())])
        try:
            fitter, fit = _solved(Fitter(source.measurements, None, options), longest / 2)
        except ODEError as error:
            raise ODEError(f"two-point function {key!r}: {error}") from None
        setup = fitter.prepared.setup
        towers = tower_leg(setup, fit, known) if setup is not None and _is_plain(fit) else None
        if setup is None or towers is None:
            raise ODEError(
                f"two-point function {key!r} is no noisy sum of plain exponentials with a normal "
                "ground state: look at initial_fit of it, and set tmin, tp or order"
            )

        def placed(leg: Leg) -> Leg:
            index = leg.points.index + channel.start
            return replace(leg, points=replace(leg.points, index=index))

        self.fit = fit
        self.towers, self.resolved = placed(towers), placed(resolved_leg(setup, fit))
        self.spectrum = spectrum_from(fit, source, fitter.options)
        self.signal = forward_signal(source, fit, self.spectrum.levels[0])
        shared = whole.measurements.warnings
        self.warnings = [
            text if text in shared else WarningText(f"{key!r}: {text}", code_of(text))
            for text in to_report(fit.warnings)
            # The towers make up for a window of few slices.
            if code_of(text) != FEW_SLICES
        ]


def _is_plain(fit: Solution) -> bool:
    ground = fit.terms[fit.ground]
    return ground.simple and ground.family == NORMAL and all(t.width == 1 for t in fit.terms)


def _solved(fitter: Fitter, middle: float) -> tuple[Fitter, Solution]:
    """A fit that starts beyond the `middle` of source and sink knows nothing of the states that
    reach the current. The best one that starts before it is taken then, if it is good."""
    fit, setup = fitter.solution(), fitter.prepared.setup
    if setup is None or fitter.options.tmin is not None:
        return fitter, fit
    if _is_plain(fit) and fit.points.axis.time.min() <= middle:
        return fitter, fit
    starts = {c: setup.points.axis.time[: c.size].min() for c in fitter.searched.candidates}
    early = [c for c, start in starts.items() if c.ordinary and start <= middle]
    if best_of(early) is not None:
        tmin = float(starts[choose(early, fitter.options.order)])
        second = Fitter(fitter.data, None, replace(fitter.options, tmin=tmin))
        other = second.solution()
        if _is_plain(other) and (other.Q >= POOR_FIT or not _is_plain(fit)):
            return second, other
    return fitter, fit
