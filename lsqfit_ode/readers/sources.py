"""Several sources on one configuration: averaged, once it is clear that they may be."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..data.axes import average
from ..data.axis_guess import paired_bound
from ..exceptions import ODEError
from .imaginary import OTHER_CORRELATOR
from .request import Request

LOCALISED = 0.7
"""Modulus of the first Fourier mode of |C|², over the zeroth, above which a correlator shows where
its source is. One state has 0.72 at mT = 5, and flat noise about 1/√T."""

SOURCE_GAP = 0.08
"""Distance, as a share of T, from which two sources do not sit at one time. Noise moves a peak by
about one slice, so at least one and a half are asked for."""


class SourceCheck:
    """Running sums over configurations, which show sources that are not of one correlator."""

    def __init__(self) -> None:
        self._count = self._apart = 0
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
        length = values.shape[-1]
        weights = abs(values / abs(values).max(axis=-1, keepdims=True)) ** 2
        centres = weights @ np.exp(2j * np.pi * np.arange(length) / length) / weights.sum(axis=-1)
        clear = abs(centres) > LOCALISED
        gaps = abs(np.angle(centres / centres[0])) / (2 * np.pi)
        apart = clear & clear[0] & (gaps > max(SOURCE_GAP, 1.5 / length))
        self._apart += int(apart.any(axis=0).sum())
        self._count += values.shape[1]
        gap, size = values[0] - values[-1], np.maximum(abs(values[0]), abs(values[-1]))
        self._sums = self._sums + np.array([gap, abs(gap) ** 2, size]).sum(axis=1)

    def judge(self, key: str, request: Request, declared: bool = False) -> None:
        """`declared` is whether the user has said that these are sources."""
        if 2 * self._apart > self._count:
            raise ODEError(
                "the sources on one configuration peak at different times, so they cannot be "
                "averaged as they are: shift each to t = 0, or give an array sample × source × "
                "time to the fit, with axes='sample,repeat,time' and tsrc"
            )
        if self._count < 3:
            return
        gap, square, size = abs(np.asarray(self._sums)) / self._count
        with np.errstate(all="ignore"):
            error = np.sqrt(np.maximum(square - gap**2, 0) / (self._count - 1))
            differ = gap > paired_bound(self._count, len(gap)) * error + 1e-6 * size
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
