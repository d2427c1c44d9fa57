"""The spectrum of a whole matrix, put together from the fits of its optimised correlators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np

from ..data.events import events_of
from ..data.source import Source, storable
from ..exceptions import ODEError
from ..fit.description import Description
from ..fit.lsqfit_wrapper import goodness
from ..fit.parametrisation import Joined, evaluate
from ..fit.priors import NAMES, Place, spelt
from ..fit.spectrum import Spectrum
from ..fit.states import Decomposition
from ..fit.storage import Contents, spectrum_from_plain, spectrum_to_plain
from ..ode.basis import Term
from ..options import Options
from .mixing import order_errors


@dataclass(frozen=True)
class Assembly:
    """What turns the level of each optimised correlator into a state of the matrix.

    The overlaps are Z = √A H v / v† H v, where A is the level's amplitude in v† H(t) v.
    """

    description: Description
    real: np.ndarray
    imag: np.ndarray
    """The parts of H v / v† H v, as operator × level."""
    order: int
    last: float
    elements: np.ndarray | None
    """Of each channel at the time `last`, if a constant was removed by C(t) - C(t + 1)."""
    swaps: np.ndarray
    mixing: np.ndarray
    """For each level: the unit normal of its model error, and the size of its error from mixing."""

    def assembled(
        self, fits: Sequence[Decomposition], terms: Sequence[int]
    ) -> tuple[Description, np.ndarray]:
        """`terms` says which state of each fit is its level."""
        description, count = self.description, len(fits)
        assert description.form is not None
        states = [fit.states[term] for fit, term in zip(fits, terms)]
        order = np.argsort([state.mass.mean for state in states], kind="stable")
        masses = np.array([state.mass for state in states])
        scale = np.array([gv.fabs(state.coefficients[0]) ** 0.5 for state in states])
        if self.elements is not None:
            scale = scale / gv.sqrt(1 - gv.exp(-masses * description.axis.step))
        model_error = np.hypot(order_errors(masses[order]), self.mixing[:count].astype(float))
        masses[order] += model_error * self.swaps[:count]
        real, imag = ((part[:, :count] * scale)[:, order] for part in (self.real, self.imag))
        amplitudes = description.form.amplitudes(
            description.paths, real, imag if description.form.is_complex else None
        )
        description = replace(description, terms=(Term(),) * count)
        results = np.concatenate([masses[order], 0 * masses, amplitudes.ravel()])
        if self.elements is not None:
            left = self.elements - evaluate(description, results, np.array([self.last]))[:, 0]
            constant = left / (2 if description.axis.mirrored else 1)
            zero = 0 * masses[:1]
            columns = np.column_stack([constant, amplitudes]).ravel()
            results = np.concatenate([zero, masses[order], zero, 0 * masses, columns])
            description = replace(description, terms=(Term(constant=True), *description.terms))
        warnings = dict.fromkeys(
            (*description.warnings, *fits[int(order[0])]._description.warnings)
        )
        return replace(description, start=gv.mean(results), warnings=tuple(warnings)), results


class MatrixSpectrum(Spectrum):
    """Its parameters are those of each optimised correlator, under the number of its level."""

    _assembly: Assembly
    _fits: list[Spectrum]
    _terms: list[int]

    @classmethod
    def of(
        cls,
        assembly: Assembly,
        fits: list[Spectrum],
        terms: list[int],
        source: Source | None,
        data: Any = None,
        options: Options | None = None,
    ) -> "MatrixSpectrum":
        """With the events that `options` ask for, which follow the data to linear order."""
        description, results = assembly.assembled(fits, terms)
        chi2, dof = (sum(getattr(fit, name) for fit in fits) for name in ("chi2", "dof"))
        Q = goodness(chi2, dof)
        description = replace(description, chi2=chi2, dof=dof, Q=Q, order=assembly.order)

        def points() -> np.ndarray:
            return np.concatenate([fit._points for fit in fits])

        events = None
        if source is not None and options is not None:
            events = events_of(results, source.inputs, options)
            description = replace(description, errors=options.error_method)
        spectrum = cls(description, Contents(results, results, events), points, source, data)
        spectrum._assembly, spectrum._fits, spectrum._terms = assembly, fits, terms
        return spectrum

    @cached_property
    def _parametrisation(self) -> Joined:  # type: ignore[override]
        return Joined(
            [fit._parametrisation for fit in self._fits],
            self._terms,
            len(self.masses) - len(self.levels),
        )

    def _starts(self, priors: dict[Place, Any]) -> list[Any]:
        for place in priors:
            name = place[0]
            if name not in NAMES:
                continue
            if name not in ("levels", "masses") or place[-1] >= len(getattr(self, name)):
                raise ODEError(
                    f"the prior {spelt(place)} has no place in a fit of optimised correlators: "
                    "give priors on the levels that were found, or set order for a joint fit"
                )
        return [self._parametrisation]

    def _with_fit(self, p: Any, parametrisation: Any, changes: dict[str, Any]) -> "MatrixSpectrum":
        parts = [
            fit._with_fit(parametrisation.of_part(p, index), part, {})
            for index, (fit, part) in enumerate(zip(self._fits, parametrisation.parts))
        ]
        refined = self.of(self._assembly, parts, self._terms, self._source, self._data)
        refined._description = replace(refined._description, **changes)
        return refined

    def _to_plain(self) -> dict[str, Any]:
        blank = np.zeros(len(self._description.axis))
        stored = spectrum_to_plain(
            self._description, self._contents, blank, storable(self._source, self._data)
        )
        parts = {
            k: getattr(self._assembly, k)
            for k in ("real", "imag", "order", "last", "elements", "swaps", "mixing")
        }
        stored["block"] = {
            k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in parts.items()
        }
        stored["block"] |= {
            "fits": [fit._stored_form() for fit in self._fits],
            "terms": list(self._terms),
        }
        return stored

    @classmethod
    def from_block(cls, stored: Mapping[str, Any]) -> "MatrixSpectrum":
        description, contents, _, data = spectrum_from_plain(stored)
        block = dict(stored["block"])
        fits, terms = [Spectrum.from_dict(one) for one in block.pop("fits")], block.pop("terms")
        arrays: dict[str, Any] = {
            k: np.array(v, object) if isinstance(v, list) else v for k, v in block.items()
        }
        spectrum = cls.of(Assembly(description, **arrays), fits, terms, None, data)
        Spectrum.__init__(spectrum, description, contents, spectrum._make_points, None, data)
        return spectrum


Spectrum._from_block = MatrixSpectrum.from_block
