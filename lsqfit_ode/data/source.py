"""The data as GVars beside its plain form: what results are correlated with."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np
from scipy.sparse import csr_array

from ..ode.linalg import gram_of
from ..options import Options
from .gvars import linear_gvars
from .measurements import Channel, Measurements, nest


class Source:
    """`measurements` for the numerical work, `gvars` for error propagation, `data` for users."""

    def __init__(
        self,
        measurements: Measurements,
        gvars: np.ndarray | None = None,
        shown_errors: np.ndarray | None = None,
        srcs: tuple[Any, ...] | None = None,
    ) -> None:
        self.measurements = measurements
        self.srcs = srcs
        """The sources of a matrix that came without keys; its members are then keyed (i, j)."""
        self.from_user_gvars = gvars is not None
        self.implied: dict[str, Any] = {}
        """Options that the making of this data has settled, such as the period of filtered data."""
        self.restore: Callable[[tuple[Any, ...], np.ndarray], np.ndarray] | None = None
        """For filtered data: from terms and fitted results to those with original amplitudes."""
        self.parent: Source | None = None
        """For filtered data: the data that it was made of."""
        self._shown_errors = shown_errors
        # GVars are made on demand, perhaps after a switch_gvar or restore_gvar.
        self._gvar = gv.gvar if gvars is None else gv.gvar_factory(gvars[0].cov)
        if gvars is not None:
            self.gvars = gvars

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Released dumps of a GEVP hold a source whose GVars have another name."""
        vars(self).update({"gvars" if k == "carriers" else k: v for k, v in state.items()})

    @cached_property
    def gvars(self) -> np.ndarray:
        """One flat array of GVars with the mean and covariance of the measurements."""
        plain = self.measurements
        if plain.exact:
            return self._gvar(plain.mean, np.zeros_like(plain.mean))
        if plain.factor is not None:
            return linear_gvars(plain.mean, plain.factor, self.normals)
        return self._gvar(plain.mean, plain.cov, fast=True)

    @cached_property
    def normals(self) -> np.ndarray:
        """What the columns of a `factor` stand for."""
        assert self.measurements.factor is not None
        count = self.measurements.factor.shape[1]
        return self._gvar(np.zeros(count), np.ones(count))

    def tied(self, values: np.ndarray, jacobian: csr_array) -> np.ndarray:
        """GVars with these means and these derivatives by the entries."""
        if self.measurements.factor is not None:
            return linear_gvars(values, jacobian @ self.measurements.factor, self.normals)
        used = np.unique(np.append(jacobian.indices, 0))
        return linear_gvars(values, jacobian[:, used].toarray(), self.gvars[used])

    def derived(self, channel: Channel, weights: csr_array) -> "Source":
        """A correlator whose entries are sums of these, and which keeps their samples."""
        plain = self.measurements
        if plain.factor is None:
            cov = weights @ (weights @ plain.cov).T
        else:
            cov = gram_of(weights @ plain.factor)
        rows, chain = (
            None if x is None else _sampled(x, weights) for x in (plain.rows, plain.chain)
        )
        mean = weights @ plain.mean
        own = replace(
            plain, channels=(channel,), mean=mean, cov=(cov + cov.T) / 2, rows=rows, chain=chain
        )
        source = Source(replace(own, factor=None, precise=None), self.tied(mean, weights))
        source.from_user_gvars = self.from_user_gvars
        return source

    @cached_property
    def data(self) -> Any:
        """The GVars, arranged like the input. A missing slice is NaN, so that indices hold."""
        plain, shown = self.measurements, self.gvars
        if self._shown_errors is not None:
            ratio = self._shown_errors / np.where(plain.sdev > 0, plain.sdev, 1.0)
            shown = plain.mean + (shown - plain.mean) * ratio
        members = []
        for channel in plain.channels:
            before, after = ([self._gvar(np.nan, 0.0) for _ in range(n)] for n in channel.padding)
            member = np.array([*before, *shown[channel.span], *after], dtype=object)
            members.append(ConvertedCorrelator.of(member, self, channel))
        return nest([channel.path for channel in plain.channels], members)

    def subset(self, channels: list[Channel]) -> "Source":
        index = self.measurements.entries(channels)
        errors = None if self._shown_errors is None else self._shown_errors[index]
        complete = len(channels) == len(self.measurements.channels)
        plain = self.measurements.subset(channels)
        gvars = self.gvars[index] if plain.factor is None or "gvars" in vars(self) else None
        source = Source(plain, gvars, errors, self.srcs if complete else None)
        if plain.factor is not None:
            source.normals, source._gvar = self.normals, self._gvar
        source.from_user_gvars = self.from_user_gvars
        source.implied, source.restore, source.parent = self.implied, self.restore, self.parent
        return source

    def completed(self, options: Options) -> Options:
        """With the implied options, where the user has left them open."""
        unset = [name for name in self.implied if getattr(options, name) == getattr(Options, name)]
        return (
            replace(options, **{name: self.implied[name] for name in unset}) if unset else options
        )


def _sampled(rows: np.ndarray, weights: csr_array) -> np.ndarray:
    used = np.unique(weights.indices)
    return (weights[:, used] @ rows[:, used].T).T


class ConvertedCorrelator(np.ndarray):
    """An array of GVars that remembers its samples and times, until it is sliced or changed."""

    _origin: tuple[Source, Channel, list[Any]] | None = None

    @classmethod
    def of(cls, gvars: np.ndarray, source: Source, channel: Channel) -> "ConvertedCorrelator":
        converted = gvars.view(cls)
        converted._origin = (source, channel, list(gvars))
        return converted

    def origin(self) -> tuple[Source, Channel] | None:
        if self._origin is None or any(a is not b for a, b in zip(self, self._origin[2])):
            return None
        return self._origin[:2]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if plain.ndim == 0 else plain

    def _remove_gvars(self, gvlist: list[Any]) -> Any:
        """gvar's hook for `gvar.dump`, which knows plain arrays only."""
        return gv.remove_gvars(np.asarray(self), gvlist)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def storable(source: Source | None, data: Any) -> Any:
    """The data of a result. Of a large matrix only the means, since a file of GVars holds their
    whole covariance."""
    if source is None:
        return data
    plain = source.measurements
    if plain.factor is None:
        return source.data
    means = [np.pad(plain.mean[c.span], c.padding, constant_values=np.nan) for c in plain.channels]
    return nest([channel.path for channel in plain.channels], means)
