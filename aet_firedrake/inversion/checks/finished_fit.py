"""How a finished run explains its data, as the checks and a model's own warnings see it."""

from collections.abc import Mapping

from ...core.array_types import Floats, Json
from ...core.messages import collecting_messages
from ...mesh.fields import is_number
from ..methods.gauss_newton import GaussNewton
from ..model import Fit
from ..objective.terms import Point
from ..run import Run
from ..stages.first_guess import FirstGuess
from ..stages.minimise import Minimise
from ..state import SEARCH
from .residuals import Residual


def fit_at(run: Run, point: Point) -> Fit:
    """Return the fit, on the given mesh, of a point of the run's present problem."""
    levels, state = run.levels, run.state

    def refit(values: Mapping[str, Floats], iterations: int) -> Fit:
        run.show("the model misses the data; fitting again to find the cause")
        observations = [data.with_values(values.get(data.name, data.values)) for data in levels.observations]
        # Data that nothing fits can drive the search up to a β that would flatten any control.
        tried = [row.beta for row in state.history if row.stage == SEARCH and row.cg_steps]
        factor = min(tried[0] / run.leading_beta, 1.0) if tried else 1.0
        betas = state.betas | {unknown.name: factor * state.betas[unknown.name] for unknown in run.problem.automatic}
        method = GaussNewton(levels.settings.solver_parameters, levels.settings.options_prefix)
        with collecting_messages(pass_on=False), run.counting([method]):
            other = Run(levels.with_observations(observations), [FirstGuess(None, betas), Minimise(method, iterations)])
            other.finish()
        return fit_at(other, other.point)

    compared = levels.measured(point, state.level)
    residuals = [term.data_residuals(term.residual(measured)) for term, measured in compared]
    controls = levels.controls_on_given_mesh(point.model_control, state.level)
    verdicts = [Residual(*pair) for pair in zip(levels.observations, residuals, strict=True)]
    return Fit(controls, levels.observations, residuals, refit if levels.settings.diagnose else None, verdicts)


def parameters_at(run: Run, point: Point) -> Json:
    """Return by name the numbers that were found besides the caller's controls."""
    levels, parametrisation = run.levels, run.problem.parametrisation
    of_model = zip(levels.models[0].parameters, levels.controls(point, run.state.level)[levels.count :], strict=True)
    found = parametrisation.values_of(point.control)
    for data in levels.observations:
        found |= data.reported(found)
    others = {part.name: found[part.name].squeeze().tolist() for part in parametrisation.numbers if part.control < 0}
    return {name: float(value) for name, value in of_model if is_number(value.function_space())} | others
