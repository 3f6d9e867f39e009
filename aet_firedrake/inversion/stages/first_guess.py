"""Where a run starts: the first guess, the scales that it sets, and the βs that a search begins with."""

from dataclasses import dataclass

import numpy as np

from ...core.array_types import Floats
from ...core.errors import SolverError
from ...core.parallel import total
from ..beta.rule import Rule
from ..objective.problem import Problem
from ..objective.scales import scales_at
from ..objective.terms import Point
from ..patterns import noise
from ..run import Run, Stage
from ..state import FIT, SEARCH, Scales, Step


@dataclass
class FirstGuess(Stage):
    """The history's first row. `guess` is the caller's, or None for the model's. `betas` may be settled already."""

    guess: Floats | None
    betas: dict[str, float] | None = None
    rule: Rule | None = None
    #: Unless the `rule` knows better, a search starts where the regulariser pushes back this many times as hard as
    #: noise pushes on a node.
    first_beta: float = 1.5
    #: Fitted to examples. Integrals, and data that the model trusts unevenly, tell fields apart less well. With them,
    #: a field that the model adds is held this many times as hard.
    for_added_fields: float = 2.5
    name = "first guess"

    def step(self, run: Run) -> Step | None:
        if run.state.steps:
            return None
        self._start_at(run, self._first_point(run))
        return Step()

    def progress(self, run: Run) -> str:
        return "choosing β, trial 1" if self.code == SEARCH else ""

    def _first_point(self, run: Run) -> Point:
        point = run.problem.evaluate(run.levels.models_guess() if self.guess is None else self.guess)
        if not np.isfinite(run.problem.totals(point)[0]):
            raise SolverError("the model's output is not finite at the first guess; give another first guess")
        return point

    def _start_at(self, run: Run, point: Point) -> None:
        problem, state = run.problem, run.state
        run.point, state.scales = point, scales_at(problem, point)
        if self.betas:
            state.betas = dict(self.betas)
            return
        state.betas = dict.fromkeys((unknown.name for unknown in problem.unknowns), 0.0)
        state.betas |= {term.unknown.name: float(term.unknown.beta or 0) for term in problem.regularisers}
        if problem.automatic and self.rule and (beta := self.rule.first_beta(run)):
            state.betas |= {unknown.name: beta for unknown in problem.automatic}
        elif problem.automatic:
            balances = _noise_over_regulariser(problem, point, state.scales)
            state.betas |= {name: self.first_beta * balance for name, balance in balances.items()}
            if all(data.space is None or data.weights is not None for data in run.levels.observations):
                for unknown in (part for part in problem.automatic if part.control >= run.levels.count):
                    state.betas[unknown.name] *= self.for_added_fields
        self.code = SEARCH if problem.automatic else FIT


@dataclass
class ScaleFirstGuess(FirstGuess):
    """A first step that the model takes for us, along a direction in which the iteration would go astray."""

    guess: None = None
    #: It is taken if it leaves at most this share of the misfit.
    clear_gain: float = 0.9
    name = "scale first guess"

    def step(self, run: Run) -> Step | None:
        problem, given = run.problem, run.point
        if run.state.steps or (control := run.levels.improved_guess(given)) is None:
            return None
        improved = problem.evaluate(control)
        if not problem.totals(improved)[0] < self.clear_gain * problem.totals(given)[0]:
            return None
        self._start_at(run, improved)
        run.state.iteration = 1
        return Step(problem.unknowns.relative_change(given.control, control))


class StartAgain(FirstGuess):
    """After a search for β, go back to the first guess, for a method that must run its whole course."""

    name = "start again"

    def step(self, run: Run) -> Step | None:
        if run.state.steps or not run.problem.automatic:
            return None
        run.point, run.state.iteration = self._first_point(run), 0
        return Step()


def _noise_over_regulariser(problem: Problem, point: Point, scales: Scales) -> dict[str, float]:
    """Return, for each unknown whose β is open, the gradient norm of the misfit for noise over that for a ripple."""
    slopes = {}
    for term in problem.data_terms:
        scale = scales.terms[term.name]
        residual = scale * noise(problem.comm, term.operator.positions, term.components, 1).ravel()
        # Only where there are data does the noise push.
        slopes[term.name] = term.slope(residual, 0.1 * scale) / (term.coverage or 1.0)
    quadrature = {term.name: term.quadrature_weights for term in problem.data_terms}
    of_noise = np.abs(problem.linearised(point).adjoint(quadrature, slopes))
    of_ripple = np.zeros_like(of_noise)
    for regulariser in problem.regularisers:
        unknown, scale = regulariser.unknown, scales.terms[regulariser.name]
        pattern = noise(problem.comm, unknown.positions, unknown.components).ravel()
        ripple = regulariser.change(scales.unknowns[unknown.name] * pattern)
        ripple *= scale / regulariser.capped_mean(ripple)
        of_ripple[unknown.entries] += np.abs(regulariser.adjoint(regulariser.slope(ripple, 0.1 * scale)))
    return {
        unknown.name: float(
            np.divide(*total(problem.comm, of_noise[unknown.entries].sum(), of_ripple[unknown.entries].sum()))
        )
        for unknown in problem.automatic
    }
