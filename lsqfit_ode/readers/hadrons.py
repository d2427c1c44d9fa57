"""The contractions of Hadrons, from its HDF5 or its XML.

Grid, which writes both, stores a list of results as `meson/meson_N` in HDF5 and as `<elem>`s in
XML. Each result has its values in `corr`, and its gamma matrices beside them or under `info`. N
counts contractions, never configurations. HDF5 keeps six values or fewer in an attribute.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from ..exceptions import ODEError
from .arrays import from_arrays
from .cells import DECIMAL, excerpt
from .request import Request, check_times, check_values
from .stored import Loaded, Stored, as_text
from .unpacking import XmlParser

_ENTRY = re.compile(r"(?:(.*)/)?[^/]+_[0-9]+/corr")
_MESON_GAMMAS = ("gamma_snk", "gamma_src")
_COMPLEX = re.compile(rf"\(\s*({DECIMAL.pattern})\s*,\s*({DECIMAL.pattern})\s*\)")

Metadata = dict[str, str]


def is_short_correlator(attribute: Any) -> bool:
    """Whether an HDF5 attribute named `corr` holds Grid's complex numbers."""
    return isinstance(attribute, np.ndarray) and attribute.dtype.names == ("re", "im")


def contractions_in_hdf5(file: Any, arrays: Mapping[str, Stored]) -> dict[str, Metadata]:
    """The metadata of each of the `arrays` that is a contraction, by its path."""
    contractions = {}
    for path in filter(_ENTRY.fullmatch, arrays):
        entry = file[path.removesuffix("/corr")]
        attributes = dict(entry.attrs)
        attributes.pop("corr", None)
        # Links may lead to other files, and are not followed.
        if type(entry.get("info", getlink=True)).__name__ == "HardLink":
            attributes |= dict(entry["info"].attrs)
        has_gammas = any(name.startswith("gamma") for name in attributes)
        if has_gammas or "_Grid_vector_size" in entry.parent.attrs:
            contractions[path] = {
                name: "_".join(map(as_text, np.ravel(value))) for name, value in attributes.items()
            }
    return contractions


def with_contraction_keys(
    arrays: Mapping[str, Stored], contractions: Mapping[str, Metadata]
) -> dict[str, Stored]:
    """The arrays, with mesons under the names of their gamma matrices instead of their paths."""
    keys = _meson_keys(contractions)
    named = {}
    for path, array in arrays.items():
        if path in contractions:
            gammas = [text for name, text in contractions[path].items() if name.startswith("gamma")]
            array = replace(array, path=path, contraction=" ".join(gammas))
        named[keys.get(path, path)] = array
    return named


def _meson_keys(contractions: Mapping[str, Metadata]) -> dict[str, str]:
    """By path, for the mesons that their metadata tell apart. N may differ from file to file."""
    mesons = {
        path: metadata
        for path, metadata in contractions.items()
        if all(gamma in metadata for gamma in _MESON_GAMMAS)
    }
    groups = {path: "/".join(path.split("/")[:-2]) for path in mesons}
    keys = {}
    for path, metadata in mesons.items():
        keys[path] = "_".join(metadata[gamma] for gamma in _MESON_GAMMAS)
    if len(set(groups.values())) > 1:
        keys = {path: f"{groups[path]}/{key}" for path, key in keys.items()}
    counts = Counter(keys.values())
    for path, key in keys.items():
        if counts[key] > 1:  # other metadata, such as a momentum, may tell them apart
            others = [f"{n}={text}" for n, text in mesons[path].items() if n not in _MESON_GAMMAS]
            keys[path] = "/".join([key, *others])
    counts = Counter(keys.values())
    return {path: key for path, key in keys.items() if counts[key] == 1}


def read_hadrons_xml(stream: IO[bytes], request: Request) -> dict[str, Any]:
    """Gives the keys that the same results have in HDF5."""
    request.forbid("Hadrons' XML", "layout", "fields")
    parser = _ResultParser()
    parser.parse(stream)
    if not parser.arrays:
        raise ODEError(
            "this XML of Hadrons holds no <corr> of complex numbers: if it is the parameter file, "
            "read the output of a contraction instead"
        )
    return from_arrays(with_contraction_keys(parser.arrays, parser.contractions), request)


class _ResultParser(XmlParser):
    """Reads <grid><name><elem>result</elem>…</name></grid>, or one result directly in <name>."""

    def __init__(self) -> None:
        super().__init__()
        self.arrays: dict[str, Stored] = {}
        self.contractions: dict[str, Metadata] = {}
        self._metadata: Metadata = {}
        self._values: list[complex] = []
        self._entries: Counter[str] = Counter()
        self._count = 0

    def end(self, tag: str, text: str) -> None:
        if self.path[-1:] == ["corr"]:
            self._values.append(self._number(text))
            check_times(len(self._values))
        elif "corr" in self.path:
            raise self.fault(
                "this correlator of Hadrons has several numbers at each time, such as a spin "
                "matrix: project it, or let Hadrons write HDF5 and name the axes"
            )
        elif tag == "elem" and len(self.path) == 2:
            name = self.path[1]
            path = f"{name}/{name}_{self._entries[name]}/corr"
            self._entries[name] += 1
            if self._values:
                self.contractions[path] = self._metadata
            self._finish(path)
        elif len(self.path) == 1:
            self._finish(f"{tag}/corr")
        elif text:
            name = self.path[-1] if tag == "elem" else tag
            earlier = self._metadata.get(name)
            self._metadata[name] = text if earlier is None else f"{earlier}_{text}"

    def _number(self, text: str) -> complex:
        match = _COMPLEX.fullmatch(text)
        if not match or not np.isfinite(number := complex(float(match[1]), float(match[2]))):
            raise self.fault(
                f"{excerpt(text)} is not a finite number (re,im), as Hadrons writes it: correct it"
            )
        return number

    def _finish(self, path: str) -> None:
        if self._values:
            self._count += len(self._values)
            check_values(self._count)
            values = np.array(self._values)
            self.arrays[path] = Stored(values.shape, values.dtype, partial(Loaded, values))
        self._metadata, self._values = {}, []
