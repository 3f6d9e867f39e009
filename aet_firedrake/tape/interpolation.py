"""A UFL expression interpolated into a space, and its derivatives, as kernels that are bound once."""

from collections.abc import Callable, Sequence
from functools import cached_property

import ufl
from firedrake import Argument, Cofunction, Function, interpolate
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives

from ..core.array_types import Floats
from ..mesh.fields import fill, owned, vector_space, writable
from .internals import bind


class Interpolation:
    """An expression's kernel, and those of its derivatives as they are asked for."""

    def __init__(self, expression: ufl.core.expr.Expr, space: WithGeometry) -> None:
        self._expression, self._space, self._value = expression, space, Function(space)
        self._derivatives: dict[frozenset[Function], InterpolationDerivative] = {}
        self._second: dict[tuple, tuple[dict[Function, Function], InterpolationDerivative]] = {}

    def evaluate(self) -> Floats:
        """Return the values at the nodes. The next call overwrites them, and so does an adjoint."""
        self._kernel()
        return owned(self._value)

    def derivative(self, coefficients: Sequence[Function]) -> "InterpolationDerivative":
        """Return kernels that cover these coefficients: those of a larger set serve too, and save a compilation."""
        needed = frozenset(coefficients)
        for covered, derivative in self._derivatives.items():
            if needed <= covered:
                return derivative
        self._derivatives[needed] = InterpolationDerivative(self._expression, self._value, coefficients)
        return self._derivatives[needed]

    def second_derivative(
        self, directions: dict[Function, Floats], wanted: Sequence[Function]
    ) -> "InterpolationDerivative":
        """Return the derivative, in the wanted coefficients, of the change along some directions."""
        key = tuple(directions), tuple(wanted)
        if key not in self._second:
            fields = {field: Function(field.function_space()) for field in directions}
            change = expand_derivatives(ufl.derivative(self._expression, tuple(fields), tuple(fields.values())))
            self._second[key] = fields, InterpolationDerivative(change, self._value, wanted)
        fields, derivative = self._second[key]
        for field, direction in directions.items():
            fill(fields[field], direction)
        return derivative

    @cached_property
    def _kernel(self) -> Callable[[], object]:
        return bind(interpolate(self._expression, self._space), self._value)


class InterpolationDerivative:
    """The derivative of an interpolated expression in some of its coefficients, at their current values.

    It is applied cell by cell and never stored: the matrix of a discontinuous field takes longer to
    read than the kernel takes to run. Scalar coefficients of one space share a kernel.
    `scratch` is a Function in the space that is interpolated into. The adjoint overwrites it.
    """

    def __init__(self, expression: ufl.core.expr.Expr, scratch: Function, coefficients: Sequence[Function]) -> None:
        self._expression, self._space = expression, scratch.function_space()
        self._change, self._seed = Function(self._space), Cofunction(self._space.dual(), val=scratch.dat)
        groups: dict[object, list[Function]] = {}
        for coefficient in coefficients:
            plain = not coefficient.ufl_shape and coefficient.ufl_element().family() != "Real"
            groups.setdefault(coefficient.function_space() if plain else coefficient, []).append(coefficient)
        self._groups = [_Group(members) for members in groups.values()]

    def tangent(self, directions: dict[Function, Floats]) -> Function:
        """The change along the given directions. The next call overwrites the result."""
        for group in self._groups:
            group.load(directions)
        self._tangent_kernel()
        return self._change

    def adjoint(self, seed: Floats) -> dict[Function, Floats]:
        """The dual vector for each coefficient. The next call overwrites the result."""
        fill(self._seed, seed)
        duals: dict[Function, Floats] = {}
        for group, kernel in zip(self._groups, self._adjoint_kernels, strict=True):
            kernel()
            duals |= group.unload()
        return duals

    def _along(self, group: "_Group", direction: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        parts = [direction] if len(group.members) == 1 else [direction[i] for i in range(len(group.members))]
        return expand_derivatives(ufl.derivative(self._expression, tuple(group.members), tuple(parts)))

    @cached_property
    def _tangent_kernel(self) -> Callable[[], object]:
        first, *others = (self._along(group, group.direction) for group in self._groups)
        change = sum(others, first)
        is_zero = isinstance(change, ufl.classes.Zero)
        return self._change.dat.zero if is_zero else bind(interpolate(change, self._space), self._change)

    @cached_property
    def _adjoint_kernels(self) -> list[Callable[[], object]]:
        kernels = []
        for group in self._groups:
            change = self._along(group, Argument(group.direction.function_space(), 0))
            is_zero = isinstance(change, ufl.classes.Zero)
            kernels.append(group.dual.dat.zero if is_zero else bind(interpolate(change, self._seed), group.dual))
        return kernels


class _Group:
    """Coefficients whose directions, and whose dual vectors, are the components of one field."""

    def __init__(self, members: list[Function]) -> None:
        self.members = members
        space = members[0].function_space()
        if len(members) > 1:
            space = vector_space(space, len(members))
        self.direction, self.dual = Function(space), Cofunction(space.dual())

    def load(self, directions: dict[Function, Floats]) -> None:
        if len(self.members) == 1:
            fill(self.direction, directions.get(self.members[0], 0.0))
            return
        values = writable(self.direction)
        for index, member in enumerate(self.members):
            values[index :: len(self.members)] = directions.get(member, 0.0)

    def unload(self) -> dict[Function, Floats]:
        values = owned(self.dual)
        return {member: values[index :: len(self.members)] for index, member in enumerate(self.members)}
