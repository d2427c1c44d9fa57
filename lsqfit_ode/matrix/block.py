"""A whole matrix through the block ODE: its levels, and the overlaps that go with them."""

from dataclasses import replace
from functools import cached_property

import gvar as gv
import numpy as np
from scipy.sparse import csr_array

from ..data.layout import MatrixLayout
from ..data.source import Source
from ..exceptions import ODEError
from ..fit.description import Description, padded_times
from ..fit.matrix_form import MatrixForm
from ..fit.tying import spectrum_from
from ..ode.axis import Axis
from ..ode.tolerances import TIME_TOLERANCE, TINY
from ..options import Options
from .block_ode import Eigenvectors, best_block, without
from .hermitian import Hermitian
from .levels import Level, fitted_levels
from .mixing import mixing_errors
from .principal import shifted
from .spectrum import Assembly, MatrixSpectrum

OVERLAP_TIMES, OVERLAP_DRIFT = (0.7, 1.0, 1.5, 2.2, 3.3), 1.5
"""Overlaps are read off at the best of these times, in units of ts. The error from states above
the basis is so many times their change until half as late again."""

_THERMAL = (
    "the data holds a constant term, listed in masses as zero and left out of levels: it is a "
    "vacuum or thermal contribution, and was removed from the fits by C(t) - C(t + 1)"
)


class Block:
    def __init__(
        self,
        source: Source,
        layout: MatrixLayout,
        whole: Hermitian,
        options: Options,
        shift: bool = False,
        solved: tuple[int, Eigenvectors] | None = None,
    ) -> None:
        """With `shift`, for C(t) - C(t + 1)."""
        self.source, self.layout, self.whole, self.options = source, layout, whole, options
        self.shift, self.matrices = shift, without(whole.matrices, whole.excluded)
        self.matrices = shifted(self.matrices) if shift else self.matrices
        solved = solved or best_block(self.matrices, whole.last_time(options))
        if solved is None:
            raise ODEError(
                "the matrix is not positive definite beyond its errors for any operator: check the "
                "signs of the diagonal, or gather more samples"
            )
        self.order, self.vectors = solved
        self.t0 = float(self.vectors.matrices.times[self.vectors.t0])

    @cached_property
    def levels(self) -> list[Level]:
        count = len(self.layout.srcs)
        return fitted_levels(self.source, self.whole, self.vectors, self.options, count)

    def spectrum(self) -> MatrixSpectrum:
        fits = [spectrum_from(one.solution, one.source, one.options) for one in self.levels]
        terms = [level.term for level in self.levels]
        return MatrixSpectrum.of(self.assembly, fits, terms, self.source, options=self.options)

    @cached_property
    def assembly(self) -> Assembly:
        directions = np.array([self._direction(level) for level in self.levels])
        last = float(self.levels[0].solution.points.axis.time.max())
        return Assembly(
            self._description(),
            directions[:, 0].T,
            directions[:, 1].T,
            self.order,
            last,
            self._elements_at(last),
            self.unknown[len(self.vectors.rows) :],
            mixing_errors(
                self.vectors, [one.state for one in self.levels], [one.mass for one in self.levels]
            ),
        )

    def _direction(self, level: Level) -> np.ndarray:
        """The real and imaginary parts of H(t) v / v† H(t) v, at the time where that is known best.

        How it still drifts with time gives an error for the states above the basis.
        """
        solved, count, correlator = self.vectors, len(self.layout.srcs), level.source.gvars
        matrices, own = solved.matrices, solved.vectors[level.state]
        ratios = matrices.mean[:, :count] @ own / gv.mean(correlator)[:, None]
        unit = np.sqrt(np.abs(matrices.mean[solved.t0].diagonal()[:count])) + TINY
        last = np.searchsorted(
            matrices.times, level.solution.points.axis.time.max() - TIME_TOLERANCE * matrices.step
        )
        options = []
        for time in np.unique(
            np.minimum(
                np.rint(solved.ts * np.array(OVERLAP_TIMES)), max(last - 1, solved.t0)
            ).astype(int)
        ):
            mean, jacobian = solved.direction(level.state, count, time)
            drift = OVERLAP_DRIFT * (ratios[min(time + max(time // 2, 2), last)] - ratios[time])
            scatter = np.linalg.norm(jacobian @ matrices.factor, axis=1) / correlator[time].mean
            options.append(
                (
                    np.linalg.norm(np.hypot(scatter, np.abs(drift)) / unit),
                    time,
                    mean,
                    jacobian,
                    drift,
                )
            )
        _, time, mean, jacobian, drift = min(options, key=lambda option: option[0])
        # The level's amplitude is that for a fixed vector, which is normalised only on average.
        scale = correlator[solved.t0] ** 0.5 / correlator[time]
        return np.array(
            [
                self.source.tied(take(mean), take(jacobian)) * scale
                + take(drift) * self.unknown[level.state]
                for take in (np.real, np.imag)
            ]
        )

    @cached_property
    def unknown(self) -> np.ndarray:
        """For each state a unit normal for the drift of its overlaps, then one for mixing."""
        masses = np.array([level.mass for level in self.levels])
        return self.source.model_inputs("block", masses, 2 * len(self.vectors.rows)).gvars

    def _elements_at(self, time: float) -> np.ndarray | None:
        """Of each channel, if there is a constant to be found in them."""
        if not self.shift:
            return None
        plain = self.source.measurements
        index = [c.start + int(np.abs(c.times - time).argmin()) for c in plain.channels]
        picked = csr_array(
            (np.ones(len(index)), (np.arange(len(index)), index)), (len(index), len(plain.mean))
        )
        return self.source.tied(plain.mean[index], picked)

    def _description(self) -> Description:
        """Without the states, which `Assembly` adds."""
        plain, ground = self.source.measurements, self.levels[0]
        first = Description.of(ground.solution, ground.source.measurements, ground.options)
        count, solved = len(plain.channels), self.vectors
        form = MatrixForm(
            tuple(self.layout.positions[channel.path[0]] for channel in plain.channels),
            tuple(map(complex, self.whole.phases)),
            solved.vectors.dtype == complex,
        )
        t0, ts = solved.matrices.times[[solved.t0, solved.ts]]
        note = (
            f"block ODE of order {self.order} and rank {len(solved.rows)} at t0 = {t0:g}, ts = "
            f"{ts:g}; each level is fitted in its own optimised correlator"
        )
        period = np.full(count, self.whole.matrices.period or self.whole.two_sided)
        return replace(
            first,
            axis=Axis(
                np.arange(count), np.full(count, t0), period, plain.step, first.axis.two_sided
            ),
            paths=tuple(channel.path for channel in plain.channels),
            channel_of=tuple(range(count)),
            data_times=tuple(padded_times(channel, plain.step) for channel in plain.channels),
            srcs=self.layout.srcs,
            tmin=first.tmin * count,
            tmax=first.tmax * count,
            notes=(*plain.notes, *self.whole.notes, note),
            warnings=(*self.whole.warnings, *[_THERMAL] * self.shift),
            form=form,
        )
