"""A body that may be the true one: the result fitted again on a finer mesh, with steep edges and random patches."""

from dataclasses import dataclass

import numpy as np
from firedrake import Function

from ...core.array_types import Floats
from ...mesh.fields import fill, greatest_around, place_of
from ..checks.blind_spots import doubt_of, mean_and_deviation
from ..checks.determinacy import determinacy
from ..objective.unknowns import Unknown
from ..patterns import patches
from ..run import Run
from .refits import Refits


@dataclass(frozen=True)
class Doubts:
    """Fitted to random bodies. None has a unit."""

    #: The deviation of the patches where the data are blind, over that of the body itself.
    size: float = 0.7
    #: Where a region has one value, the deviation of its log among the copies. Their fits undo what the data see of it.
    of_regions: float = 0.3
    #: The copies have from so few to so many patches across the body.
    across: tuple[float, float] = (3.0, 8.0)
    #: A node is at an edge if this share of the range within three cells lies within one. On a ramp, a third does.
    edge: float = 0.5


class StandIn:
    """`point` is the fit on `level`, which is finer than the run's if the model can be refined.

    `doubt` is like the model's controls there: 0 where the data decide, and 1 where they do not.
    """

    def __init__(self, run: Run, refits: Refits, doubts: Doubts | None = None) -> None:
        self._run, self._doubts, self.level = run, doubts or Doubts(), len(run.levels.meshes) - 1
        self.point, self._problem = refits.on_level(self.level), run.levels.problem_on(self.level)
        self.numbers = self._problem.parametrisation.values_of(self.point.control)
        self._body = self.point.model_control.copy()
        self.doubt, self._patch_sizes = np.zeros_like(self._body), {}
        sought = {unknown.name for unknown in self._problem.unknowns if unknown.is_field}
        determined = dict(enumerate(run.once(determinacy)))
        for part in (part for part in self._problem.parametrisation.controls if part.name in sought):
            if refits.keeps_edges and self.level > run.state.level:
                self._body[part.entries] = self._steepened(part)
            if (field := determined.get(part.control)) is not None:
                self.doubt[part.entries] = doubt = doubt_of(run, part, field)
                deviation = mean_and_deviation(part, self._body[part.entries], doubt)[1]
                self._patch_sizes[part] = self._doubts.size * deviation * doubt

    def copy(self, number: int | None) -> Floats:
        """Return the model's controls for the copy of that number, or for None those without patches."""
        body, (fewest, most) = self._body.copy(), self._doubts.across
        if number is None:
            return body
        across = fewest * (most / fewest) ** (number * (np.sqrt(5) - 1) / 2 % 1)
        for part, sizes in self._patch_sizes.items():
            change = sizes * patches(part.space.comm, part.positions, part.components, across, number).ravel()
            body[part.entries] += np.expm1(change) * body[part.entries] if part.is_positive else change
        return self._problem.parametrisation.admissible(body, self._numbers_of(number))

    def measured(self, number: int | None, *, is_on_own_mesh: bool) -> list[Floats]:
        """Return each set of data of a copy without noise, from the finer mesh or the run's own."""
        levels, level = self._run.levels, self._run.state.level if is_on_own_mesh else self.level
        problem, body = levels.problem_on(level), levels.injected(self.copy(number), self.level, level)
        point = problem.evaluate(problem.parametrisation.from_model(body, self._numbers_of(number)))
        compared = zip(levels.observations, levels.measured(point, level), strict=True)
        return [data.values + term.data_residuals(term.residual(measured)) for data, (term, measured) in compared]

    def _numbers_of(self, number: int | None) -> dict[str, Floats]:
        """Return a copy's numbers, among which the values of any regions differ at random."""
        if number is None:
            return self.numbers
        generator = np.random.Generator(np.random.Philox(key=number))
        return self._problem.parametrisation.perturbed(self.numbers, self._doubts.of_regions, generator)

    def _steepened(self, part: Unknown) -> Floats:
        """Return the body with each node at an edge moved to the nearer of the least and the greatest value around."""
        values, field = self._body[part.entries], Function(part.space)
        if place_of(field) != "nodes" or field.ufl_shape:
            return values

        def greatest(values: Floats, rings: int) -> Floats:
            return greatest(greatest_around(fill(field, values)), rings - 1) if rings else values

        low, high = -greatest(-values, 1), greatest(values, 1)
        lowest, highest = -greatest(-low, 2), greatest(high, 2)
        is_edge = high - low > self._doubts.edge * (highest - lowest) + 1e-6 * abs(values)
        return np.where(is_edge, np.where(values - low < high - values, low, high), values)
