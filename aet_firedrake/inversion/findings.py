"""All that a finished run has found, as named outputs."""

from ..core.messages import note
from ..core.outputs import Output, Outputs, unlabelled
from ..mesh.fields import flat, is_number
from .checks.blind_spots import warn_of_level
from .checks.determinacy import determinacy
from .checks.finished_fit import fit_at, parameters_at
from .checks.verdict import CHECKS
from .objective.terms import Point
from .run import Run
from .state import StopReason


def outputs_of(run: Run) -> Outputs:
    """Return the run's own outputs and those of its stages, and `note` and `warn` what there is to say of them."""
    levels, state, model = run.levels, run.state, run.levels.models[0]
    note(*model.notes)
    fit, finest = fit_at(run, run.point), levels.controls(run.point, state.level)
    outputs = {"sigma": Output("field", levels.callers(fit.controls))}
    if state.level:
        outputs["sigma_refined"] = Output("field", levels.callers(finest))
    compared = levels.measured(run.point, state.level)
    for term, measured in compared:
        measurement = term.observations.measurement(measured, term.space)
        measurement.hints.update(name=term.name, is_models_own=term.name in model.measurements)
        outputs |= {f"data: {term.name}": measurement} | term.observations.outputs()
    as_given = Point(run.point.control, {term.name: term.residual(measured) for term, measured in compared})
    for name, control in zip(model.parameters, fit.controls[levels.count :], strict=True):
        if not is_number(control.function_space()):
            outputs[name] = Output("field", control, name.capitalize(), hints={"is_parameter": True})
    outputs |= _objective(run) | unlabelled(
        chi_squared=levels.problem_on(0).chi_squared(as_given), parameters=parameters_at(run, run.point)
    )
    if regions := levels.settings.regions:
        outputs |= unlabelled(regions=regions.table(mean=regions.means(flat(fit.controls))))
    shares = run.once(determinacy)
    determined = Output("field", levels.callers(shares), "Determinacy", hints={"scale": "share"})
    if levels.settings.diagnose:
        warn_of_level(run)
    for check in CHECKS:
        check(run, fit)
    for stage in run.stages:
        outputs |= stage.outputs(run)
    outputs["residuals"] = Output("table", [residual.row() for residual in fit.verdicts])
    return outputs | {"determinacy": determined} | _course(run)


def _objective(run: Run) -> Outputs:
    """Return J and its terms. The parts of a mixed control can differ in their βs, and the first one's is given."""
    levels, betas, (misfit, regularisers) = run.levels, run.state.betas, run.problem.totals(run.point)
    names = [[part.name for part in run.problem.unknowns if part.control == index] for index in range(levels.count)]
    firsts = [betas[parts[0]] for parts in names]
    penalties = [sum(betas[name] * regularisers[name] for name in parts) for parts in names]
    return unlabelled(
        beta=levels.callers(firsts),
        objective=misfit + sum(betas[name] * value for name, value in regularisers.items()),
        misfit=misfit,
        regulariser=levels.callers([value / (beta or 1.0) for value, beta in zip(penalties, firsts, strict=True)]),
    )


def _course(run: Run) -> Outputs:
    history, reason = run.state.history, run.state.stop_reason or StopReason.ITERATION_LIMIT
    codes = {row.stage for row in history}
    stages = {type(stage).code: stage.description() for stage in run.stages}
    return unlabelled(
        iterations=history[-1].iteration,
        pde_solves=history[-1].pde_solves + run.extra_solves,
        seconds=history[-1].seconds + run.extra_seconds,
        converged=reason.converged,
        stop_reason=str(reason),
        stages=[row for code, row in stages.items() if code in codes],
    )
