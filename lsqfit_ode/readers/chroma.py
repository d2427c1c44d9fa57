"""Chroma's `hadspec` XML: its mesons and baryons."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from ..exceptions import ODEError
from .cells import DECIMAL, excerpt
from .request import Request, check_times, check_values
from .samples import by_configuration, with_times
from .unpacking import XmlParser

_SECTION = re.compile(r"(\w+)_Wilson_(?:Mesons|Baryons)")
_CHANNELS = {"gamma_value": "gamma", "baryon_num": "baryon"}
_CORRELATORS = ("mesprop", "barprop")
_QUARKS = ("Mass", "Mass_1", "Mass_2")
_SOURCE_PLACE = ("t_srce", "t_source")


@dataclass
class _Pair:
    """One entry of Wilson_hadron_measurements: two propagators, and their correlators."""

    configuration: tuple[str, ...]
    masses: list[str] = field(default_factory=list)
    settings: list[tuple[str, str]] = field(default_factory=list)
    """All that defines the propagators, except where their source is."""
    smearings: set[str] = field(default_factory=set)
    correlators: list[tuple[str, np.ndarray]] = field(default_factory=list)

    @property
    def quarks(self) -> str:
        return "_".join(f"m{mass}" for mass in self.masses) or "m"


def read_hadspec(stream: IO[bytes], request: Request) -> dict[str, Any]:
    request.forbid("Chroma's XML", "layout", "fields")
    parser = _HadspecParser(request)
    parser.parse(stream)
    pairs = parser.pairs
    if not any(pair.smearings for pair in pairs):
        raise ODEError(
            "this XML has no mesons or baryons of Chroma's hadspec: if its <xml_file> names "
            "another file, read that one"
        )
    variants: dict[str, list[tuple[str, Any]]] = defaultdict(list)
    for pair in pairs:
        for smearing in pair.smearings:
            if (pair.quarks, pair.settings) not in variants[smearing]:
                variants[smearing].append((pair.quarks, pair.settings))
    measured = defaultdict(list)
    for pair in pairs:
        for key, values in pair.correlators:
            suffix = _suffix(pair, variants[key.partition("/")[0]])
            measured[key + suffix].append((pair.configuration, values))
    correlators = {}
    for key, measurements in measured.items():
        # Chroma has shifted every correlator to its source.
        configurations, rows = zip(*measurements)
        if len(set(map(len, rows))) > 1:
            raise ODEError(f"{key!r} comes with different numbers of time slices: mend the file")
        labels = range(len(rows)) if request.axes else configurations
        correlators[key] = with_times(None, by_configuration(np.array(rows), labels, key, request))
    return correlators


def _suffix(pair: _Pair, variants: list[tuple[str, Any]]) -> str:
    """What tells apart the pairs of one smearing: their masses, and then their order."""
    alike = [settings for quarks, settings in variants if quarks == pair.quarks]
    if len(alike) > 1:
        return f"/{pair.quarks}/{alike.index(pair.settings)}"
    return f"/{pair.quarks}" if len(variants) > 1 else ""


def _defines_propagators(path: list[str]) -> bool:
    return "Config_info" not in path and bool({"Forward_prop_headers", "SourceSinkType"} & {*path})


class _HadspecParser(XmlParser):
    def __init__(self, request: Request) -> None:
        super().__init__()
        self._request = request
        self.pairs: list[_Pair] = []
        self._latest: dict[str, str] = {}
        self._smearing = self._channel = self._momentum = ""
        self._key: str | None = None
        """That of the correlator whose numbers are being gathered."""
        self._parts: dict[str, list[float]] = {}
        self._count = 0

    def start(self, tag: str) -> None:
        if self.path[-1:] == ["Wilson_hadron_measurements"]:
            # A run that makes configurations writes them all into one file.
            marks = tuple(self._latest.get(name, "") for name in ("update_no", "w_plaq"))
            self.pairs.append(_Pair(marks))
        if not self._smearing:
            if self.pairs and (section := _SECTION.fullmatch(tag)):
                self._smearing = section[1]
                self.pairs[-1].smearings.add(section[1])
        elif tag in _CORRELATORS:
            if not (self._channel and self._momentum):
                raise self.fault("this correlator lacks its channel or momentum: mend the file")
            key, keys = f"{self._smearing}/{self._channel}/p{self._momentum}", self._request.keys
            if keys.wants(key) or keys.wants_part_of(f"{key}/{self.pairs[-1].quarks}"):
                self._key, self._parts = key, {"re": [], "im": []}
            self._momentum = ""

    def end(self, tag: str, text: str) -> None:
        if self._key is not None:
            self._gather(tag, text)
        elif not self._smearing:
            self._note(tag, text)
        elif tag in _CHANNELS:
            self._channel = f"{_CHANNELS[tag]}_{text}"
        elif tag == "sink_mom":
            self._momentum = "_".join(text.split())
        elif tag == "momenta":
            self._channel = ""
        elif _SECTION.fullmatch(tag):
            self._smearing = ""

    def _note(self, tag: str, text: str) -> None:
        path = self.path
        if "Wilson_hadron_measurements" not in path:
            if tag in ("update_no", "w_plaq", "latt_size"):
                self._latest[tag] = text
        elif tag in _QUARKS and path[-2] == "Wilson_hadron_measurements":
            self.pairs[-1].masses.append(text)
        elif text and tag not in _SOURCE_PLACE and _defines_propagators(path):
            self.pairs[-1].settings.append((tag, text))

    def _gather(self, tag: str, text: str) -> None:
        assert self._key is not None
        real, imaginary = self._parts["re"], self._parts["im"]
        # Older versions list a meson's real parts alone.
        for word in [text] if tag in self._parts else text.split():
            if not DECIMAL.fullmatch(word) or not np.isfinite(value := float(word)):
                raise self.fault(f"{excerpt(word)} is not a finite number: correct it")
            (part := self._parts.get(tag, real)).append(value)
            check_times(len(part))
        if tag not in _CORRELATORS:
            return
        extents = self._latest.get("latt_size", str(len(real))).split()
        if not real or str(len(real)) not in extents or len(imaginary) not in (0, len(real)):
            raise self.fault(f"{self._key!r} lacks some of its time slices: mend the file")
        self._count += len(real)
        check_values(self._count)
        values = np.array(real) + 1j * np.array(imaginary or 0)
        self.pairs[-1].correlators.append((self._key, values))
        self._key = None
