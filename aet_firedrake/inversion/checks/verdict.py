"""Signs that a result should not be trusted, whatever the model. Each check is a function that may `warn`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import SolverError
from ...core.messages import Messages, listed, warn
from ...core.parallel import total
from ...tape.linear_solver import solving_to
from ..derivative_check import derivative_check
from ..model import Fit
from ..objective.scales import test_mode
from ..run import Run
from .residuals import Residual, is_suspect, residual_sizes, smooth_part_of_noise


@dataclass(frozen=True)
class Thresholds:
    """Chosen between right and wrong runs of the tests' bodies. None has a unit."""

    #: A residual is far above the noise from this multiple of it, if it also passes the model's own error.
    above_noise: float = 2.5
    #: Noise of this share of the data may as well be data in the wrong order.
    much_noise: float = 0.25
    #: The range of a reduced χ² that passes for one. With few data, the fit takes up much of the noise.
    chi_squared: tuple[float, float] = (0.1, 4.0)
    fewest_for_low_chi_squared: int = 100
    #: A group of data stands out if its residual is this multiple of the median group's, and this share of its fit.
    standing_out: tuple[float, float] = (3.0, 0.1)
    #: So few data cannot determine a field.
    few_data: int = 16
    on_a_bound: float = 0.1
    #: Of a positive unknown's mean.
    near_zero: float = 1e-3


THRESHOLDS = Thresholds()


def residuals_above_noise(run: Run, fit: Fit) -> None:
    # The worst comes first, since it spoils the fit of the other data too.
    for residual in sorted(fit.verdicts, key=lambda residual: -residual.share):
        data, noise = residual.observations, residual.noise_share
        if figures := _excess(residual) or _smooth_excess(residual):
            subject = "The residual" if len(fit.verdicts) == 1 else f"The residual of the {_words(data.name)}"
            advice = run.levels.models[run.state.level].explain_residual(replace(fit, suspect=data.name))
            warn(f"{subject} is {'far above the noise' if noise else 'too large'}: {figures}. {advice}".strip())
        elif noise > THRESHOLDS.much_noise and residual.share > THRESHOLDS.much_noise / 2:
            warn(
                f"The noise of the {_words(data.name)} is {noise:.0%} of their size, and may hide all "
                "detail. If they should be cleaner, check that they are in the right order."
            )


def groups_that_stand_out(run: Run, fit: Fit) -> None:
    multiple, share = THRESHOLDS.standing_out
    for residual in fit.verdicts:
        data, worst = residual.observations, None
        missed, fitted = (
            data.groups(abs(residual.weighted(part))) for part in (residual.values, data.values + residual.values)
        )
        for noun, (names, members) in missed.items():
            means, sizes = (np.ma.masked_invalid(rows).mean(axis=1) for rows in (members, fitted[noun][1]))
            shares = (means / np.ma.maximum(sizes, np.ma.median(sizes) / 3)).filled(0.0)
            typical = float(np.median(shares[~np.ma.getmaskarray(means)]))
            if shares.max() > max(multiple * typical, share) and (worst is None or shares.max() > worst[0]):
                worst = shares.max(), typical, noun, [names[at] for at in np.flatnonzero(shares > 0.75 * shares.max())]
        if worst:
            largest, typical, noun, names = worst
            subject = f"{noun}s {listed(names)} stand" if names[1:] else f"{noun} {names[0]} stands"
            warn(
                f"The {subject} out in the {_words(data.name)}, with a residual of {largest:.0%} of the fit, where "
                f"the others have {typical:.1%}. Check those values, or mark them as missing with NaN."
            )


def chi_squared_far_from_one(run: Run, fit: Fit) -> None:
    low, high = THRESHOLDS.chi_squared
    for residual in (residual for residual in fit.verdicts if residual.noise[1] == "given"):
        is_telling = residual.observations.count() >= THRESHOLDS.fewest_for_low_chi_squared
        if (chi_squared := residual.chi_squared or 0.0) > high or (is_telling and chi_squared < low):
            cause = "too small, or the model misses something" if chi_squared > 1 else "too large, or the fit too close"
            warn(f"The reduced χ² is {chi_squared:.3g}, far from 1: the standard deviations are {cause}.")


def likelihood_in_part(run: Run, fit: Fit) -> None:
    lacking = [term.name for term in run.problem.data_terms if not term.is_likelihood and term.total_weight]
    if lacking and any(term.is_likelihood for term in run.problem.data_terms):
        warn(f"The {_words(lacking[0])} have no deviations, so they hardly count; give `std=` for all the data.")


def too_few_data(run: Run, fit: Fit) -> None:
    count = sum(data.count() for data in fit.observations)
    if count <= THRESHOLDS.few_data and any(
        part.is_field and part.space.dim() > count for part in run.problem.unknowns
    ):
        warn(f"{count} data cannot determine a field, so the regulariser decides most of it; measure more.")


def unseen_level(run: Run, fit: Fit) -> None:
    problem = run.problem
    for unknown in (
        part for part in problem.unknowns if part.name in run.state.scales.smoothed and not part.is_positive
    ):
        terms, sizes = [term for term in problem.regularisers if term.unknown is unknown], []
        for pattern in (np.ones_like(unknown.volumes), test_mode(unknown)):
            changes = problem.linearised(run.point).tangent(problem.unknowns.alone(unknown, pattern))
            of_data = sum(term.capped_mean(changes[term.name]) for term in problem.data_terms)
            sizes.append([of_data, sum(term.capped_mean(term.change(pattern)) for term in terms)])
        if np.less_equal(sizes[0], 1e-6 * np.array(sizes[1])).all():
            warn(
                "Neither the data nor the regulariser see the level of the control, so that is still the first "
                "guess's, and the result may be no nearer the truth. Give a prior with a mean, such as GaussianPrior."
            )


def wrong_derivatives(run: Run, fit: Fit) -> None:
    """A run that could not take one step may have been misled by its tape, or have a model that ignores it."""
    steps = [row.step for row in run.state.history[1:] if row.level == run.state.level and row.iteration]
    if not steps or max(steps) > 1e-9 or max(residual.share for residual in fit.verdicts) < 1e-6:
        return
    with solving_to(1e-11):
        check = derivative_check(run.problem.linearised(run.point).replay())
    if check.taylor_rate < 1.5 or not check.adjoint_error < 1e-4:
        warn(
            f"The run could not leave its first guess, and the tape's derivatives are wrong: the Taylor rate is "
            f"{check.taylor_rate:.2g} and not 2, or the adjoint is off by {check.adjoint_error:.1g}. Look for a "
            "control that reaches the model off the tape, as through a boundary condition, and use aet.solve and "
            "aet.observe."
        )
    elif not _responds(run):
        warn(
            "The run could not leave its first guess, where the output does not depend on the control. Check the "
            "model's sources and boundary values, or give another first guess."
        )


def _responds(run: Run) -> bool:
    """Return whether a change of the unknowns by their own size moves any output by more than rounding."""
    problem, unknowns = run.problem, run.problem.unknowns
    sizes = {unknown: unknown.mean_size(run.point.control) or 1.0 for unknown in unknowns}
    direction = sum(unknowns.alone(unknown, size * (1 + test_mode(unknown))) for unknown, size in sizes.items())
    changes = problem.linearised(run.point).tangent(np.asarray(direction))
    return any(
        term.capped_mean(changes[term.name]) > 1e-10 * term.capped_mean(term.weighted(term.data))
        for term in problem.data_terms
    )


def at_the_ends_of_the_range(run: Run, fit: Fit) -> None:
    parametrisation, control = run.problem.parametrisation, run.point.model_control
    unknowns, comm = parametrisation.controls, parametrisation.comm
    is_free, on_bound = unknowns.low < unknowns.high, (control <= unknowns.low) | (control >= unknowns.high)
    for part in unknowns:
        share = total(comm, part.volumes @ (on_bound & is_free)[part.entries])[0] / part.volume
        if share > THRESHOLDS.on_a_bound:
            warn(f"{share:.0%} of the result lies on a bound; check the bounds and units.")
        is_tiny = (control[part.entries] < THRESHOLDS.near_zero * part.mean_size(control)) & ~on_bound[part.entries]
        if part.is_positive and (share := total(comm, part.volumes @ is_tiny)[0] / part.volume):
            warn(
                f"The result falls towards zero in {100 * share:.2g}% of the domain, to under {THRESHOLDS.near_zero:g} "
                "of its mean. Unless there is an insulator there, check the data, and give `bounds=`."
            )


def calibrated_to_a_bound(run: Run, fit: Fit) -> None:
    """A number that began on its bound, as an attenuation of zero does, may well belong there."""
    unknowns, control = run.problem.unknowns, run.point.control
    of_operators = {name for term in run.problem.data_terms for name in term.operator.parameters}
    for part in (part for part in run.problem.parametrisation.numbers if part.name in of_operators):
        values = control[part.entries]
        is_stuck = (values <= unknowns.low[part.entries]) | (values >= unknowns.high[part.entries])
        if stuck := unknowns.comm.bcast(values[is_stuck & (values != part.first_values[: len(values)])].tolist()):
            warn(
                f"Calibration took the {_words(part.name)} to {stuck[0]:.4g}, which is as far as it may go, so the "
                "result may be wrong; state a nearer value, and check the rest of the instrument."
            )


def solver_failures(run: Run, fit: Fit) -> None:
    if failures := run.state.solver_failures:
        warn(f"{len(failures)} trial steps were shortened because a solver failed; last, {failures[-1]}.")


def regulariser_as_misfit(run: Run, fit: Fit) -> None:
    if hasattr(misfit := run.levels.settings.misfit, "operand"):
        warn(
            f"The misfit {type(misfit).__name__} is a regulariser. Its operand was ignored, and the residual itself "
            "was penalised; give it as `regulariser=`."
        )


def models_own(run: Run, fit: Fit) -> None:
    run.problem.linearised(run.point).replay().control = None  # the model may read its tape here, and move it
    warn(*run.levels.models[run.state.level].warnings(fit))


#: Faults of the data come first, since they cause the others.
CHECKS: list[Callable[[Run, Fit], None]] = [
    wrong_derivatives,
    groups_that_stand_out,
    residuals_above_noise,
    chi_squared_far_from_one,
    likelihood_in_part,
    too_few_data,
    unseen_level,
    regulariser_as_misfit,
    models_own,
    at_the_ends_of_the_range,
    calibrated_to_a_bound,
    solver_failures,
]


@contextmanager
def naming_the_data_first(messages: Messages) -> Iterator[None]:
    """Put the warnings so far before a solver's failure, since a wrong table may be its cause."""
    try:
        yield
    except SolverError as error:
        if not messages.warnings:
            raise
        raise SolverError(f"{' '.join(messages.warnings)} After that, {error}") from error


def _smooth_excess(residual: Residual) -> str:
    """Return the figures of a residual whose smooth part is suspect, or none."""
    data = residual.observations
    if not is_suspect(sizes := residual_sizes(data, residual.values)):
        return ""
    sizes = np.array([sizes[0], smooth_part_of_noise(data, residual.values), sizes[2], sizes[1]])
    is_overall = sizes[0].sum() > sizes[3].sum()
    smooth, noise, size, _ = sizes.sum(axis=1) if is_overall else sizes[:, np.argmax(sizes[0] - sizes[3])]
    size, where = size or sizes[2].mean(), "" if is_overall else "where it is worst, "
    return f"{where}its smooth part is {smooth / size:.1%} of the data, and that of its noise {noise / size:.1%}"


def _excess(residual: Residual) -> str:
    """Return the figures of a residual that neither noise nor the model's usual error explains, or none."""
    share, noise = residual.share, residual.noise_share
    is_above_noise = share > THRESHOLDS.above_noise * noise or share**2 - noise**2 > THRESHOLDS.much_noise**2 > noise**2
    if not is_above_noise or share**2 - noise**2 < residual.observations.model_error**2:
        return ""
    return f"it is {share:.1%} of the data, and " + (
        f"the noise {100 * noise:.2g}%" if noise else "their noise is unknown"
    )


def _words(name: str) -> str:
    return name.replace("_", " ")
