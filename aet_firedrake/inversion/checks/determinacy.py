"""How far the data, rather than the regulariser, determine a control at each place. It is no error bar.

This is a resolution test. A ripple is added to the result, the linearised problem is solved for the data that it would
give, and the determinacy is the share of the ripple that comes back. So it cannot exceed what the data can hold.
"""

from dataclasses import dataclass

import numpy as np
from firedrake import Function
from scipy.ndimage import gaussian_filter, map_coordinates

from ...core.array_types import Floats
from ...core.parallel import extremes, total
from ...mesh.fields import fill, scalar_space
from ...tape.linear_solver import solving_to
from ..methods.gauss_newton import GaussNewton
from ..objective.linearisation import Hessian
from ..objective.terms import Reweighting
from ..objective.unknowns import Unknown
from ..patterns import in_unit_box
from ..run import Run


@dataclass(frozen=True)
class Ripple:
    #: Plane waves in several directions, with so many crests across the domain,
    crests: tuple[float, ...] = (2.5, 3.1, 3.7, 4.3, 4.9)
    #: or fewer, down to this share of them, if the mesh has under so many cells across,
    cells: float = 26.0
    least_share: float = 0.45
    #: and together of this height over the control's size.
    height: float = 0.1
    #: What comes back is averaged over a Gaussian with this deviation over the domain's size, on a grid this fine.
    width: float = 1 / 20
    grid_steps: float = 1.5
    #: CG stops when two steps gain less than this share of the ripple's penalty and of the gain so far, or after so
    #: many steps. The rest counts as undetermined. Its residual would not do: a few heavy data would hide the others.
    least_gain: float = 0.02
    cg_steps: int = 45
    #: Of iterative solvers.
    tolerance: float = 3e-2


RIPPLE = Ripple()


def determinacy(run: Run) -> list[Function | None]:
    """Return for each of the caller's controls a field between 0 and 1 on the given mesh, or None if it is no field."""
    problem, fields = run.problem, [part for part in run.problem.unknowns if part.is_field]
    shares: dict[int, Function] = {}
    if fields:
        heights = {part: RIPPLE.height * _size(run, part) for part in fields}
        targets = {part.name: part for part in run.levels.problem_on(0).unknowns}
        waves = {part: _waves(part, _fineness(targets[part.name])) for part in fields}
        ripple = sum(problem.unknowns.alone(part, heights[part] * waves[part]) for part in fields)
        lost = ripple - _recovered(run, np.asarray(ripple))
        for part in reversed(fields):
            parts = (np.asarray(values)[part.entries] / heights[part] for values in (lost, ripple))
            values = 1 - np.sqrt(np.divide(*_local_mean_squares(part, targets[part.name], *parts)))
            shares[part.control] = fill(
                Function(scalar_space(targets[part.name].space), name="determinacy"), values.clip(0)
            )
    return [shares.get(control) for control in range(run.levels.count)]


def _size(run: Run, unknown: Unknown) -> Floats | float:
    return run.point.control[unknown.entries] if unknown.is_positive else run.state.scales.unknowns[unknown.name]


def _fineness(unknown: Unknown) -> float:
    """Return the factor of the ripple's wave numbers. One that the mesh can hardly hold would say nothing."""
    (low, high), components = extremes(unknown.space.comm, unknown.positions), unknown.components
    nodes = total(unknown.space.comm, len(unknown.positions))[0]
    cell = (unknown.volume / components / nodes) ** (1 / max(unknown.space.mesh().topological_dimension, 1))
    return float(np.clip((high - low).max() / cell / RIPPLE.cells, RIPPLE.least_share, 1))


def _waves(unknown: Unknown, fineness: float) -> Floats:
    points, waves = in_unit_box(unknown.space.comm, unknown.positions), 0.0
    for number, crests in enumerate(RIPPLE.crests):
        angle, rise = np.pi * (3 - np.sqrt(5)) * number + 0.3, (2 * number + 1) / len(RIPPLE.crests) - 1
        direction = np.array([np.cos(angle), np.sin(angle), 1.5 * rise])[: points.shape[1]]
        phases = 2 * np.pi * fineness * crests * points @ direction / np.linalg.norm(direction)
        waves = waves + np.sin(phases[:, None] + number * (1 + 2 * np.arange(unknown.components)))
    return np.ravel(waves) / np.sqrt(len(RIPPLE.crests))


def _recovered(run: Run, ripple: Floats) -> Floats:
    """Return (A + K)⁻¹ A · ripple.

    A is the misfit's curvature at its typical residual, K the regulariser's at the ripple.
    """
    problem, point, scales, settings = run.problem, run.point, run.state.scales, run.levels.settings
    weights, near = {}, {}
    for term in problem.data_terms:
        typical = max(term.typical(point.values[term.name]), 1e-4 * scales.terms[term.name])
        weights[term.name] = term.quadrature_weights * term.reweight(np.array([typical]), 0.0).weight
    for regulariser in problem.regularisers:
        operand = regulariser.change(ripple[regulariser.unknown.entries])
        typical = regulariser.capped_mean(operand) or scales.terms[regulariser.name]
        near[regulariser.name] = Reweighting(
            regulariser.reweight(np.full(len(operand), typical), 0.0).weight, 0 * operand
        )
    method = next((part for stage in run.stages for part in stage.parts if isinstance(part, GaussNewton)), None)
    method = method or GaussNewton(settings.solver_parameters, settings.options_prefix)
    linearisation, equations = method.linearised(problem, point), method.equations_for(problem)
    hessian = Hessian(linearisation, weights, linearisation.stiffnesses(near, run.state.betas, {}))
    with solving_to(RIPPLE.tolerance):
        equations.update(
            hessian, fixed=problem.unknowns.low == problem.unknowns.high if problem.unknowns.are_bounded else None
        )
        equations.precondition(scales.smoothed, [] if method.memory.is_thorough else None)
        penalty = total(problem.comm, ripple @ hessian.add_regularisers(ripple, 0 * ripple))[0] / 2

        def is_enough(gains: list[float]) -> bool:
            return len(gains) > 2 and gains[-1] - gains[-3] < RIPPLE.least_gain * min(penalty, gains[-1])

        recovered, _ = equations.solve(hessian.of_misfit(ripple), is_enough=is_enough, limits=(1e-6, RIPPLE.cg_steps))
    equations.release()
    return recovered


def _local_mean_squares(unknown: Unknown, target: Unknown, *fields: Floats) -> list[Floats]:
    """Return Gaussian means of each field's square at the `target`'s nodes, by a coarse grid that every rank holds."""
    comm, (low, high) = unknown.space.comm, extremes(unknown.space.comm, unknown.positions)
    spacing = RIPPLE.width / _fineness(target) * (high - low).max() / RIPPLE.grid_steps
    shape = tuple(np.rint((high - low) / spacing).astype(int) + 2)
    # The odd offset keeps the nodes of a regular mesh off the borders, where rounding would decide.
    cells = np.ravel_multi_index(tuple(((unknown.positions - low) / spacing + 0.4987).astype(int).T), shape)
    means = []
    for field in fields:
        squares = (unknown.volumes * field**2).reshape(-1, unknown.components).sum(axis=1)
        sums = comm.allreduce(np.bincount(cells, squares, np.prod(shape)).astype(float)).reshape(shape)
        blurred = gaussian_filter(sums, RIPPLE.grid_steps, mode="constant")
        means.append(map_coordinates(blurred, ((target.positions - low) / spacing).T, order=1, mode="nearest"))
    return means
