"""What all results share: their data, settings and warnings, their tables, and storage."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any, ClassVar, Self

import gvar as gv
import numpy as np

from ..data.inputs import dependence_of, primary_gvars
from ..data.source import Source
from ..dumping import FORMAT, Storable, with_primaries
from ..exceptions import ODEError, to_report
from ..extras import import_extra
from ..options import plain, values_of
from .description import state_names
from .states import States
from .summary import cells, coefficient_cells, recovered_options
from .tables import Table

_CLASSES_WITH_FROM_DICT = {
    "spectrum": "Spectrum",
    "model average": "ModelAverage",
    "three-point": "ThreePoint",
}


class Result(Storable):
    """A subclass sets `_kind` and `warnings`, and has `_table`, `_brief_rows`, `_to_plain` and
    `_from_plain`. An analysis hands it over through `finished`."""

    warnings: list[str]
    _source: Source | None = None
    _data: Any = None
    """A result that has no source, such as a loaded one, keeps its data here."""
    _of_matrix: ClassVar[Any]
    """The subclass for results of the block ODE sets this to itself."""
    _poor_fit: str = (
        "the fit is poor ({}), so its errors cannot be trusted: raise tmin or the order, and check "
        "tp"
    )
    """A poor Q draws this warning, whose advice suits the kind of result."""

    @property
    def settings(self) -> dict[str, Any]:
        """With these options, the same analysis of the same data gives this result again."""
        choices = self._choices()
        # Beside tsrc, a negative tp would also flip the signs of the slices that wrap round.
        periods = values_of(choices.get("tp"))
        if "tsrc" in self._given and any(period and period < 0 for period in periods):
            del choices["tp"]
        return plain(choices | self._given)

    @cached_property
    def _given(self) -> dict[str, Any]:
        """The user gave these options. The default serves the dumps that lack them."""
        return {}

    def _choices(self) -> dict[str, Any]:
        """The analysis chose these, and giving them as options leads to the same result."""
        return {}

    def _warned(self, *texts: str) -> Self:
        """Return a copy with these warnings added."""
        return self._with(warnings=list(dict.fromkeys([*self.warnings, *map(str, texts)])))

    @property
    def _checked(self) -> "Result":
        """The final check looks at this result."""
        return self

    @property
    def _fit_quality(self: Any) -> dict[str, Any]:
        return {"chi2": self.chi2, "dof": self.dof, "Q": self.Q}

    def _brief_rows(self) -> list[dict[str, Any]]:
        """Each state has its name as "state", and its "mass", window and "Q" as far as known."""
        return [self._fit_quality]

    def _rows(self) -> list[dict[str, Any]]:
        """Each state has a row of GVars, numbers and text. A row may lack some of the columns."""
        return [
            {"state": row["state"], "mass": row["mass"], **self._error_parts(row["mass"]), **row}
            for row in self._brief_rows()
        ]

    def _error_parts(self, value: Any) -> dict[str, float]:
        inputs = self._known_model_inputs()
        model = value.partialvar(inputs) if inputs is not None and len(inputs) else 0.0
        return {"statistical_error": max(value.var - model, 0) ** 0.5, "model_error": model**0.5}

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each state, and GVars in its cells. It needs pandas."""
        return import_extra("pandas", "pandas").DataFrame(self._rows())

    @property
    def data(self) -> Any:
        """The results are correlated with these GVars, which stand for the input."""
        return self._data if self._source is None else self._source.data

    @property
    def _quoted(self) -> np.ndarray:
        """These GVars hold all of the result's model errors."""
        return np.zeros(0, object)

    @cached_property
    def model_inputs(self) -> np.ndarray:
        """These GVars carry the part of the error that does not come from the data."""
        inputs = self._known_model_inputs()
        if inputs is None:
            raise ODEError(
                "this result was stored without the inputs of its errors: dump results whole, as "
                "in gvar.dump(result, file), to keep them"
            )
        return inputs

    def _known_model_inputs(self) -> np.ndarray | None:
        if "model_inputs" in vars(self):
            return self.model_inputs
        if self._source is not None:
            return primary_gvars(self._source.model_primaries(self._quoted), self._source.cov)
        ours, foreign = dependence_of(self._quoted)
        if len(foreign) and not ours:
            return None
        return np.array(
            [gvar for one in ours if not one.origin.chain for gvar in one.gvars], object
        )

    def _table(self) -> Table:
        """It leaves out the warnings, which the command sends to standard error."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._table_with_warnings())

    def _repr_html_(self) -> str:
        return self._table_with_warnings().html()

    def _table_with_warnings(self) -> Table:
        table = self._table()
        return replace(table, below=[*table.below, *map("warning: {}".format, self.warnings)])

    def _stored_form(self) -> dict[str, Any]:
        stored, settings = super()._stored_form(), plain(self._given)
        if "like" in settings:
            settings["like"] = settings["like"]._dumped_form()
        return stored | {"warnings": list(self.warnings), "settings": settings}

    @classmethod
    def _read(cls, stored: Any) -> Self:
        """Read a stored form of this release or of an earlier one."""
        cls._check_format(stored)
        try:
            result = cls._from_plain(stored)
            if "block" in stored:
                result = cls._of_matrix.restored(result, stored["block"])
            if "model_inputs" in stored:
                result.model_inputs = np.array(stored["model_inputs"], object)
            settings = plain(stored.get("settings", result._given))
            if "like" in settings:
                settings["like"] = cls._read(settings["like"])
            return result._with(_given=settings)
        except ODEError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ODEError(
                f"the stored {cls._kind} is incomplete or damaged ({error!r:.80}): load the file "
                "as gvar.dump wrote it"
            ) from error

    @classmethod
    def _check_format(cls, stored: Any) -> None:
        is_ours = isinstance(stored, Mapping) and "format" in stored
        if is_ours and stored["format"] != FORMAT:
            raise ODEError(
                f"the {cls._kind} is stored in format {stored['format']!r:.20}, and this release "
                f"reads format {FORMAT}: upgrade lsqfit_ode"
            )
        kind = str(stored.get("kind")) if is_ours else ""
        if kind == cls._kind:
            return
        if kind in _CLASSES_WITH_FROM_DICT:
            raise ODEError(
                f"this is no stored {cls.__name__} but a stored {kind}: pass it to "
                f"{_CLASSES_WITH_FROM_DICT[kind]}.from_dict"
            )
        raise ODEError(
            f"this is no stored {cls._kind}: pass what {cls.__name__}.to_dict() returned"
        )

    def _dumped_form(self) -> dict[str, Any]:
        inputs = self._known_model_inputs()
        return self._stored_form() | ({} if inputs is None else {"model_inputs": list(inputs)})

    def __reduce__(self) -> tuple[Any, ...]:
        raise ODEError(
            f"pickle would lose the correlations of a {type(self).__name__}: use gvar.dump, "
            "or fit_many for work in other processes"
        )

    def __deepcopy__(self, _: Any) -> Self:
        """A result never changes what it holds, so copies can share it."""
        return self._with()


class ResultByKey(Result, Mapping[Any, Any]):
    """It is a mapping of other results, which a subclass puts into `_members`."""

    _members: dict[Any, Any]

    def __getitem__(self, key: Any) -> Any:
        return self._members[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


class ResultWithDict(Result):
    """The stored form of such a result is public."""

    def to_dict(self) -> dict[str, Any]:
        """Return plain values and GVars with a format number, for `gvar.dump`."""
        return with_primaries(self._stored_form(), self._known_model_inputs())

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Rebuild the result that `to_dict` described, in this release or an earlier one."""
        return cls._read(stored)


def described(name: str) -> Any:
    """Make a read-only attribute of what the description holds under this name."""
    return property(attrgetter(f"_description.{name}"))


class ResultWithStates(ResultWithDict, States):
    """A fit and an average share this. A subclass has `_evaluated`."""

    tp = described("tp")
    chi2 = described("chi2")
    dof = described("dof")
    Q = described("Q")
    binsize = described("binsize")
    nconf = described("nconf")

    @property
    def tmin(self) -> Any:
        return self._description.common(self._description.tmin)

    @property
    def tmax(self) -> Any:
        return self._description.common(self._description.tmax)

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        return list(map(str, self._description.warnings))

    def _warned(self, *texts: str) -> Self:
        warnings = to_report(dict.fromkeys((*self._description.warnings, *texts)))
        return self._with(_description=replace(self._description, warnings=warnings))

    @property
    def _quoted(self) -> np.ndarray:
        return self._results

    @cached_property
    def _given(self) -> dict[str, Any]:
        return self._choices() | recovered_options(self._description)

    def _choices(self) -> dict[str, Any]:
        axis = self._description.axis
        symmetric = {"symmetric": not axis.two_sided} if axis.period.any() else {}
        return {"tp": self.tp, **symmetric, "tmin": self.tmin, "tmax": self.tmax}

    def _evaluated(self, times: np.ndarray) -> np.ndarray:
        """Return the model as GVars, channel × time."""
        raise NotImplementedError

    def _means(self, times: np.ndarray) -> np.ndarray:
        """Return the means of `_evaluated`. A subclass may know a faster way to them."""
        return gv.mean(self._evaluated(times))

    def __call__(self, t: Any) -> Any:
        """Return the model at the times `t`, as GVars arranged like the data."""
        try:
            times = np.asarray(t, dtype=float)
        except (TypeError, ValueError):
            raise ODEError(f"{t!r:.40} is no time: give a number or an array of numbers") from None
        with np.errstate(all="ignore"):
            values = self._evaluated(times.ravel())
        return self._description.by_member([row.reshape(times.shape)[()] for row in values])

    def _brief_rows(self) -> list[dict[str, Any]]:
        names = state_names(self._description.terms)
        return [
            {"state": name, "mass": mass, **self._fit_quality}
            for name, mass in zip(names, self._states.masses)
        ]

    def _rows(self) -> list[dict[str, Any]]:
        rows, window = super()._rows(), cells("tmin", self.tmin) | cells("tmax", self.tmax)
        for row, numbers in zip(rows, coefficient_cells(self._description, self._states)):
            # χ², dof and Q move to the last columns.
            quality = {name: row.pop(name) for name in self._fit_quality}
            row |= numbers | window | quality
        return rows
