"""How strongly the data, rather than the regulariser, determine a control at each place. It is no error bar.

A small bump in the control would raise the misfit by D and β · regulariser by R. The determinacy is D / (D + R).
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from firedrake import Function
from scipy.ndimage import gaussian_filter, map_coordinates

from ..core.array_types import Floats
from ..core.parallel import extremes, total
from ..mesh.fields import fill, is_number, scalar_space
from ..tape.linear_solver import solving_to
from .controls import Unknown
from .objective.problem import Point, Problem
from .objective.scales import middling_wave
from .state import State

# The bump: a Gaussian with this deviation over the domain's size, as wide as a crest of the middling wave, and this
# height over the control's size.
_WIDTH, _HEIGHT = 1 / 28, 0.1
# The steps of a grid within that deviation.
_GRID_STEPS = 1.5
# D is the mean square of what so many random residuals ask of the bump. Each costs at most one rough solve.
_PROBES, _TOLERANCE = 6, 3e-2


def determinacy(problem: Problem, point: Point, state: State, given: Sequence[Unknown]) -> list[Function | None]:
    """A field between 0 and 1 at the nodes of each of the `given` unknowns, which may be on a coarser mesh."""
    roots = []
    for misfit, residual, scale in zip(problem.misfits, point.values, state.scales.terms, strict=False):
        typical = max(misfit.typical(residual), 1e-4 * scale)
        roots.append(np.sqrt(misfit.all_masses * misfit.reweight(np.array([typical]), 0.0).weight))

    @cache
    def pulls(local: bool) -> list[Floats]:
        with solving_to(_TOLERANCE):
            return [problem.adjoint(roots, signs, local=local) for signs in problem.random_signs(_PROBES)]

    fields: list[Function | None] = []
    for index, (unknown, target) in enumerate(zip(problem.unknowns, given, strict=False)):
        if is_number(unknown.space):
            fields.append(None)
            continue
        size = unknown.mean_size(point.control) if unknown.positive else state.scales.controls[index]
        heights = _HEIGHT * (point.control[unknown.entries] if unknown.positive else size)
        grid, components = _Grid(unknown), unknown.space.block_size
        # Data that see the control directly feel a distant bump too, but the control under them can make up for it.
        each = [
            (heights * pull[unknown.entries]).reshape(-1, components).T
            for pull in pulls(not state.scales.smoothed[index])
        ]
        rises = np.mean([grid.integral_against_bumps(one) ** 2 for one in np.concatenate(each)], axis=0) / 2
        # Both costs are for a unit of volume. The wave's mean square is a half.
        volumes = grid.integral_against_bumps(unknown.volumes[::components]) / 2 ** (grid.dimension / 2)
        of_data = rises / np.maximum(volumes, 1e-9 * volumes.max()) / 2
        wave, of_regulariser = _HEIGHT * size * middling_wave(unknown), np.finfo(float).tiny
        for _, term, owner in problem.regularised():
            if owner is unknown:
                costs = term.integrand(term.operand(wave) - term.operand(0 * wave))
                of_regulariser += state.betas[index] * total(problem.comm, term.all_masses @ costs)[0] / unknown.volume
        # An average over a few bumps evens out the few probes.
        sums = (grid.blurred(volumes * share) for share in (of_data / (of_data + of_regulariser), 1.0))
        shares = np.divide(*(grid.at(target.positions, one) for one in sums))
        fields.append(fill(Function(scalar_space(target.space), name="determinacy"), shares))
    return fields


class _Grid:
    """Sums over bumps are Gaussian filters on a coarse grid, which every rank holds."""

    def __init__(self, unknown: Unknown) -> None:
        self._comm, self.dimension = unknown.space.comm, unknown.positions.shape[1]
        self._low, high = extremes(self._comm, unknown.positions)
        self._spacing = _WIDTH * (high - self._low).max() / _GRID_STEPS
        self._shape = tuple(np.rint((high - self._low) / self._spacing).astype(int) + 2)
        # The odd offset keeps the nodes of a regular mesh off the borders, where rounding would decide.
        cells = ((unknown.positions - self._low) / self._spacing + 0.4987).astype(int)
        self._cells = np.ravel_multi_index(tuple(cells.T), self._shape)

    def integral_against_bumps(self, nodal: Floats) -> Floats:
        sums = self._comm.allreduce(np.bincount(self._cells, nodal, np.prod(self._shape))).reshape(self._shape)
        return self.blurred(sums) * (2 * np.pi * _GRID_STEPS**2) ** (self.dimension / 2)

    def blurred(self, values: Floats) -> Floats:
        return gaussian_filter(values, _GRID_STEPS, mode="constant")

    def at(self, positions: Floats, values: Floats) -> Floats:
        return map_coordinates(values, ((positions - self._low) / self._spacing).T, order=1, mode="nearest")
