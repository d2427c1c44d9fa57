"""Which configuration each row was measured on, and how the rows of several members pair up.

The chain is all configurations on which any member was measured, N of them. A member that has n of
those is padded, as in pyerrors: it deviates from its mean by about N/n times as much on its own
configurations, and not at all on the others. That keeps its mean, its error and its covariance with
every other member.
"""

import re
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..options import Options, Path
from .chain import FEWEST_BINS, Chain, chain_of, padding_weight, spacing_of
from .inputs import Inputs, Origin, digest, inputs_of_chain
from .measurements import describe, is_off_diagonal

Labels = Sequence[tuple[Any, ...]]
"""Each row has (number,), or (replica, number)."""

_LABELS: dict[int, Labels | None] = {}


def numbered(array: np.ndarray, labels: Labels | None) -> np.ndarray:
    """Note the configurations of this very array for as long as it lives, and return it.

    It stays a plain array, since gvar takes no other kind.
    """
    _LABELS[id(array)] = labels
    weakref.finalize(array, _LABELS.pop, id(array), None)
    return array


def labels_of(array: Any) -> Labels | None:
    return _LABELS.get(id(array))


@dataclass(eq=False)
class Sampling:
    """These members share one chain and its bins."""

    chain: Chain
    samples: dict[Path, np.ndarray]
    """Each member has these rows."""
    places: dict[Path, np.ndarray]
    """Those rows lie at these places of the chain."""
    labels: Labels | None
    """An ensemble of pyerrors has these replicas and numbers."""
    warnings: list[str]
    inputs: Inputs = field(init=False)

    def padded(self, path: Path) -> np.ndarray:
        return padded(self.samples[path], self.places[path], self.chain.length)

    @cached_property
    def digests(self) -> dict[Path, tuple[str, ...]]:
        return {path: _digests_of(array) for path, array in self.samples.items()}

    def take_inputs(self, of_ensemble: bool = False) -> Inputs:
        """A chain of pyerrors is known by its names and numbers, and any other by its samples."""
        digests = {
            digest(one, self.places[path]) for path, own in self.digests.items() for one in own
        }
        names = [digest(self.labels)] if self.labels else sorted(digests)
        known = frozenset(digests.union(names))
        origin = Origin(digest(self.chain, *names), self.chain.count, self.chain, known)
        self.inputs = inputs_of_chain(origin, of_ensemble)
        return self.inputs


def samplings_of(
    samples: Mapping[Path, np.ndarray],
    labels: Mapping[Path, Labels | None],
    options: Options,
    from_pyerrors: bool = False,
) -> list[Sampling]:
    """Return the chain of the members, and after it those of members that must be kept apart."""
    every, places, warnings = _paired(samples, {} if options.resampled else labels, from_pyerrors)
    own = dict(samples)
    as_written = not (options.resampled or from_pyerrors)
    for path, array in samples.items():
        empty = _unwritten(array)
        # A weight of zero, as outside one topological sector, makes such rows on purpose.
        weights = (one.ravel() for one in samples.values() if one.size == len(empty))
        if empty.any() and as_written and not any(np.array_equal(w == 0, empty) for w in weights):
            own[path] = array[~empty]
            places[path] = places[path][~empty]
            warnings.append(
                f"{describe(path)}: {empty.sum()} of {len(empty)} samples, the first at index "
                f"{empty.argmax()}, were never written, and are dropped"
            )

    def sampling(paths: Collection[Path]) -> Sampling:
        used = np.unique(np.concatenate([places[path] for path in paths]))
        within = {path: np.searchsorted(used, places[path]) for path in paths}
        rows = {
            (*path, *part): (correlator, spacing_of(within[path]))
            for path in paths
            for part, correlator in _real_rows(own[path])
        }
        searched = [rows[path] for path in rows if not is_off_diagonal(path, rows)]
        chain = chain_of(searched, len(used), options.resampled, options.binsize, options.nconf)
        named = [every[place] for place in used] if from_pyerrors else None
        return Sampling(chain, {path: own[path] for path in paths}, within, named, [])

    whole = sampling(own)
    apart = []
    alike: dict[bytes, list[Path]] = {}
    for path in own:
        alike.setdefault(places[path].tobytes(), []).append(path)
    for paths in alike.values():
        stretch = whole.places[paths[0]]
        size = whole.chain.binsize or 1
        spacing = spacing_of(stretch)
        length = len(stretch) * spacing
        tolerated = length / (2 * FEWEST_BINS)
        if 2 * length > whole.chain.length or size <= tolerated:
            continue
        # Bins far larger than its own would leave a short stretch too few for its error.
        alone = sampling(paths)
        if size > spacing * (alone.chain.binsize or 1) + tolerated:
            apart.append(alone)
            warnings.append(
                f"{describe(paths[0])} is on too short a stretch for bins of {size}: it keeps "
                "bins of its own, and counts as independent of the members on other configurations"
            )
    if apart:
        rest = [path for path in own if not any(path in one.samples for one in apart)]
        whole = sampling(rest) if rest else apart.pop(0)
    whole.warnings = warnings
    return [whole, *apart]


def _paired(
    samples: Mapping[Path, np.ndarray], labels: Mapping[Path, Labels | None], from_pyerrors: bool
) -> tuple[Labels, dict[Path, np.ndarray], list[str]]:
    """Return all labels in order, the places of each member among them, and warnings.

    A member without labels goes by its length.
    """
    lists = {path: tuple(own) for path, own in labels.items() if own}
    every, by_list = joined({own: own for own in lists.values()})
    counts = {path: len(array) for path, array in samples.items()}
    warnings = []
    if len(by_list) > 1 and not from_pyerrors:
        # Numbers that have none in common are likely of different kinds, such as trajectories.
        by_rows = len(every) == sum(map(len, by_list))
        if len(set(counts.values())) == 1:
            warnings.append(
                "the members are equally long, but their configurations have different numbers: "
                f"they are paired by {'their rows' if by_rows else 'those numbers'}; check them"
            )
        if by_rows:
            lists, every, by_list = {}, [], {}
    first = next(iter(lists or counts))
    places = {}
    whole = np.arange(len(every) or counts[first])
    for path, count in counts.items():
        fitting = [one for one in by_list.values() if len(one) == count]
        if path in lists:
            places[path] = by_list[lists[path]]
        elif count == len(whole) or len(fitting) == 1:
            places[path] = fitting[-1] if fitting else whole
        else:
            raise ODEError(
                f"{describe(first)} and {describe(path)} have {counts[first]} and {count} samples"
                f"{' and no numbers to pair them by' if lists else ''}: cut all to the "
                "configurations that they share, or make an Ensemble for each if they are "
                "independent"
            )
    return every, places, warnings


def joined(lists: Mapping[Any, Labels]) -> tuple[Labels, dict[Any, np.ndarray]]:
    """Return all labels in Monte Carlo order, and the places of each list among them."""
    if len(lists) == 1:
        ((key, only),) = lists.items()
        return only, {key: np.arange(len(only))}
    if any(len(set(own)) < len(own) for own in lists.values()):
        raise ODEError(
            "the members are on different configurations, and a number occurs twice in one of "
            "them: read each Markov chain on its own, or name it in the files"
        )
    every = sorted(set().union(*lists.values()), key=natural_order)
    place = {label: index for index, label in enumerate(every)}
    return every, {key: np.array([place[one] for one in own], int) for key, own in lists.items()}


def natural_order(label: Any) -> list[Any]:
    """Return the key that sorts r10 after r9."""
    parts = re.split(r"(\d+)", str(label))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def padded(array: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    if np.array_equal(places, np.arange(length)):
        return array
    mean = array.mean(axis=0, keepdims=True, dtype=np.result_type(array, float))
    rows = mean.repeat(length, axis=0)
    rows[places] += (array - mean) * padding_weight(len(array), length)
    return rows


def _unwritten(array: np.ndarray) -> np.ndarray:
    """Return whether each sample holds a correlator that is all zero, unlike other samples."""
    if array.ndim == 1 or array.shape[-1] == 1 or array.all():
        return np.zeros(len(array), bool)
    empty = ~np.nan_to_num(array).any(axis=-1).reshape(len(array), -1)
    return (empty & ~empty.all(axis=0)).any(axis=1)


def _real_rows(array: np.ndarray) -> Iterator[tuple[Path, np.ndarray]]:
    """Yield the element and the part of each real correlator, with its sample × time."""
    parts = [array.real, array.imag] if array.imag.any() else [array.real]
    for element in np.ndindex(array.shape[1:-1]):
        for index, part in enumerate(parts):
            rows = part[:, *element].reshape(len(part), -1)
            yield (element, index), rows.astype(float, copy=False)


def _digests_of(array: np.ndarray) -> tuple[str, ...]:
    """Return a digest of each correlator that fluctuates. Its sums stand for all its numbers."""
    digests = []
    for _, rows in _real_rows(array):
        varying = np.ascontiguousarray(
            rows[:, np.isfinite(rows[0]) & (rows != rows[0]).any(axis=0)]
        )
        if varying.size:
            digests.append(digest(varying.sum(axis=0), varying.sum(axis=1)))
    return tuple(digests)
