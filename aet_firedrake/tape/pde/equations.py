"""A user's variational equations, taken apart into what the caching solve assembles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import ufl
from firedrake import Cofunction, Function, derivative
from firedrake.matrix import MatrixBase
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from ...core.errors import InputError
from ...mesh.fields import fill, owned
from ..internals import bind_vector
from ..solver_options import Options


@dataclass(frozen=True)
class Residual:
    """form + matrix·state - Σ weight·load = 0, written in a private `state`."""

    state: Function
    form: ufl.Form
    jacobian: ufl.Form
    matrix: PETSc.Mat | None
    loads: list[tuple[ufl.core.expr.Expr, Cofunction]]
    # How it was written: as "a == b", where b is assembled or zero, as "a == L" or as "F == 0".
    style: str
    frozen: tuple[Function, ...] = ()  # what `matrix` was assembled from, and cannot follow

    @cached_property
    def is_linear(self) -> bool:
        """UFL takes a condition, as in `conditional` and `sign`, to have no derivative."""
        parts = [self.jacobian, *extract_type(self.form, ufl.classes.Condition)]
        return not any(self.state in extract_coefficients(part) for part in parts)

    @cached_property
    def assemble(self) -> Callable[[], Cofunction]:
        return bind_vector(self.form)

    def coefficients(self) -> list[Function]:
        """Return the fields that it depends on, but for the state."""
        in_form = [field for field in self.form.coefficients() if field is not self.state]
        return [*in_form, *(load for _, load in self.loads), *self.frozen]


def terms_of(equation: ufl.equation.Equation, solution: Function, compiler_parameters: Options | None) -> Options:
    """Return the arguments of `residual_of` for an equation, which hold all that it depends on."""
    if not isinstance(equation, ufl.equation.Equation) or not isinstance(solution, Function):
        raise InputError("solve takes an equation, a == L or F == 0, and a Function for its solution")
    is_residual = isinstance(equation.lhs, ufl.BaseForm) and len(equation.lhs.arguments()) == 1
    left, assembled = _split(equation.lhs, Cofunction if is_residual else MatrixBase, compiler_parameters)
    right, loads = _split(equation.rhs, Cofunction, compiler_parameters)
    if left is None or (is_residual and (right is not None or loads)):
        raise InputError("write a linear equation as a == L and a nonlinear one as F == 0")
    if is_residual:
        loads, assembled = [(-weight, load) for weight, load in assembled], []
    if len(assembled) > 1 or any(weight != 1 for weight, _ in assembled):
        raise InputError("add at most one assembled matrix to a bilinear form, with no factor")
    _check_spaces(left, right, loads, solution)
    matrix = assembled[0][1].petscmat if assembled else None
    frozen = tuple(field for _, term in assembled if isinstance(term.a, ufl.Form) for field in term.a.coefficients())
    loads = [(ufl.as_ufl(weight), load) for weight, load in loads]
    return {"left": left, "right": right, "matrix": matrix, "loads": loads, "frozen": frozen, "solution": solution}


def residual_of(
    left: ufl.Form, right: ufl.Form | None, matrix: PETSc.Mat | None, loads: list, frozen: tuple, solution: Function
) -> Residual:
    """Return the residual of an equation, in a new state that starts from the solution's value."""
    state = fill(Function(solution.function_space()), owned(solution))
    if len(left.arguments()) == 1:
        form = ufl.replace(left, {solution: state})
        jacobian = expand_derivatives(derivative(form, state))
        if jacobian.empty():
            raise InputError("the form F does not depend on the Function to be solved for")
        return Residual(state, form, jacobian, None, loads, "F == 0")
    form = ufl.action(left, state)
    if right is None:
        return Residual(state, form, left, matrix, loads, "a == b", frozen)
    return Residual(state, form - right, left, matrix, loads, "a == L", frozen)


def _check_spaces(left: ufl.Form, right: ufl.Form | None, loads: list, solution: Function) -> None:
    space = solution.function_space()
    forms = [left] if right is None else [left, right]
    spaces = [argument.function_space() for form in forms for argument in form.arguments()]
    spaces += [load.function_space().dual() for _, load in loads]
    if not left.arguments() or (right is not None and len(right.arguments()) != 1):
        raise InputError("write a linear equation as a == L and a nonlinear one as F == 0")
    if any(other != space for other in spaces):
        raise InputError("the test function, the trial function and the solution must be in one space")
    if any(form.base_form_operators() for form in forms):
        raise InputError("solve cannot handle an operator such as `interpolate` inside a form; assemble it first")


def _split(side: object, assembled: type, metadata: Options | None) -> tuple[ufl.Form | None, list]:
    """Return one side of an equation as a form and a weighted list of terms that are already assembled."""
    terms = zip(side.weights(), side.components(), strict=True) if isinstance(side, ufl.FormSum) else [(1, side)]
    form, others = None, []
    for weight, term in terms:
        if isinstance(term, assembled):
            others.append((float(weight), term))
        elif isinstance(term, ufl.Form):
            if not term.empty():
                if metadata:
                    term = ufl.Form(
                        [part.reconstruct(metadata=metadata | part.metadata()) for part in term.integrals()]
                    )
                term = term if weight == 1 else weight * term
                form = term if form is None else form + term
        elif not isinstance(term, ufl.ZeroBaseForm) and not (isinstance(term, int | float) and term == 0):
            raise InputError(f"solve cannot handle a term of type {type(term).__name__}; use Firedrake's solve")
    return form, others
