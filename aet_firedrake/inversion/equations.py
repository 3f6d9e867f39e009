"""A user's variational equations, taken apart into what the caching solve assembles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, DirichletBC, Function, derivative
from firedrake.assemble import get_assembler
from firedrake.matrix import MatrixBase
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..core.errors import InputError
from ..core.fields import fill, owned
from ..core.meshdata import Floats, Indices


@dataclass(frozen=True)
class Residual:
    """form + matrix·state - Σ weight·load = 0, written in a private `state`."""

    state: Function
    form: ufl.Form
    jacobian: ufl.Form
    matrix: PETSc.Mat | None
    loads: list[tuple[float, Cofunction]]
    vanishes_at_zero: bool

    @property
    def is_linear(self) -> bool:
        return self.state not in self.jacobian.coefficients()

    @cached_property
    def assembler(self) -> Any:
        return get_assembler(self.form)

    def coefficients(self) -> list[Function]:
        in_form = [field for field in self.form.coefficients() if field is not self.state]
        return in_form + [load for _, load in self.loads]

    def replace(self, copies: dict[Function, Function]) -> "Residual":
        functions = {field: copy for field, copy in copies.items() if isinstance(field, Function)}
        form, jacobian = (ufl.replace(part, functions) for part in (self.form, self.jacobian))
        loads = [(weight, copies[load]) for weight, load in self.loads]
        return Residual(self.state, form, jacobian, self.matrix, loads, self.vanishes_at_zero)


def residual_of(equation: ufl.equation.Equation, solution: Function) -> Residual:
    if not isinstance(equation, ufl.equation.Equation) or not isinstance(solution, Function):
        raise InputError("solve takes an equation, a == L or F == 0, and a Function for its solution")
    state = fill(Function(solution.function_space()), owned(solution))
    left, matrices = _split(equation.lhs, MatrixBase)
    right, loads = _split(equation.rhs, Cofunction)
    if left is None or (len(left.arguments()) == 1 and (right is not None or loads)):
        raise InputError("write a linear equation as a == L and a nonlinear one as F == 0")
    if len(left.arguments()) == 1:
        form = ufl.replace(left, {solution: state})
        jacobian = expand_derivatives(derivative(form, state))
        if jacobian.empty():
            raise InputError("the form F does not depend on the Function to be solved for")
        return Residual(state, form, jacobian, None, [], vanishes_at_zero=False)
    if len(matrices) > 1 or any(weight != 1 for weight, _ in matrices):
        raise InputError("add at most one assembled matrix to a bilinear form, with no factor")
    form = ufl.action(left, state)
    matrix = matrices[0][1].petscmat if matrices else None
    return Residual(state, form if right is None else form - right, left, matrix, loads, right is None)


def _split(side: object, assembled: type) -> tuple[ufl.Form | None, list]:
    """One side of an equation as a form and a weighted list of terms that are already assembled."""
    terms = zip(side.weights(), side.components(), strict=True) if isinstance(side, ufl.FormSum) else [(1, side)]
    form, others = None, []
    for weight, term in terms:
        if isinstance(term, assembled):
            others.append((float(weight), term))
        elif isinstance(term, ufl.Form):
            if not term.empty():
                term = term if weight == 1 else weight * term
                form = term if form is None else form + term
        elif not isinstance(term, ufl.ZeroBaseForm) and not (isinstance(term, int | float) and term == 0):
            raise InputError(f"solve cannot handle a term of type {type(term).__name__}; use Firedrake's solve")
    return form, others


def constrained_part(condition: DirichletBC, field: Function) -> Function:
    """The component of a field that a condition acts on."""
    for index in condition._indices:
        field = field.sub(index)
    return field


class BoundaryValues:
    """Dirichlet conditions as rows of the solution and their values. Where two meet, the later one holds."""

    def __init__(self, conditions: Sequence[DirichletBC], solution: Function) -> None:
        if not all(isinstance(condition, DirichletBC) for condition in conditions):
            raise InputError("solve handles DirichletBC only; use Firedrake's solve for other conditions")
        self.conditions = list(conditions)
        work = Function(solution.function_space())
        for number, condition in enumerate(conditions, 1):
            condition.set(work, number)
        numbers = owned(work).copy()
        self.rows: Indices = np.flatnonzero(numbers)
        # For each Function that gives boundary values: the rows that it sets, and which of its entries they take.
        self.sources: list[tuple[Function, Indices, Indices]] = []
        for number, condition in enumerate(conditions, 1):
            given = condition.function_arg
            if isinstance(given, Function):
                rows = np.flatnonzero(numbers == number)
                entries = fill(Function(given.function_space()), np.arange(owned(given).size))
                constrained_part(condition, work).assign(entries, subset=condition.node_set)
                self.sources.append((given, rows, owned(work)[rows].astype(np.int64)))
        for condition in conditions:
            condition.apply(work)
        self._taped_values = np.where(numbers > 0, owned(work), 0.0)

    def lifting(self, copies: dict[Function, Function]) -> Floats:
        """The boundary values, and zero elsewhere."""
        values = self._taped_values.copy()
        for given, rows, entries in self.sources:
            values[rows] = owned(copies[given])[entries]
        return values
