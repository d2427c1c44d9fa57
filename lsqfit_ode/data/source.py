"""The data as GVars beside its plain form: what results are correlated with."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import is_
from typing import Any

import gvar as gv
import numpy as np

from ..options import Options
from ..undocumented import OperandOfGVar, primaries_of
from .chain import jackknife_events
from .events import bootstrap_of, no_samples
from .inputs import (
    Inputs,
    Origin,
    current_cov,
    dependence_of,
    digest,
    from_slopes,
    inputs_for,
    slopes_by,
)
from .measurements import Channel, Measurements, nest


class Source:
    """The numerical work takes the `measurements`, and an `Estimate` is tied to the GVars."""

    def __init__(
        self,
        measurements: Measurements,
        inputs: Inputs | None = None,
        gvars: np.ndarray | None = None,
    ) -> None:
        """Samples come with the `inputs` of their chain, and need no `gvars`."""
        self.measurements, self.inputs = measurements, inputs
        self.srcs: tuple[Any, ...] | None = None
        """A matrix that came without keys has these sources, and its members are keyed (i, j)."""
        self.implied: dict[str, Any] = {}
        """The making of the data has settled these options, such as a filter's period."""
        self.restore: Any = None
        """For filtered data, this gives the fitted terms their original amplitudes back."""
        if gvars is not None:
            self.gvars, self.cov = gvars, gvars[0].cov
        else:
            self.cov = current_cov() if inputs is None else inputs.cov
        # The name is the same in every process to which the data is sent.
        if inputs is not None:
            self._name = inputs.origin.name
        else:
            self._name = digest(primaries_of(() if gvars is None else gvars))

    def __getstate__(self) -> dict[str, Any]:
        """The GVars that a worker can make again are not sent to it."""
        again = ("data", "gvars") if self._only_samples else ("data",)
        return {name: value for name, value in vars(self).items() if name not in again}

    @property
    def _only_samples(self) -> bool:
        return self.inputs is not None and not self.measurements.partial_cov

    @cached_property
    def gvars(self) -> np.ndarray:
        """They are one flat array, with the mean of the measurements."""
        measured = self.measurements
        if self.inputs is None:
            return gv.gvar_factory(self.cov)(measured.mean, np.zeros_like(measured.mean))
        return self.inputs.combined(measured.mean, measured.fluctuations)

    def model_inputs(self, role: str, masses: np.ndarray, count: int) -> Inputs:
        """Return unit normals for an error that does not come from the data.

        They are the same for the same `role` in the same analysis of the same data. That is known
        by its `masses`, or other numbers that do not depend on the data's units.
        """
        rounded = np.asarray(masses, np.float32) + np.float32(0)
        return inputs_for(Origin(digest(self._name, role, rounded, count), count), self.cov)

    def model_inputs_of(self, results: np.ndarray) -> list[Inputs]:
        """Return the inputs that an analysis has added to its results, beyond the data's."""
        brought = [] if self._only_samples else dependence_of(self.gvars)[0]
        names = {inputs.origin.name for inputs in brought}
        ours = dependence_of(results)[0]
        return [one for one in ours if one.origin.chain is None and one.origin.name not in names]

    def model_part(self, results: np.ndarray) -> np.ndarray:
        """Return the results with their model errors alone."""
        blocks = [inputs.indices for inputs in self.model_inputs_of(results)]
        primaries = np.concatenate([np.zeros(0, np.intp), *blocks])
        return from_slopes(gv.mean(results), slopes_by(results, primaries), primaries, self.cov)

    def events(self, gvars: np.ndarray, options: Options) -> np.ndarray | None:
        """Return event × GVar as `errors` or `resampled` asks for, or None for linear errors."""
        if options.error_method == "linear":
            return None
        if self.inputs is None:
            raise no_samples(options)
        if options.error_method == "jackknife":
            return jackknife_events(gv.mean(gvars), self.inputs.slopes(gvars))
        chain = self.inputs.chain
        count = chain.count if chain.resampled == "bootstrap" else options.nboot
        return bootstrap_of(gvars, self.inputs, count, options.seed)

    def subset(self, channels: list[Channel]) -> "Source":
        gvars = None
        if "gvars" in vars(self):
            gvars = self.gvars[self.measurements.entries(channels)]
        source = self._like(self.measurements.subset(channels), gvars)
        if len(channels) == len(self.measurements.channels):
            source.srcs = self.srcs
        source.implied, source.restore = self.implied, self.restore
        return source

    def _like(self, measurements: Measurements, gvars: np.ndarray | None) -> "Source":
        source = Source(measurements, self.inputs, gvars)
        source.cov, source._name = self.cov, self._name
        return source

    @cached_property
    def data(self) -> Any:
        """The GVars are arranged like the input. A missing slice is NaN, so that indices hold."""
        measured, missing = self.measurements, gv.gvar_factory(self.cov)(np.nan, 0.0)
        # GVars show their samples, but no filter, implied option, nconf or further digits.
        told_by_gvars = measured.precise is None and self.restore is None and not self.implied
        told_by_gvars &= self.inputs is not None or measured.count is None
        members = []
        for channel in measured.channels:
            before, after = channel.padding
            gvars = np.array([*[missing] * before, *self.gvars[channel.span], *[missing] * after])
            usual_times = np.array_equal(channel.padded_times, np.arange(len(gvars)))
            if not (told_by_gvars and usual_times) or channel.ends_in_zero or channel.warnings:
                gvars = TimedCorrelator.of(gvars, channel, None if told_by_gvars else self)
            members.append(gvars)
        return nest([channel.path for channel in measured.channels], members)

    def completed(self, options: Options) -> Options:
        """Fill in the implied options, where the user has left them open."""
        implied: dict[str, Any] = self.implied | {"resampled": self.measurements.resampled}
        unset = implied.keys() - options.given_among(implied)
        return replace(options, **{name: implied[name] for name in unset})


class TimedCorrelator(np.ndarray, metaclass=OperandOfGVar):
    """An array of GVars whose times are not 0, 1, 2, …, or that was filtered.

    Arithmetic and copies keep the times. A slice is a plain array, which starts at t = 0.
    """

    channel: Channel | None = None
    _source: Any = None
    _entries: Sequence[Any] = ()

    @classmethod
    def of(cls, gvars: np.ndarray, channel: Channel | None, source: Any = None) -> Any:
        """The `Source` comes along if it holds more than GVars can: a filter, or further digits."""
        timed = gvars.view(cls)
        timed.channel, timed._source, timed._entries = channel, source, list(gvars)
        return timed

    @property
    def source(self) -> Any:
        """It is None once an entry has been replaced."""
        return self._source if all(map(is_, self, self._entries)) else None

    def copy(self, order: Any = "C") -> Any:
        return self.of(np.array(self), self.channel)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        result = np.asarray(array)
        if result.ndim == 0:
            return result[()]
        if context is None or result.shape != self.shape or result.dtype != object:
            return result
        channels = [x.channel for x in context[1] if isinstance(x, TimedCorrelator) and x.channel]
        if channels and all(np.array_equal(c.times, channels[0].times) for c in channels):
            return self.of(result, channels[0])
        return result

    def _remove_gvars(self, gvlist: list[Any]) -> Any:
        """`gvar.dump` calls this, since it knows plain arrays only."""
        return gv.remove_gvars(np.asarray(self), gvlist)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def storable(source: Source | None, data: Any) -> Any:
    """Return a result's data. A large matrix gives its means, as its GVars would fill a file."""
    if source is None:
        return data
    measured = source.measurements
    if measured.factor is None:
        return source.data
    means = [
        np.pad(measured.mean[c.span], c.padding, constant_values=np.nan) for c in measured.channels
    ]
    return nest([channel.path for channel in measured.channels], means)
