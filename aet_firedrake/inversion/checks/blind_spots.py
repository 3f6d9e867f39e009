"""Where the data do not decide a control, and how far that leaves the level of the rest in doubt."""

from dataclasses import dataclass

import numpy as np
from firedrake import Function
from scipy.optimize import minimize_scalar

from ...core.array_types import Floats
from ...core.errors import SolverError
from ...core.messages import warn
from ...core.parallel import total
from ...mesh.fields import fill, owned, scalar_space
from ...mesh.refinement import interpolated, prolonged
from ..data.observations import Use
from ..objective.unknowns import Unknown
from ..run import Run
from .determinacy import determinacy


@dataclass(frozen=True)
class Blindness:
    """Fitted to random bodies and a thorax in limited views. None has a unit."""

    #: The doubt grows from 0 at this determinacy to 1 at none.
    decided: float = 0.8
    #: It is at least this outside a window, since the determinacy overlooks a thin rim.
    out_of_view: float = 0.7
    #: A place is as blind as this power of its doubt. Below this mean, blind places cannot change the level.
    power: float = 2.0
    least_mean: float = 0.1
    #: Bodies whose level is right gave factors of up to 1.2.
    suspect_factor: float = 1.3
    #: Error bars are doubted if this contrast outside the view would move the level by this share.
    hidden_contrast: float = 1 / 3
    suspect_shift: float = 0.1
    #: Unless it would raise the misfit so many times, which the data would have shown.
    plausible_misfit: float = 3.0


BLINDNESS = Blindness()


def doubt_of(run: Run, part: Unknown, shares: Function) -> Floats:
    """Return for each entry of a part, on any of the run's meshes, 0 if the data decide it and up to 1 if not.

    `shares` are its determinacy.
    """
    doubt = np.maximum(1 - owned(shares) / BLINDNESS.decided, BLINDNESS.out_of_view * _out_of_view(run, shares))
    return _at_entries(run, part, fill(Function(shares), doubt))


def _out_of_view(run: Run, like: Function) -> Floats:
    """Return 1 at the nodes of a scalar field where the data that are fields have no value, and 0 at the others."""
    space = like.function_space()
    gaps = [
        interpolated(
            fill(Function(scalar_space(data.space)), np.isin(data.use, (Use.MISSING, Use.OUTSIDE_WINDOW)).all(axis=1)),
            space,
        )
        for data in run.levels.observations
        if data.space is not None and data.space.mesh() is space.mesh() and not run.state.scales.smoothed
    ]
    return np.min([*map(owned, gaps)], axis=0).clip(0, 1) if gaps else np.zeros_like(owned(like))


def _at_entries(run: Run, part: Unknown, field: Function) -> Floats:
    for mesh in run.levels.meshes[1 : run.levels.meshes.index(part.space.mesh()) + 1]:
        field = prolonged(field, mesh)
    values = np.repeat(owned(field), part.components)
    # A mixed control has the determinacy of its first part only.
    is_other_part = total(part.space.comm, len(values) != len(part.volumes))[0]
    return np.ones(len(part.volumes)) if is_other_part else values.clip(0, 1)


def mean_and_deviation(part: Unknown, values: Floats, doubt: Floats) -> tuple[float, float]:
    """Return those of a part's values, or of their log if it is positive, above all where the data decide."""
    values, weights = np.log(values) if part.is_positive else values, part.volumes * (1.05 - doubt)
    count, first, second = total(part.space.comm, weights.sum(), weights @ values, weights @ values**2)
    return float(first / count), float(np.sqrt(max(second / count - (first / count) ** 2, 0)))


def level_factor(run: Run) -> float:
    """Return the factor of a positive first control that fits the data best once its blind places are flattened.

    There the regulariser invents whatever lowers it elsewhere, such as a resistive band that makes up for too low a
    level behind it.
    """
    first, shares = run.problem.parametrisation.controls.first, run.once(determinacy)[0]
    if shares is None or not first.is_positive:
        return 1.0
    doubt, values = doubt_of(run, first, shares), run.point.model_control[first.entries]
    blindness = doubt**BLINDNESS.power
    if total(run.problem.comm, first.volumes @ blindness)[0] < BLINDNESS.least_mean * first.volume:
        return 1.0
    return _best_level(run, blindness * (mean_and_deviation(first, values, doubt)[0] - np.log(values)))[0]


def _best_level(run: Run, change: Floats) -> tuple[float, float]:
    """Return the factor of the first control that fits best after this change of its log, and the misfit then."""
    problem, body = run.problem, run.point.model_control
    controls, numbers = problem.parametrisation.controls, problem.parametrisation.values_of(run.point.control)
    first = controls.first

    def misfit(logarithm: float) -> float:
        other = controls.clip(body + controls.alone(first, body[first.entries] * np.expm1(change + logarithm)))
        try:
            return problem.totals(problem.evaluate(problem.parametrisation.from_model(other, numbers)))[0]
        except SolverError:
            return np.finfo(float).max

    with run.counting([]):
        best = minimize_scalar(misfit, bounds=(-3, 3), options={"xatol": 0.01})
    return float(np.exp(best.x)), best.fun


def warn_of_level(run: Run) -> None:
    factor = run.once(level_factor)
    if max(factor, 1 / factor) > BLINDNESS.suspect_factor:
        warn(
            "The level of the result depends on what it puts where the data are blind: with an even body there, they "
            f"ask for {factor:.1f} times the level. Widen the view, add drives that cross it, or give a known value."
        )


def warn_of_hidden_layer(run: Run) -> None:
    """Warn if another tissue outside the view would do little but move the level inside it."""
    first, shares = run.problem.parametrisation.controls.first, run.once(determinacy)[0]
    if shares is None or not first.is_positive:
        return
    hidden = _at_entries(run, first, fill(Function(shares), _out_of_view(run, shares)))
    if not total(run.problem.comm, hidden.sum())[0]:
        return
    factor, misfit = _best_level(run, hidden * np.log(BLINDNESS.hidden_contrast))
    is_plausible = misfit < BLINDNESS.plausible_misfit * run.problem.totals(run.point)[0]
    if is_plausible and abs(factor - 1) > BLINDNESS.suspect_shift:
        warn(
            "The error bars take the part outside the view to be like the rest. If it is a third as large, as fat is "
            f"beside muscle, the values in view are off by a further {abs(factor - 1):.0%}. Widen the view to find out."
        )
