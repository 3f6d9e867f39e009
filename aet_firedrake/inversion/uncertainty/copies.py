"""The error of a result, found by simulating from it: make copies of a likely truth, measure them, and fit them.

Noise is the smaller part of the error. The copies live on a finer mesh, have sharper edges than the result, and differ
at random where the data do not decide. So their errors hold the mesh's, the regulariser's and the unseen part too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Function

from ...core.array_types import Floats
from ...core.messages import note
from ...core.parallel import extremes
from ...mesh.fields import fill, neighbour_means
from ..checks.blind_spots import level_factor, warn_of_hidden_layer
from ..methods.gauss_newton import GaussNewton
from ..objective.unknowns import Unknowns
from ..regions import Regions
from ..run import Run
from ..state import like_control
from .estimate import Estimate
from .refits import Refits
from .stand_in import StandIn


@dataclass(frozen=True)
class Copying:
    """Fitted to random bodies. benchmarks/error_bars.py measures them on others."""

    copies: int = 8
    #: A node's variance is at least this share of the mean over its neighbours, since an edge may lie a cell away.
    of_neighbours: float = 1.0
    #: Of the mean deviation in a region, this share does not average out over it.
    coherent: float = 0.5
    #: A positive fit counts as at most so many times its copy's greatest value.
    overshoot: float = 3.0
    #: The copies' levels span these powers of the factor that blind places suggest, which itself falls short.
    level_powers: tuple[float, float] = (0.5, 2.0)


@dataclass
class Fitted:
    #: The unknowns that each fit so far has found, in rows.
    controls: Floats | None = like_control()


class Copies:
    """The first three fits tell the causes apart: clean data from the run's own mesh, from the finer one, and noisy."""

    name = "copies"
    _FIRST_COPY: int = 3

    def __init__(self, run: Run, method: GaussNewton, memory: Fitted, constants: Copying | None = None) -> None:
        self._run, self._constants, self.memory = run, constants or Copying(), memory
        self._refits = Refits(run, method)
        self.count = 1 + self._FIRST_COPY + self._constants.copies

    @property
    def solves(self) -> int:
        return self._refits.solves

    def advance(self, number: int) -> None:
        """Make the stand-in for the truth, or else one more fit."""
        stand_in, run = self._stand_in, self._run
        if number == 0:
            return
        index = number - 1
        values = stand_in.measured(self._number_of(index), is_on_own_mesh=index == 0)
        if index >= self._FIRST_COPY - 1:
            noises = (residual.noise_draw(index) for residual in self._refits.residuals)
            values = [clean + noise for clean, noise in zip(values, noises, strict=True)]
        earlier = np.empty((0, run.problem.unknowns.size)) if self.memory.controls is None else self.memory.controls
        self.memory.controls = np.vstack([earlier, self._refits.of_other_data(values).control])

    def estimate(self, regions: Regions | None) -> Estimate:
        run, levels, stand_in = self._run, self._run.levels, self._stand_in
        controls = np.asarray(self.memory.controls)
        warn_of_hidden_layer(run)
        truths = self._truths(len(controls))
        fits = self._fits(controls, truths)
        result, errors = levels.injected(run.point.model_control, run.state.level), (fits - truths)[self._FIRST_COPY :]
        change = result - levels.injected(stand_in.point.model_control, stand_in.level)
        std = np.sqrt(self._with_neighbours(np.maximum((errors**2).mean(axis=0), change**2)))
        if levels.settings.bounds is not None:
            note("The error bars take the bounds as true, and are narrower where the result lies near one.")
        return Estimate(
            std=std,
            errors=abs(errors).mean(axis=0),
            sizes=abs(truths[self._FIRST_COPY :]).mean(axis=0),
            causes=self._causes(fits, truths),
            region_std=None if regions is None else self._region_std(regions, errors, change, std, truths[0]),
            draw=_Draws(levels.problem_on(0).parametrisation.controls, result, std, errors),
            method=f"{len(errors)} simulated copies of the body",
            numbers_std=self._numbers_std(controls[self._FIRST_COPY :]),
        )

    def _truths(self, count: int) -> Floats:
        """Return in rows the bodies behind so many fits, on the given mesh, at the levels that blind places allow."""
        levels, stand_in, constants = self._run.levels, self._stand_in, self._constants
        bodies = (stand_in.copy(self._number_of(index)) for index in range(count))
        truths = np.array([levels.injected(body, stand_in.level) for body in bodies])
        factors = self._run.once(level_factor) ** np.linspace(*constants.level_powers, constants.copies)
        truths[self._FIRST_COPY :, levels.problem_on(0).parametrisation.controls.first.entries] *= factors[:, None]
        return truths

    def _fits(self, controls: Floats, truths: Floats) -> Floats:
        """Return the fits on the given mesh, capped: a value that the data do not hold can run away in a short fit."""
        run, levels, to_model = self._run, self._run.levels, self._run.problem.parametrisation.to_model
        fits = np.array([levels.injected(to_model(control), run.state.level) for control in controls])
        if (first := levels.problem_on(0).parametrisation.controls.first).is_positive:
            greatest = extremes(levels.comm, truths[:, first.entries].T)[1]
            fits[:, first.entries] = np.minimum(fits[:, first.entries], self._constants.overshoot * greatest[:, None])
        return fits

    def _causes(self, fits: Floats, truths: Floats) -> dict[str, Floats]:
        """Return the size of the copies' error by cause.

        β answers to the noise and to the mesh's error, so where the data decide, these two share its bias.
        """
        levels, stand_in, (on_own_mesh, clean, noisy) = self._run.levels, self._stand_in, fits[: self._FIRST_COPY]
        errors = abs(fits - truths)
        seen = (1 - levels.injected(stand_in.doubt, stand_in.level)) * errors[self._FIRST_COPY - 1]
        unseen = errors[self._FIRST_COPY :].mean(axis=0) - seen
        if stand_in.level == self._run.state.level:
            note(f"The error bars leave out the error of the mesh, since {levels.why_no_finer}.")
            return {"noise": seen, "unseen": unseen}
        noise, mesh = abs(noisy - clean), abs(clean - on_own_mesh)
        # The copies' noise is drawn from the residual, and what that has beyond the noise is the mesh's error.
        excess = np.sqrt(max(1.0, *(residual.chi_squared or 0.0 for residual in self._refits.residuals)))
        of_noise = noise / excess / (noise + mesh).clip(np.finfo(float).tiny)
        return {"noise": of_noise * seen, "mesh": (1 - of_noise) * seen, "unseen": unseen}

    def _region_std(self, regions: Regions, errors: Floats, change: Floats, std: Floats, body: Floats) -> Floats:
        of_copies, coherent = (regions.means(errors) ** 2).mean(axis=0), self._constants.coherent * regions.means(std)
        return np.sqrt(of_copies + regions.means(change) ** 2 + regions.border_pull(body) ** 2 + coherent**2)

    def _numbers_std(self, controls: Floats) -> dict[str, Floats]:
        """Return by name the deviations of the numbers that were found besides the controls."""
        values_of = self._run.problem.parametrisation.values_of
        own, fits = values_of(self._run.point.control), [values_of(control) for control in controls]
        return {
            name: np.sqrt(np.mean([(fit[name] - true) ** 2 for fit in fits], axis=0) + (own[name] - true) ** 2)
            for name, true in self._stand_in.numbers.items()
        }

    @cached_property
    def _stand_in(self) -> StandIn:
        return StandIn(self._run, self._refits)

    def _number_of(self, index: int) -> int | None:
        return index if index >= self._FIRST_COPY else None

    def _with_neighbours(self, variance: Floats) -> Floats:
        spread = variance.copy()
        for part in (part for part in self._run.levels.problem_on(0).parametrisation.controls if part.is_field):
            around = neighbour_means(fill(Function(part.space), variance[part.entries]))
            spread[part.entries] = np.maximum(variance[part.entries], self._constants.of_neighbours * around)
        return spread


@dataclass(frozen=True, eq=False)
class _Draws:
    """A draw is the result plus a random sum of the copies' errors, scaled at each node to the deviation there."""

    controls: Unknowns
    result: Floats
    std: Floats
    errors: Floats

    def __call__(self, seed: int, number: int) -> Floats:
        factors = np.random.Generator(np.random.Philox(key=[seed % 2**64, number])).standard_normal(len(self.errors))
        step = self.std * (factors @ self.errors) / np.linalg.norm(self.errors, axis=0).clip(np.finfo(float).tiny)
        return self.controls.moved(self.result, step)
