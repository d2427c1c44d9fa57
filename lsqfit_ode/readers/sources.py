"""Several sources on one configuration: averaged, once it is clear that they may be."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..data.axes import average
from ..data.axis_guess import paired_bound
from ..data.screening import SourceTimes
from ..exceptions import ODEError
from .imaginary import OTHER_CORRELATOR
from .request import Request

ROUNDING = 1e-6
"""Relative difference of two means that single precision may cause, whatever their errors."""


class SourceCheck:
    """Running sums over configurations, which show sources that are not of one correlator."""

    def __init__(self) -> None:
        self._count = 0
        self._times = SourceTimes()
        self._sums: np.ndarray | float = 0.0

    def add(self, repeats: np.ndarray) -> None:
        """`repeats` is source × sample × … × time. Of a matrix, one element is enough."""
        if len(repeats) < 2:
            return
        try:
            values = repeats.reshape(*repeats.shape[:2], -1, repeats.shape[-1])[:, :, 0]
            with np.errstate(all="ignore"):
                self._add(values.astype(complex))
        except (TypeError, ValueError) as error:
            raise ODEError("the sources hold something other than numbers: mend it") from error

    def _add(self, values: np.ndarray) -> None:
        self._times.add(values.swapaxes(0, 1))
        self._count += values.shape[1]
        gap, size = values[0] - values[-1], np.maximum(abs(values[0]), abs(values[-1]))
        self._sums = self._sums + np.array([gap, abs(gap) ** 2, size]).sum(axis=1)

    def judge(self, key: str, request: Request, declared: bool = False) -> None:
        """`declared` is whether the user has said that these are sources."""
        if self._times.differ:
            raise ODEError(
                "the sources on one configuration peak at different times, so they cannot be "
                "averaged as they are: shift each to t = 0, or give the fit the array of all "
                "sources and their times as tsrc (--tsrc). Hadrons, for one, stores lattice time"
            )
        if self._count < 3:
            return
        gap, square, size = abs(np.asarray(self._sums)) / self._count
        with np.errstate(all="ignore"):
            error = np.sqrt(np.maximum(square - gap**2, 0) / (self._count - 1))
            differ = gap > paired_bound(self._count, len(gap)) * error + ROUNDING * size
        if not declared and (gap > OTHER_CORRELATOR * size)[differ].any():
            raise ODEError(
                "what repeats on each configuration differs too much to be sources of one "
                "correlator: read the correlators separately, or give each a key"
            )
        if differ.any():
            request.warnings.append(
                f"the sources of {key!r} are averaged, but their means differ beyond the noise: "
                "check that they are the same correlator"
            )


def by_configuration(
    rows: np.ndarray, configurations: Sequence[Hashable], key: str, request: Request
) -> np.ndarray:
    """The mean of the rows of each configuration, in the order in which they first appear."""
    groups: dict[Hashable, list[int]] = {}
    for index, configuration in enumerate(configurations):
        groups.setdefault(configuration, []).append(index)
    if len(groups) == len(rows):
        return rows
    check = SourceCheck()
    for group in groups.values():
        check.add(rows[group, None])
    check.judge(key, request, "repeat" in request.fields + request.axes)
    return np.array([average(rows[group], 0) for group in groups.values()])
