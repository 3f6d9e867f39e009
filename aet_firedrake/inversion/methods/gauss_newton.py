"""The default method: primal-dual Gauss-Newton steps on an ever less smoothed objective. See docs/method.md."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.array_types import Floats, Mask
from ...core.errors import SolverError
from ...core.parallel import total
from ...tape.linear_solver import solving_to
from ...tape.solver_options import Options
from ..objective.penalties import is_absolute_value, is_square
from ..objective.problem import Point, Problem
from ..objective.terms import Reweighting, sizes
from ..state import State, Step, StopReason
from .normal_equations import NormalEquations

# The flexible form keeps its directions orthogonal. Plain CG amplifies rounding a millionfold where data are missing.
_PRECONDITIONED_CG: Options = {
    "ksp_type": "fcg",
    "ksp_fcg_truncation_type": "standard",
    "ksp_atol": 0.0,
    "ksp_norm_type": "natural",
    "pc_type": "python",
}


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """The constants of the default method. None has a unit."""

    max_iterations: int = 100
    #: The smoothing ε of a misfit, and of a regulariser, starts at these multiples of the term's scale.
    first_epsilons: tuple[float, float] = (3.0, 1.0)
    #: It shrinks by this factor an iteration,
    shrink: float = 0.4
    #: down to these multiples of the current residual and of the operand's scale.
    last_epsilons: tuple[float, float] = (0.2, 0.01)
    #: Edges sharpen faster with more smoothing, so on a refined mesh ε grows again by this factor.
    refined_epsilons: float = 25.0
    #: Values that can reach zero would have ε shrink for ever. They count as at least this share of their scale.
    least_size: float = 1e-4
    #: Of the dual variables' correction. Below one it cannot cancel a weight, which would amplify rounding errors.
    dual_share: float = 0.8
    #: CG stops after this many steps, or at this share of its first residual: the weights will change anyway.
    cg_steps: int = 15
    cg_tolerance: float = 0.3
    #: Where the model smooths, or every term is a square, the residual says little and a better step pays. CG then
    #: takes up to this many steps,
    thorough_cg_steps: int = 40
    #: until two of them gain less than this share of the gain so far and of what is left of J,
    #: a tighter one if every term is a square, since no weight will then change,
    cg_gain: tuple[float, float] = (0.05, 0.005)
    #: or it promises to leave less than this share of J, which a linearisation seldom keeps.
    least_promised: float = 0.02
    #: So many of its directions are kept to precondition the next solve,
    recycled: int = 60
    #: unless J missed the promise by this share, which shows that the curvature has changed.
    stale_gap: float = 0.05
    #: The run stops when J's relative decrease and the relative step are both small,
    small_decrease: float = 3e-4
    small_step: float = 6e-4
    #: or when the decrease alone is negligible.
    negligible_decrease: float = 2e-6
    #: A step is halved, at most so often, until it gains this share of what the gradient promises.
    max_halvings: int = 12
    armijo: float = 1e-4
    #: The most that the logarithm of a positive control moves in one step.
    max_log_step: float = 1.5
    #: Noise can pull a positive control towards zero until the model is singular. It keeps this share of its mean.
    least_positive: float = 1e-8
    #: Iterative PDE solves for the value and the gradient go to a multiple of the last step, and to a limit at least.
    value_tolerance: tuple[float, float] = (1e-3, 1e-4)
    gradient_tolerance: tuple[float, float] = (0.1, 1e-2)
    #: Those inside CG need not follow the step.
    curvature_tolerance: float = 3e-2


class GaussNewtonSteps:
    def __init__(
        self, method: GaussNewton, problem: Problem, state: State, parameters: Options | None, options_prefix: str
    ) -> None:
        self._method, self._problem, self.max_iterations = method, problem, method.max_iterations
        limits = {"ksp_max_it": method.cg_steps, "ksp_rtol": method.cg_tolerance}
        self._are_squares = all(is_square(term.penalty) for term in problem.terms)
        self._is_thorough = any(state.scales.smoothed) or self._are_squares or state.rule == "evidence"
        if self._is_thorough:
            limits = {
                "ksp_max_it": method.thorough_cg_steps,
                "ksp_fcg_mmax": method.thorough_cg_steps,
                "ksp_rtol": 1e-9,
            }
        self.equations = NormalEquations(problem, _PRECONDITIONED_CG | limits, parameters, options_prefix)

    def step(self, state: State, point: Point) -> tuple[Point, Step]:
        method, problem, last_step = self._method, self._problem, state.history[-1].step or 1.0
        settled = self._shrink_smoothing(state, point)
        near = problem.reweight(point, state.epsilons)
        with solving_to(_following(last_step, *method.gradient_tolerance)):
            gradient = problem.gradient([one.slope for one in near], state.betas)

        curvatures, duals = self.set_curvature(state, near, self._held(point, gradient))
        with solving_to(method.curvature_tolerance):
            direction, cg_steps, promised = self._direction(state, point, gradient)

        with solving_to(_following(last_step, *method.value_tolerance)):
            new, decrease = self._line_search(state, point, gradient, direction)
        if new is None:
            reason = StopReason.SMALL_DECREASE if decrease < method.small_decrease else StopReason.NO_DESCENT
            return problem.evaluate(point.control), Step(0.0, cg_steps, reason if settled else None)
        for index in (index for index, term in enumerate(problem.terms) if is_absolute_value(term.penalty)):
            change = new.values[index] - point.values[index]
            if index < len(curvatures):
                state.duals[index] = _misfit_dual(near[index], curvatures[index], change)
            else:
                state.duals[index] = _regulariser_dual(near[index], duals.get(index), change)
        size = problem.controls.relative_change(point.control, new.control)
        if state.pairs is not None:
            reached = self._objective(state, new)
            if abs(promised - reached) > method.stale_gap * reached:
                state.pairs = None
        done = decrease < method.negligible_decrease or (decrease < method.small_decrease and size < method.small_step)
        return new, Step(size, cg_steps, StopReason.SMALL_DECREASE if settled and done else None)

    def set_curvature(
        self, state: State, near: list[Reweighting], fixed: Mask | None
    ) -> tuple[list[Floats], dict[int, Floats]]:
        """Update the equations. Give the misfits' curvatures, and the dual variables that the regularisers used."""
        problem = self._problem
        duals = {index: self._method.dual_share * dual for index, dual in state.duals.items()}
        curvatures = [_curvature(near[index], duals.pop(index, None)) for index in range(len(problem.misfits))]
        weights = [curvature * term.masses for curvature, term in zip(curvatures, problem.misfits, strict=True)]
        self.equations.update(weights, problem.stiffnesses(near, state.betas, duals), fixed=fixed)
        return curvatures, duals

    def solve_thoroughly(
        self, state: State, load: Floats, is_enough: Callable[[list[float]], bool]
    ) -> tuple[Floats, int]:
        equations = self.equations
        equations.precondition(state.scales.smoothed, [] if state.pairs is None else list(state.pairs))
        solution = equations.solve(load, is_enough=is_enough)
        state.pairs = np.array(equations.pairs[-self._method.recycled :]) if equations.pairs else None
        return solution

    def carry_to_finer_mesh(self, state: State) -> None:
        """The dual variables belong to the old mesh."""
        state.duals, state.pairs = {}, None
        state.epsilons = [epsilon * self._method.refined_epsilons for epsilon in state.epsilons]

    def _shrink_smoothing(self, state: State, point: Point) -> bool:
        """Set this iteration's ε, and say whether all have come to rest. Those of squares play no part."""
        method, problem, scales = self._method, self._problem, np.array(state.scales.terms)
        misfits = len(problem.misfits)
        is_regulariser = (np.arange(len(scales)) >= misfits).astype(int)
        smooth = np.array([is_square(term.penalty) for term in problem.terms])
        if not state.epsilons:
            state.typical_residuals = scales[:misfits].tolist()
            state.epsilons = (np.take(method.first_epsilons, is_regulariser) * scales).tolist()
            return bool(smooth.all())
        each = zip(problem.misfits, point.values, state.typical_residuals, strict=False)
        current = [term.capped_mean(values, typical) for term, values, typical in each]
        for (index, term, unknown), owner in zip(problem.regularised(), problem.owners, strict=True):
            # The first guess may have missed the scale. A positive control has its own; others have their variation.
            growth = unknown.mean_size(point.control) / state.scales.controls[owner] if unknown.positive else 0.0
            current.append(growth * scales[index] or term.capped_mean(point.values[index]))
        typical = np.maximum(current, method.least_size * scales)
        state.typical_residuals = typical[:misfits].tolist()
        floors = np.take(method.last_epsilons, is_regulariser) * typical
        shrunk = method.shrink * np.array(state.epsilons)
        state.epsilons = np.clip(floors, shrunk, np.where(is_regulariser, np.inf, state.epsilons)).tolist()
        return bool(((floors >= shrunk) | smooth).all())

    def _direction(self, state: State, point: Point, gradient: Floats) -> tuple[Floats, int, float]:
        """The step, the number of CG steps, and for a thorough solve the J that the quadratic model promises."""
        method, equations = self._method, self.equations
        if not self._is_thorough:
            equations.precondition(state.scales.smoothed)
            direction, cg_steps = equations.solve(-gradient)
            return direction, cg_steps, np.nan
        objective = self._objective(state, point)

        def is_enough(gains: list[float]) -> bool:
            left = objective - gains[-1]
            wanted = max(
                method.cg_gain[self._are_squares] * min(gains[-1], left), method.negligible_decrease * objective / 4
            )
            return left < method.least_promised * objective or (len(gains) > 2 and gains[-1] - gains[-3] < wanted)

        direction, cg_steps = self.solve_thoroughly(state, -gradient, is_enough)
        return direction, cg_steps, objective + total(self._problem.comm, gradient @ direction)[0] / 2

    def _objective(self, state: State, point: Point) -> float:
        problem = self._problem
        return float(problem.factors(state.betas) @ total(problem.comm, *problem.local_terms(point, state.epsilons)))

    def _held(self, point: Point, gradient: Floats) -> Mask | None:
        """The entries that the gradient presses against a bound."""
        controls = self._problem.controls
        if not controls.are_bounded:
            return None
        return np.where(gradient > 0, point.control <= controls.low, point.control >= controls.high)

    def _line_search(
        self, state: State, point: Point, gradient: Floats, direction: Floats
    ) -> tuple[Point | None, float]:
        """The first of ever shorter steps that lowers the smoothed objective enough, and the relative decrease.

        If there is none: None, and the relative decrease that the gradient promised.
        """
        method, problem, factors = self._method, self._problem, self._problem.factors(state.betas)
        *before, slope = total(problem.comm, *problem.local_terms(point, state.epsilons), gradient @ direction)
        # The objective without its outliers, which no step can lower.
        each = zip(problem.misfits, state.typical_residuals, state.epsilons, strict=False)
        misfits = [term.mass * term.integrand(np.array([typical]), epsilon)[0] for term, typical, epsilon in each]
        size = factors @ [*misfits, *before[len(misfits) :]]
        for halvings in range(method.max_halvings):
            control = self._moved(point.control, direction / 2**halvings)
            try:
                trial = problem.evaluate(control)
            except SolverError as error:
                # A long step can leave the range in which a model is solvable. A short one cannot.
                if halvings == method.max_halvings - 1:
                    raise
                state.solver_failures.append(str(error))
                continue
            *after, promised = total(
                problem.comm, *problem.local_terms(trial, state.epsilons), gradient @ (control - point.control)
            )
            decrease = factors @ np.subtract(before, after)
            if decrease >= method.armijo * max(-promised, 0.0):
                return trial, decrease / size
            if -slope / 2**halvings < method.negligible_decrease * size:
                break
        return None, -slope / size

    def _moved(self, control: Floats, step: Floats) -> Floats:
        """A positive control moves along its logarithm, which keeps it positive and suits high contrast."""
        method, moved = self._method, control + step
        for unknown in (unknown for unknown in self._problem.unknowns if unknown.positive):
            values = control[unknown.entries]
            factors = np.exp(np.clip(step[unknown.entries] / values, -method.max_log_step, method.max_log_step))
            least = np.minimum(values, method.least_positive * unknown.mean_size(control))
            moved[unknown.entries] = np.maximum(values * factors, least)
        return self._problem.controls.clip(moved)


def _following(last_step: float, factor: float, loosest: float) -> float:
    return min(loosest, max(factor * last_step, 1e-4 * loosest))


def _curvature(misfit: Reweighting, dual: Floats | None) -> Floats:
    """weight · (1 - dual · slope), formed in `dual`."""
    if dual is None:
        return misfit.weight
    dual *= misfit.slope
    np.subtract(1, dual, out=dual)
    dual *= misfit.weight
    return dual


def _misfit_dual(misfit: Reweighting, curvature: Floats, change: Floats) -> Floats:
    """Chan, Golub and Mulet's update: the slope, extrapolated along the step and put back into the unit ball."""
    change *= curvature
    change += misfit.slope
    return np.clip(change, -1, 1, out=change)


def _regulariser_dual(regulariser: Reweighting, dual: Floats | None, change: Floats) -> Floats:
    if dual is not None:
        change = change - dual * np.einsum("ij,ij->i", regulariser.slope, change)[:, None]
    updated = regulariser.slope + regulariser.weight[:, None] * change
    return updated / np.maximum(1, sizes(updated))[:, None]
