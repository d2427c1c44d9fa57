"""The contractions of Hadrons, from its HDF5 or its XML.

Grid, which writes both, stores a list of results as `meson/meson_N` in HDF5 and as `<elem>`s in
XML, inside any number of groups. N counts contractions, never configurations. Most results have
their values in `corr`, and their gamma matrices beside them or under `info`. Others have several
correlators, such as `PJ5q` and `PA0`. HDF5 keeps six values or fewer in an attribute.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..exceptions import ODEError
from .arrays import from_arrays
from .cells import DECIMAL, excerpt
from .request import Request
from .stored import Stored, as_text, in_memory
from .unpacking import text_of

_IN_A_LIST = re.compile(r"_[0-9]+(?=/[^/]+$)")
_MESON_GAMMAS = ("gamma_snk", "gamma_src")
_COMPLEX = re.compile(rf"\(\s*({DECIMAL.pattern})\s*,\s*({DECIMAL.pattern})\s*\)")

Metadata = dict[str, str]


def is_short_correlator(attribute: Any) -> bool:
    """Tell whether an HDF5 attribute named `corr` holds Grid's complex numbers."""
    return isinstance(attribute, np.ndarray) and attribute.dtype.names == ("re", "im")


def contractions_in_hdf5(file: Any, arrays: Mapping[str, Stored]) -> dict[str, Metadata]:
    """Return the metadata of each of the `arrays` that is a contraction, by its path."""
    contractions = {}
    for path in filter(_IN_A_LIST.search, arrays):
        entry = file[path.rpartition("/")[0]]
        in_grid_list = "_Grid_vector_size" in entry.parent.attrs
        if not (in_grid_list or path.endswith("/corr")):
            continue
        attributes = dict(entry.attrs)
        attributes.pop("corr", None)
        # Links may lead to other files, and are not followed.
        if type(entry.get("info", getlink=True)).__name__ == "HardLink":
            attributes |= dict(entry["info"].attrs)
        if in_grid_list or any(name.startswith("gamma") for name in attributes):
            contractions[path] = {
                name: "_".join(map(as_text, np.ravel(value))) for name, value in attributes.items()
            }
    return contractions


def with_contraction_keys(
    arrays: Mapping[str, Stored], contractions: Mapping[str, Metadata]
) -> dict[str, Stored]:
    """Return the arrays, with mesons under the names of their gamma matrices instead of their
    paths."""
    keys = _meson_keys(contractions)
    named = {}
    for path, array in arrays.items():
        if path in contractions:
            gammas = [text for name, text in contractions[path].items() if name.startswith("gamma")]
            other_keys = (path, _IN_A_LIST.sub("", path), *array.other_keys)
            array = replace(array, other_keys=other_keys, contraction=" ".join(gammas))
        named[keys.get(path, path)] = array
    return named


def _meson_keys(contractions: Mapping[str, Metadata]) -> dict[str, str]:
    """Mesons get keys where their metadata tell them apart, since N may differ between files."""
    mesons = {
        path: metadata
        for path, metadata in contractions.items()
        if metadata.keys() >= {*_MESON_GAMMAS} and re.search("_[0-9]+/corr$", path)
    }
    groups = {path: "/".join(path.split("/")[:-2]) for path in mesons}
    keys = {path: "{gamma_snk}_{gamma_src}".format_map(mesons[path]) for path in mesons}
    if len(set(groups.values())) > 1:
        keys = {path: f"{groups[path]}/{key}" for path, key in keys.items()}
    counts = Counter(keys.values())
    for path, key in keys.items():
        if counts[key] > 1:  # other metadata, such as a momentum, may tell them apart
            others = [f"{n}={text}" for n, text in mesons[path].items() if n not in _MESON_GAMMAS]
            keys[path] = "/".join([key, *others])
    counts = Counter(keys.values())
    return {path: key for path, key in keys.items() if counts[key] == 1}


def read_hadrons_xml(root: Element, request: Request) -> dict[str, Any]:
    """Every list of complex numbers is a correlator, under the key that it has in HDF5."""
    request.forbid("Hadrons' XML", "layout", "fields")
    found = list(_complex_lists(root, "", Counter()))
    if not found:
        raise ODEError(
            "this XML of Hadrons holds no <corr> or other list of complex numbers: if it is the "
            "parameter file, read the output of a contraction instead"
        )
    arrays = {}
    contractions = {}
    for path, slices, result in found:
        with request.leaving_out(path):
            values = np.array(list(map(_number, slices)))
            # A release gave all that a group holds the key of that group.
            of_group = re.sub(r"^([^/]+(?:/[^/]+_[0-9]+)?)/.*/corr$", r"\1/corr", path)
            arrays[path] = replace(in_memory(values), other_keys=(of_group,))
            contractions[path] = _metadata(result)
    return from_arrays(with_contraction_keys(arrays, contractions), request)


def _complex_lists(
    group: Element, prefix: str, counts: Counter[str]
) -> Iterator[tuple[str, Element, Element]]:
    """Return the path of each list below `group`, the list, and the result that holds it."""
    for child in group:
        path = prefix + (group.tag if child.tag == "elem" else child.tag)
        earlier = counts[path]
        counts[path] += 1
        if earlier or child.tag == "elem":
            path += f"_{earlier}"
        if _is_complex_list(child):
            yield path, child, group
        else:
            yield from _complex_lists(child, f"{path}/", counts)


def _is_complex_list(element: Element) -> bool:
    """Lists of lists count too, so that they are left out with a reason."""
    entry = element
    while len(entry) and entry[0].tag == "elem":
        entry = entry[0]
    is_complex = element.tag == "corr" or re.fullmatch(r"\([^,]+,[^,]+\)", text_of(entry))
    return bool(len(element) and is_complex)


def _number(element: Element) -> complex:
    if len(element):
        raise ODEError(
            "this correlator of Hadrons has several numbers at each time, such as a spin "
            "matrix: project it, or let Hadrons write HDF5 and name the axes"
        )
    match = _COMPLEX.fullmatch(text := text_of(element))
    if not match or not np.isfinite(number := complex(float(match[1]), float(match[2]))):
        raise ODEError(f"{excerpt(text)} is not a finite number (re,im): correct it")
    return number


def _metadata(result: Element) -> Metadata:
    """Return the members of a result and of its `info`, with the entries of a list joined."""
    return {
        member.tag: "_".join(filter(None, map(text_of, member.iter())))
        for member in (*result, *result.iterfind("info/*"))
        if member.tag != "info" and not _is_complex_list(member)
    }
