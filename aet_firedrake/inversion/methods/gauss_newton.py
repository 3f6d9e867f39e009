"""The default method: primal-dual Gauss-Newton steps on an ever less smoothed objective. See docs/method.md."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...core.array_types import Floats, Mask
from ...core.errors import SolverError
from ...core.parallel import total
from ...tape.linear_solver import solving_to
from ...tape.solver_options import Options
from ..objective.linearisation import Hessian, Linearisation
from ..objective.penalties import is_absolute_value, is_square
from ..objective.problem import Problem
from ..objective.terms import ByTerm, Point, Term, sizes
from ..run import Run
from ..state import Step, StopReason, by_term, like_control
from .method import Method

# The flexible form keeps its directions orthogonal. Plain CG amplifies rounding a millionfold where data are missing.
_PRECONDITIONED_CG: Options = {
    "ksp_type": "fcg",
    "ksp_fcg_truncation_type": "standard",
    "ksp_atol": 0.0,
    "ksp_norm_type": "natural",
    "pc_type": "python",
}


@dataclass(frozen=True, kw_only=True)
class GaussNewtonConstants:
    """The constants of the default method. None has a unit."""

    max_iterations: int = 100
    #: The smoothing ε of a misfit, and of a regulariser, starts at these multiples of the term's scale.
    first_epsilons: tuple[float, float] = (3.0, 1.0)
    #: It shrinks by this factor an iteration,
    shrink: float = 0.4
    #: down to these multiples of the current residual and of the operand's scale.
    last_epsilons: tuple[float, float] = (0.2, 0.01)
    #: Edges steepen faster with more smoothing, so on a refined mesh ε grows again by this factor.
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
    #: With at most so many data, an adjoint for each costs about as much as CG, and gives the exact step. Squares do
    #: as well without, since no reweighting magnifies what CG leaves.
    most_adjoints: int = 128
    #: The run stops when J's relative decrease and the relative step are both small,
    small_decrease: float = 3e-4
    small_step: float = 6e-4
    #: or when the decrease alone is negligible.
    negligible_decrease: float = 2e-6
    #: A step is halved, at most so often, until it gains this share of what the gradient promises.
    max_halvings: int = 12
    armijo: float = 1e-4
    #: Iterative PDE solves for the value and the gradient go to a multiple of the last step, and to a limit at least.
    value_tolerance: tuple[float, float] = (1e-3, 1e-4)
    gradient_tolerance: tuple[float, float] = (0.1, 1e-2)
    #: Those inside CG need not follow the step.
    curvature_tolerance: float = 3e-2


@dataclass
class GaussNewtonMemory:
    #: By term: the smoothing, the residuals' typical sizes, and the dual variables.
    epsilons: dict[str, float] = field(default_factory=dict)
    typical_residuals: dict[str, float] = field(default_factory=dict)
    duals: ByTerm = by_term()
    #: Recent directions of CG and their images: (pairs, 2, entries).
    secant_pairs: Floats | None = like_control()
    is_thorough: bool = False


class GaussNewton(Method):
    name = "gauss-newton"
    memory: GaussNewtonMemory

    def __init__(self, parameters: Options | None, prefix: str, constants: GaussNewtonConstants | None = None) -> None:
        super().__init__(parameters, prefix)
        self.constants, self.memory = constants or GaussNewtonConstants(), GaussNewtonMemory()
        self.max_iterations = self.constants.max_iterations

    def solver_defaults(self, problem: Problem) -> Options:
        constants = self.constants
        if not self.memory.is_thorough:
            steps = constants.cg_steps * max(term.observations.cg_effort for term in problem.data_terms)
            return _PRECONDITIONED_CG | {"ksp_max_it": steps, "ksp_rtol": constants.cg_tolerance}
        steps = constants.thorough_cg_steps
        return _PRECONDITIONED_CG | {"ksp_max_it": steps, "ksp_fcg_mmax": steps, "ksp_rtol": 1e-9}

    def advance(self, run: Run, problem: Problem) -> tuple[Point, Step]:
        constants, memory, point, last_step = self.constants, self.memory, run.point, run.state.history[-1].step or 1.0
        memory.is_thorough |= bool(run.state.scales.smoothed) or _are_squares(problem)
        is_settled = self._shrink_smoothing(run, problem)
        with solving_to(_following(last_step, *constants.gradient_tolerance)):
            gradient = self.linearised(problem, point).gradient(problem.slopes(point, memory.epsilons), run.state.betas)
        self.set_curvature(run, problem, _held(problem, point, gradient))
        with solving_to(constants.curvature_tolerance):
            direction, cg_steps, promised = self._direction(run, problem, gradient)
        self.equations_for(problem).release()

        with solving_to(_following(last_step, *constants.value_tolerance)):
            new, decrease = self._line_search(run, problem, gradient, direction)
        if new is None:
            reason = StopReason.SMALL_DECREASE if decrease < constants.small_decrease else StopReason.NO_DESCENT
            return problem.evaluate(point.control), Step(0.0, cg_steps, reason if is_settled else None)
        for term in (term for term in problem.terms if is_absolute_value(term.penalty)):
            self._move_dual(term, point.values[term.name], new.values[term.name])
        size = problem.unknowns.relative_change(point.control, new.control)
        if memory.secant_pairs is not None:
            reached = problem.combined(problem.term_values(new, memory.epsilons), run.state.betas)
            if abs(promised - reached) > constants.stale_gap * reached:
                memory.secant_pairs = None
        is_small = decrease < constants.small_decrease and size < constants.small_step
        is_done = is_settled and (is_small or decrease < constants.negligible_decrease)
        return new, Step(size, cg_steps, StopReason.SMALL_DECREASE if is_done else None)

    def linearised(self, problem: Problem, point: Point) -> Linearisation:
        """Return the derivatives, as a matrix if that pays."""
        most_adjoints = 0 if _are_squares(problem) else self.constants.most_adjoints
        return (self.memory.is_thorough and problem.jacobian(point, most_adjoints)) or problem.linearised(point)

    def set_curvature(self, run: Run, problem: Problem, fixed: Mask | None) -> Hessian:
        """Update the equations at the run's point, and return their Hessian."""
        memory, share, values = self.memory, self.constants.dual_share, run.point.values
        weights = {term.name: self._curvature(term, values[term.name]) for term in problem.data_terms}
        near = {
            term.name: term.reweight(values[term.name], memory.epsilons[term.name]) for term in problem.regularisers
        }
        duals = {name: share * dual for name, dual in memory.duals.items() if name in near}
        linearisation = self.linearised(problem, run.point)
        hessian = Hessian(linearisation, weights, linearisation.stiffnesses(near, run.state.betas, duals))
        self.equations_for(problem).update(hessian, fixed=fixed)
        return hessian

    def solve_thoroughly(self, run: Run, load: Floats, is_enough: Callable[[list[float]], bool]) -> tuple[Floats, int]:
        """Return the solution of the equations as they were last updated, and the number of CG steps."""
        equations, memory = self.equations_for(run.problem), self.memory
        equations.precondition(run.state.scales.smoothed, [] if memory.secant_pairs is None else [*memory.secant_pairs])
        solution = equations.solve(load, is_enough=is_enough)
        pairs = equations.secant_pairs
        memory.secant_pairs = np.array(pairs[-self.constants.recycled :]) if pairs else None
        return solution

    def carry_to_finer_mesh(self) -> None:
        """Forget the arrays, which belong to the old mesh, and smooth more again."""
        memory = self.memory
        memory.duals, memory.secant_pairs = {}, None
        memory.epsilons = {name: self.constants.refined_epsilons * value for name, value in memory.epsilons.items()}

    def _shrink_smoothing(self, run: Run, problem: Problem) -> bool:
        """Set this iteration's ε, and return whether all have come to rest. Those of squares play no part."""
        constants, memory, point, scales = self.constants, self.memory, run.point, run.state.scales
        if not memory.epsilons:
            memory.typical_residuals = {term.name: scales.terms[term.name] for term in problem.data_terms}
            for term in problem.terms:
                is_regulariser = term.name not in memory.typical_residuals
                memory.epsilons[term.name] = constants.first_epsilons[is_regulariser] * scales.terms[term.name]
            return _are_squares(problem)
        floors, ceilings = {}, {}
        for term in problem.data_terms:
            name, least = term.name, constants.least_size * scales.terms[term.name]
            typical = max(term.capped_mean(point.values[name], memory.typical_residuals[name]), least)
            memory.typical_residuals[name] = typical
            floors[name], ceilings[name] = constants.last_epsilons[0] * typical, memory.epsilons[name]
        for regulariser in problem.regularisers:
            # The first guess may have missed the scale. A positive control has its own; others have their variation.
            name, unknown = regulariser.name, regulariser.unknown
            growth = unknown.mean_size(point.control) / scales.unknowns[unknown.name] if unknown.is_positive else 0.0
            typical = growth * scales.terms[name] or regulariser.capped_mean(point.values[name])
            floors[name] = constants.last_epsilons[1] * max(typical, constants.least_size * scales.terms[name])
        shrunk = {name: constants.shrink * epsilon for name, epsilon in memory.epsilons.items()}
        memory.epsilons = {name: min(max(floors[name], shrunk[name]), ceilings.get(name, np.inf)) for name in floors}
        return all(floors[term.name] >= shrunk[term.name] or is_square(term.penalty) for term in problem.terms)

    def _curvature(self, misfit: Term, values: Floats) -> Floats:
        """Return quadrature weight · weight · (1 - dual · slope)."""
        curvature, duals = np.empty_like(values), self.memory.duals.get(misfit.name)
        for rows, near in misfit.reweight_in_blocks(values, self.memory.epsilons[misfit.name]):
            factor = 1 if duals is None else 1 - self.constants.dual_share * duals[rows] * near.slope
            curvature[rows] = factor * near.weight * misfit.quadrature_weights[rows]
        return curvature

    def _direction(self, run: Run, problem: Problem, gradient: Floats) -> tuple[Floats, int, float]:
        """Return the step, the number of CG steps, and for a thorough solve the J that the quadratic model promises."""
        constants, equations = self.constants, self.equations_for(problem)
        if not self.memory.is_thorough:
            equations.precondition(run.state.scales.smoothed)
            direction, cg_steps = equations.solve(-gradient)
            return direction, cg_steps, np.nan
        objective = problem.combined(problem.term_values(run.point, self.memory.epsilons), run.state.betas)
        least_gain = constants.cg_gain[_are_squares(problem) or bool(run.point.cache)]

        def is_enough(gains: list[float]) -> bool:
            left = objective - gains[-1]
            wanted = max(least_gain * min(gains[-1], left), constants.negligible_decrease * objective / 4)
            return left < constants.least_promised * objective or (len(gains) > 2 and gains[-1] - gains[-3] < wanted)

        direction, cg_steps = self.solve_thoroughly(run, -gradient, is_enough)
        return direction, cg_steps, objective + total(problem.comm, gradient @ direction)[0] / 2

    def _line_search(
        self, run: Run, problem: Problem, gradient: Floats, direction: Floats
    ) -> tuple[Point | None, float]:
        """Return the first of ever shorter steps that lowers the smoothed objective enough, and the relative decrease.

        If there is none: None, and the relative decrease that the gradient promised.
        """
        constants, epsilons, point, betas = self.constants, self.memory.epsilons, run.point, run.state.betas
        before, slope = problem.term_values(point, epsilons), total(problem.comm, gradient @ direction)[0]
        # The objective without its outliers, which no step can lower.
        typical = self.memory.typical_residuals
        misfits = {term.name: term.at_size(typical[term.name], epsilons[term.name]) for term in problem.data_terms}
        size = problem.combined(before | misfits, betas)
        for halvings in range(constants.max_halvings):
            control = problem.unknowns.moved(point.control, direction / 2**halvings)
            try:
                trial = problem.evaluate(control)
            except SolverError as error:
                # A long step can leave the range in which a model is solvable. A short one cannot.
                if halvings == constants.max_halvings - 1:
                    raise
                run.state.solver_failures.append(str(error))
                continue
            after = problem.term_values(trial, epsilons)
            promised = total(problem.comm, gradient @ (control - point.control))[0]
            decrease = problem.combined({name: before[name] - after[name] for name in before}, betas)
            if decrease >= constants.armijo * max(-promised, 0.0):
                return trial, decrease / size
            if -slope / 2**halvings < constants.negligible_decrease * size:
                break
        return None, -slope / size

    def _move_dual(self, term: Term, old: Floats, new: Floats) -> None:
        """Chan, Golub and Mulet's update: the slope, extrapolated along the step and put back into the unit ball."""
        if term.name not in self.memory.duals:
            self.memory.duals[term.name] = np.zeros_like(old)
        duals, epsilon = self.memory.duals[term.name], self.memory.epsilons[term.name]
        for rows, near in term.reweight_in_blocks(old, epsilon):
            change = new[rows] - old[rows]
            along = near.slope * change if old.ndim == 1 else np.einsum("ij,ij->i", near.slope, change)
            moved = near.slope.T + near.weight * (change.T - self.constants.dual_share * along * duals[rows].T)
            duals[rows] = moved.clip(-1, 1) if old.ndim == 1 else (moved / np.maximum(1, sizes(moved.T))).T


def _are_squares(problem: Problem) -> bool:
    return all(is_square(term.penalty) for term in problem.terms)


def _held(problem: Problem, point: Point, gradient: Floats) -> Mask | None:
    """Return the entries that the gradient presses against a bound."""
    unknowns = problem.unknowns
    if not unknowns.are_bounded:
        return None
    return np.where(gradient > 0, point.control <= unknowns.low, point.control >= unknowns.high)


def _following(last_step: float, factor: float, loosest: float) -> float:
    """Return a solver's tolerance, which follows the last step down."""
    return min(loosest, max(factor * last_step, 1e-4 * loosest))
