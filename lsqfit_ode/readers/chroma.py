"""Chroma's `hadspec` XML: its mesons and baryons."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..exceptions import ODEError
from .cells import DECIMAL, excerpt
from .request import Request
from .samples import samples_of
from .unpacking import line_of, text_of

_MEASUREMENTS = "Wilson_hadron_measurements"
"""Each of its entries is a pair of propagators, with their correlators."""

_SECTION = re.compile(r"(\w+)_Wilson_(?:Mesons|Baryons)")
_CHANNELS = {"gamma_value": "gamma", "baryon_num": "baryon"}


def read_hadspec(root: Element, text: str, request: Request) -> dict[str, Any]:
    """`root` is the tree of the `text`. Chroma has shifted every correlator to its source."""
    request.forbid("Chroma's XML", "layout", "fields")
    variants: dict[str, Any] = defaultdict(lambda: defaultdict(dict))
    found = defaultdict(list)
    for pair, run in _pairs(root):
        masses = [f"m{text_of(one)}" for one in pair if one.tag in ("Mass", "Mass_1", "Mass_2")]
        quarks = "_".join(masses) or "m"
        settings = _settings(pair)
        for smearing, key, slices in _correlators(pair):
            alike = variants[smearing][quarks]
            number = alike.setdefault(settings, len(alike))
            if request.keys.wants(key) or request.keys.wants_part_of(f"{key}/{quarks}"):
                values = _values(slices, key, run.get("latt_size"), text)
                # A run that makes configurations writes them all into one file.
                configuration = f"{run.get('update_no')} {run.get('w_plaq')}"
                found[key, smearing, quarks, number].append((values, configuration))
    if not variants:
        raise ODEError(
            "this XML has no mesons or baryons of Chroma's hadspec: if its <xml_file> names "
            "another file, read that one"
        )
    correlators = {}
    for (key, smearing, quarks, number), measurements in found.items():
        # The pairs of one smearing are told apart by their masses, and then by their order.
        if len(variants[smearing][quarks]) > 1:
            key += f"/{quarks}/{number}"
        elif len(variants[smearing]) > 1:
            key += f"/{quarks}"
        rows, configurations = zip(*measurements)
        correlators[key] = samples_of(key, rows, configurations, request)
    return correlators


def _descendants(elements: Iterable[Element], closed: str) -> Iterator[Element]:
    """Yield the elements and all below them, except what lies inside the tag `closed`."""
    for element in elements:
        yield element
        if element.tag != closed:
            yield from _descendants(element, closed)


def _pairs(root: Element) -> Iterator[tuple[Element, dict[str, str]]]:
    """Yield each pair of propagators, with the latest text of every tag of the run before it."""
    latest = {}
    for element in _descendants([root], _MEASUREMENTS):
        latest[element.tag] = text_of(element)
        if element.tag == _MEASUREMENTS:
            run = latest.copy()
            yield from ((pair, run) for pair in element)


def _settings(pair: Element) -> tuple[tuple[str, str], ...]:
    """Return all that defines the propagators, except where their source is."""
    headers = [one for one in pair if one.tag in ("Forward_prop_headers", "SourceSinkType")]
    return tuple(
        (one.tag, text_of(one))
        for one in _descendants(headers, "Config_info")
        if one.tag not in ("t_srce", "t_source")
    )


def _correlators(pair: Element) -> Iterator[tuple[str, str, Element]]:
    """Return the smearing, the key and the time slices of each."""
    for section in pair:
        if not (smearing := _SECTION.fullmatch(section.tag)):
            continue
        channel = momentum = ""
        for element in section.iter():
            if element.tag in _CHANNELS:
                channel = f"{_CHANNELS[element.tag]}_{text_of(element)}"
            elif element.tag == "sink_mom":
                momentum = "_".join(text_of(element).split())
            elif element.tag in ("mesprop", "barprop"):
                if not (channel and momentum):
                    raise ODEError(f"a <{element.tag}> lacks its channel or momentum: mend it")
                yield smearing[1], f"{smearing[1]}/{channel}/p{momentum}", element
                momentum = ""


def _values(slices: Element, key: str, extents: str | None, text: str) -> np.ndarray:
    real: list[float] = []
    imaginary: list[float] = []
    for element in slices.iter():
        # Older versions list a meson's real parts alone.
        for word in text_of(element).split():
            if not DECIMAL.fullmatch(word) or not np.isfinite(float(word)):
                line = line_of(rf"[>\s]{re.escape(word)}[<\s]", text)
                raise ODEError(f"line {line}: {excerpt(word)} is not a finite number: correct it")
            (imaginary if element.tag == "im" else real).append(float(word))
    is_whole = extents is None or str(len(real)) in extents.split()
    if not (real and is_whole and len(imaginary) in (0, len(real))):
        raise ODEError(f"{key!r} lacks some of its time slices: mend the file")
    return np.array(real) + 1j * np.array(imaginary or 0)
