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
    as_gvars,
    current_cov,
    dependence_of,
    digest,
    inputs_for,
)
from .measurements import Channel, Measurements


class Source:
    """The numerical work takes the `measurements`, and an `Estimate` is tied to the GVars."""

    def __init__(
        self,
        measurements: Measurements,
        inputs: Inputs | None = None,
        gvars: np.ndarray | None = None,
    ) -> None:
        """Samples come with the `inputs` of their chain, and need no `gvars`."""
        self.measurements = measurements
        self.inputs = inputs
        self.by_index = False
        """It is a matrix that came without keys, whose members are keyed (i, j)."""
        self.implied: dict[str, Any] = {}
        """The making of the data has settled these options, such as a filter's period."""
        self.restore: Any = None
        """For filtered data, this gives the fitted terms their original amplitudes back."""
        self.cov = inputs.cov if inputs else current_cov()
        if gvars is not None:
            self.gvars = gvars
            self.cov = gvars[0].cov
        # The name is the same in every process to which the data is sent.
        self._name = (
            inputs.origin.name if inputs else digest(primaries_of(() if gvars is None else gvars))
        )

    def __getstate__(self) -> dict[str, Any]:
        """The GVars that a worker can make again are not sent to it."""
        again = ("data", "gvars") if self._only_samples else ("data",)
        return {name: value for name, value in vars(self).items() if name not in again}

    @property
    def _only_samples(self) -> bool:
        return self.inputs is not None and not self.measurements.partial_cov

    @cached_property
    def gvars(self) -> np.ndarray:
        """The GVars form one flat array, and have the means of the measurements."""
        mean = self.measurements.mean
        if self.inputs:
            return self.inputs.combined(mean, self.measurements.fluctuations)
        return as_gvars(mean, self.cov)

    def model_inputs(self, role: str, masses: np.ndarray, count: int) -> Inputs:
        """Return unit normals for an error that does not come from the data.

        They are the same for the same `role` in the same analysis of the same data. That is known
        by its `masses`, or other numbers that do not depend on the data's units.
        """
        rounded = np.asarray(masses, np.float32) + np.float32(0)
        return inputs_for(Origin(digest(self._name, role, rounded, count), count), self.cov)

    def model_primaries(self, results: np.ndarray) -> np.ndarray:
        """Return the indices of the inputs that an analysis has added to the data's own."""
        brought = [] if self._only_samples else dependence_of(self.gvars)[0]
        added = (
            one for one in dependence_of(results)[0] if not (one.origin.chain or one in brought)
        )
        return np.array([index for one in added for index in one.indices], np.intp)

    def events(self, gvars: np.ndarray, options: Options) -> np.ndarray | None:
        """Return event × GVar as `errors` or `resampled` asks for, or None for linear errors."""
        if options.error_method == "linear":
            return None
        if not self.inputs:
            raise no_samples(options)
        if options.error_method == "jackknife":
            return jackknife_events(gv.mean(gvars), self.inputs.slopes(gvars))
        chain = self.inputs.chain
        count = chain.count if chain.resampled == "bootstrap" else options.nboot
        return bootstrap_of(gvars, self.inputs, count, options.seed)

    def subset(self, channels: list[Channel]) -> "Source":
        """Return the given channels alone, on the same inputs."""
        whole = self.measurements
        gvars = self.gvars[whole.entries(channels)] if "gvars" in vars(self) else None
        source = self._like(whole.subset(channels), gvars)
        source.implied = self.implied
        source.restore = self.restore
        if len(channels) == len(whole.channels):
            source.by_index = self.by_index
        return source

    def _like(self, measurements: Measurements, gvars: np.ndarray | None) -> "Source":
        """Return data that was computed from this, and so shares its inputs and its name."""
        source = Source(measurements, self.inputs, gvars)
        source.cov = self.cov
        source._name = self._name
        return source

    @cached_property
    def data(self) -> Any:
        """The GVars are arranged like the input. A missing slice is NaN, so that indices hold."""
        measured = self.measurements
        missing = gv.gvar_factory(self.cov)(np.nan, 0.0)
        # GVars show their samples, but no filter, implied option, nconf or further digits.
        has_nconf = measured.count and not self.inputs
        holds_more = self.restore or self.implied or has_nconf or measured.precise is not None
        members = []
        for channel in measured.channels:
            gvars = np.pad(self.gvars[channel.span], channel.padding, constant_values=missing)
            usual_times = np.array_equal(channel.padded_times, range(len(gvars)))
            if holds_more or not usual_times or channel.ends_in_zero or channel.warnings:
                gvars = TimedCorrelator.of(gvars, channel, self if holds_more else None)
            members.append(gvars)
        return measured.nested(members)

    def completed(self, options: Options) -> Options:
        """Fill in the implied options, where the user has left them open."""
        implied: dict[str, Any] = self.implied | {"resampled": self.measurements.resampled}
        unset = implied.keys() - options.given_among(implied)
        return replace(options, **{name: implied[name] for name in unset})


class TimedCorrelator(np.ndarray, metaclass=OperandOfGVar):
    """This array of GVars has other times than 0, 1, 2, …, or was filtered.

    Arithmetic and copies keep the times. A slice is a plain array, which starts at t = 0.
    """

    channel: Channel | None = None
    _source: Any = None
    _entries: Sequence[Any] = ()

    @classmethod
    def of(cls, gvars: np.ndarray, channel: Channel | None, source: Any = None) -> Any:
        """The `Source` comes along if it holds more than GVars can: a filter, or further digits."""
        timed = gvars.view(cls)
        timed.channel = channel
        timed._source = source
        timed._entries = list(gvars)
        return timed

    @property
    def source(self) -> Any:
        """The source is lost once an entry has been replaced."""
        return self._source if all(map(is_, self, self._entries)) else None

    def copy(self, order: Any = "C") -> Any:
        return self.of(np.array(self), self.channel)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        result = np.asarray(array)
        operands = context[1] if context else ()
        channels = [x.channel for x in operands if isinstance(x, TimedCorrelator) and x.channel]
        same_times = len({tuple(channel.times) for channel in channels}) == 1
        if same_times and result.shape == self.shape and result.dtype == object:
            return self.of(result, channels[0])
        return result[()]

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
    return measured.nested(means)
