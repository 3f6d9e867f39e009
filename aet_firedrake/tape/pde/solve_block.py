"""One call of `solve` on the tape, and the kernels that it shares with the calls of its structure."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, DirichletBC, Function, action, derivative
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ...core.array_types import Floats, Indices
from ...core.errors import InputError
from ...core.parallel import total
from ...mesh.fields import fill, owned
from ..caching_block import CachingBlock, Vectors
from ..form_matrix import FormAction, FormMatrix, linear_map
from ..internals import bind_vector
from ..linear_solver import LinearSolver
from ..linear_steps import FactorisedStep
from ..sharing import Store, Structure, Versions, substituted
from ..solver_options import ALWAYS_KEPT, Options, SolverChoice
from .boundary_values import BoundaryValues
from .equations import Residual, residual_of
from .firedrake_solvers import NewtonSolver
from .operators import Operator, Operators, setting_of

_FROZEN = "an assembled matrix in `a` cannot follow the control; give solve the matrix's form in its place"
_UNLIKE = "equations solved together need the same bilinear form and the same Dirichlet boundary"


class SolveBlock(CachingBlock):
    """Solves equations that have one operator. `terms` has what `terms_of` gives for each, and `bcs` a list."""

    def __init__(
        self, terms: list[Options], bcs: list[list[DirichletBC]], choice: SolverChoice, store: Store | None = None
    ) -> None:
        solutions = [equation["solution"] for equation in terms]
        self._boundaries = [BoundaryValues(*pair) for pair in zip(bcs, solutions, strict=True)]
        space, rows = solutions[0].function_space(), self._boundaries[0].rows
        if total(space.comm, not all(np.array_equal(boundary.rows, rows) for boundary in self._boundaries))[0]:
            raise InputError(_UNLIKE)
        sources = [source for boundary in self._boundaries for source, _, _ in boundary.sources]
        structure = Structure(terms, sources, setting_of(terms[0]["matrix"], rows, choice, space))
        super().__init__(space.mesh(), structure, solutions, store)
        self._system = system = self.shared(
            lambda: _System(self.private(terms), bcs[0], rows, self.private(vars(choice)), self.store)
        )
        # The value that a solution had before is seldom an input.
        needed = system.inputs | {self.copies[source] for source in sources}
        self.copies = {field: copy for field, copy in self.copies.items() if copy in needed}
        self._residuals, self._size = system.residuals, owned(solutions[0]).size
        self.states = [residual.state for residual in self._residuals]
        self._frozen_values = [owned(field).copy() for field in terms[0]["frozen"]]
        #: The right-hand sides that it has solved.
        self.solves = 0
        self._token = object()
        self.expire()
        self._must_check = bool(system.operators.nullspaces)

    @property
    @no_annotations
    def is_direct(self) -> bool:
        """Whether its solves are as exact under `solving_to`."""
        return self._operator().factorised().is_direct

    def operator_varies(self) -> bool:
        """Return whether the matrix depends on the control, as marked on the tape."""
        in_operator = self._residuals[0].jacobian.coefficients()
        marked = zip(self.copies.values(), self.get_dependencies(), strict=False)
        is_nonlinear = self._system.newton is not None
        return is_nonlinear or any(variable.is_control_dependent and copy in in_operator for copy, variable in marked)

    def settled(self) -> FactorisedStep | None:
        """Return a quicker step with the same derivatives in the marked inputs, if it is one small, plain equation."""
        system, (boundary, *others) = self._system, self._boundaries
        moving = {copy: variable for copy, variable in self._variables.items() if variable.is_control_dependent}
        if self.comm.size > 1 or others or system.operators.nullspaces or any(self._weight(0, copy) for copy in moving):
            return None
        if any(self.copies[source] in moving for source, _, _ in boundary.sources):
            return None
        solver = self._operator().factorised()
        partials = [(variable, matrix) for copy, variable in moving.items() if (matrix := self._partial(0, copy))]
        matrices = [(variable, matrix) for variable, matrix in partials if isinstance(matrix, FormMatrix)]
        if isinstance(solver, LinearSolver) and solver.is_proven and matrices == partials:
            return FactorisedStep(self, matrices, solver.solve_unchecked)
        return None

    def expire(self) -> None:
        self._stamps: dict[Structure, Hashable] = {}
        self._multipliers: tuple[Floats, Floats] | None = None

    def compute(self) -> Sequence[Floats]:
        first, newton = self._residuals[0], self._system.newton
        pairs = zip(first.frozen, self._frozen_values, strict=True)
        if first.frozen and total(self.comm, not all(np.allclose(owned(now), then, 1e-8, 0) for now, then in pairs))[0]:
            raise InputError(_FROZEN)
        liftings = np.array([boundary.lifting(self.copies) for boundary in self._boundaries])
        if newton:
            try:
                newton.solve(owned(self._system.guess), liftings[0])
            finally:
                self.solves += newton.steps
            if self._must_check:
                self._operator()
            return [owned(first.state)]
        operator = self._operator(self._system.forward_operators)
        previous = np.array([owned(state) for state in self.states]) - liftings
        loads = self._imbalances(operator, liftings, are_zero=not self._system.operators.bcs)
        states = liftings + self._solve(operator, loads, guess=previous)
        if any(residual.style == "F == 0" for residual in self._residuals):
            states = self._corrected(operator, states, loads)
        for state, values in zip(self.states, states, strict=True):
            fill(state, values)
        return list(states)

    def tangent(self, directions: Vectors) -> Sequence[Floats]:
        operator, loads = self._operator(), np.zeros((len(self._residuals), self._size))
        changes = np.zeros(loads.shape)
        for index, boundary in enumerate(self._boundaries):
            for field, direction in directions.items():
                if matrix := self._partial(index, field):
                    loads[index] -= matrix.mult(direction)
                if weight := self._weight(index, field):
                    loads[index] += weight * direction
            moving = [source for source in boundary.sources if self.copies[source[0]] in directions]
            for source, rows, entries in moving:
                changes[index, rows] = directions[self.copies[source]][entries]
            if moving:
                loads[index] -= operator.mult(changes[index])
        changes += self._solve(operator, loads)
        if self._system.keeps_level and self._system.guess in directions:
            changes += self._system.level_of(directions[self._system.guess])
        return list(changes)

    def adjoint(self, seeds: Sequence[Floats], wanted: Sequence[Function]) -> Vectors:
        operator, loads = self._operator(), np.array(seeds)
        duals = {field: np.zeros(owned(field).size) for field in wanted}
        for index, multiplier in enumerate(self._solve(operator, loads, transpose=True)):
            for field in wanted:
                if matrix := self._partial(index, field):
                    duals[field] -= matrix.mult(multiplier, transpose=True)
                if weight := self._weight(index, field):
                    duals[field] += weight * multiplier
            for source, rows, entries in self._boundaries[index].sources:
                if self.copies[source] in duals:
                    reaction = loads[index] - operator.mult(multiplier, transpose=True)
                    duals[self.copies[source]][entries] += reaction[rows]
        if self._system.keeps_level and self._system.guess in duals:
            duals[self._system.guess] += self._system.level_of(loads[0])
        return duals

    def curvature(
        self, seeds: Sequence[Floats], directions: Vectors, changes: Sequence[Floats], wanted: Sequence[Function]
    ) -> tuple[Sequence[Floats], Vectors]:
        loads, curvatures = np.array(seeds), self._system.curvatures
        if self._multipliers is None or total(self.comm, not np.array_equal(loads, self._multipliers[0]))[0]:
            self._multipliers = loads, self._solve(self._operator(), loads, transpose=True)
        self.load()
        more, duals = [], {field: np.zeros(owned(field).size) for field in wanted}
        for index, residual in enumerate(self._residuals):
            key = index, tuple(directions), tuple(wanted)
            if key not in curvatures:
                curvatures[key] = _Curvature(residual, list(directions), wanted)
            parts = curvatures[key](self._multipliers[1][index], directions | {residual.state: changes[index]})
            more.append(-parts.pop(residual.state, np.zeros(self._size)))
            for field, part in parts.items():
                duals[field] -= part
        return more, duals

    def _stamp(self, structure: Structure) -> Hashable:
        """Return the fingerprint of this block's values in a form."""
        if structure not in self._stamps:
            self.load()
            self._stamps[structure] = structure.fingerprint(self.comm)
        return self._stamps[structure]

    def _operator(self, family: Operators | None = None) -> Operator:
        """Return the Jacobian at this block's values, by default with the solver for derivatives."""
        family = family or self._system.operators

        def update(operator: Operator) -> None:
            self.load()
            operator.update(family.structure)

        operator = family.versions.get(self._stamp(family.structure), self._token, lambda _: Operator(family), update)
        if self._must_check:
            operator.check_nullspace()
            self._must_check = False
        return operator

    def _partial(self, index: int, field: Function) -> FormMatrix | FormAction | None:
        """Return the derivative of one residual's form in one input, unless it is zero."""
        if (partial := self._system.partial(index, field)) is None:
            return None
        form, structure, versions = partial

        def update(matrix: FormMatrix | FormAction) -> None:
            if isinstance(matrix, FormMatrix):
                self.load()
                matrix.expire()
                matrix.petsc()

        # Where each time step has another, applying the form takes no memory, and less time than the solve beside it.
        matrix = versions.get(
            self._stamp(structure), self._token, lambda spare: (FormAction if spare else linear_map)(form), update
        )
        if isinstance(matrix, FormAction):
            self.load()
        return matrix

    def _weight(self, index: int, field: Function) -> float:
        """Return the factor with which a field is a load of one residual."""
        weights = [weight for weight, load in self._residuals[index].loads if load is field]
        if weights:
            self.load()
        return sum(map(float, weights))

    def _solve(self, operator: Operator, loads: Floats, **options: Any) -> Floats:
        self.solves += len(loads)
        return operator.solve(loads, **options)

    def _imbalances(self, operator: Operator, states: Floats, *, are_zero: bool = False) -> Floats:
        """Return the right-hand side for what each state still lacks."""
        loads = np.zeros(states.shape)
        for residual, state, load in zip(self._residuals, states, loads, strict=True):
            for weight, field in residual.loads:
                load += float(weight) * owned(field)
            if residual.style != "a == b":
                # An assembled matrix is no part of the form, so with one the operator is applied apart.
                fill(residual.state, state if residual.matrix is None else 0.0)
                load -= owned(residual.assemble())
            if not are_zero and (residual.style == "a == b" or residual.matrix is not None):
                load -= operator.mult(state)
        return loads

    def _corrected(self, operator: Operator, states: Floats, loads: Floats) -> Floats:
        """F can have a finer quadrature than its Jacobian, and then one solve leaves a little over."""

        def size(rows: Floats) -> float:
            free = np.delete(nullspaces[1].removed_from(rows) if nullspaces else rows, self._boundaries[0].rows, axis=1)
            return np.sqrt(total(self.comm, np.vdot(free, free))[0])

        nullspaces = self._system.operators.nullspaces
        last = size(loads)
        enough = max(1e-10, 10 * operator.solver.tolerance) * last
        while enough < (left := size(loads := self._imbalances(operator, states))) < last / 2:
            states, last = states + self._solve(operator, loads), left
        return states


class _System:
    """The residuals of one structure of call, in its copies, with their solvers and derivatives."""

    def __init__(
        self, terms: list[Options], bcs: list[DirichletBC], rows: Indices, settings: Options, store: Store
    ) -> None:
        self.residuals = [residual_of(**equation) for equation in terms]
        first, self.guess = self.residuals[0], terms[0]["solution"]
        for residual in self.residuals[1:]:
            is_alike = residual.jacobian.equals(first.jacobian) and residual.matrix == first.matrix
            if not (is_alike and first.is_linear and residual.is_linear):
                raise InputError(_UNLIKE)
        is_residual = any(residual.style == "F == 0" for residual in self.residuals)
        # A preconditioner that is written in the solution follows the state.
        choice = SolverChoice(**substituted(settings, {self.guess: first.state} if is_residual else {}))
        exact = choice.for_derivatives(in_newton=is_residual)
        self.operators = self.forward_operators = Operators(self.residuals, bcs, rows, exact, store)
        if exact is not choice and not is_residual:
            self.forward_operators = Operators(self.residuals, bcs, rows, choice, store)
        self.newton = None if first.is_linear else NewtonSolver(first, bcs, choice)
        self.inputs = {field for residual in self.residuals for field in residual.coefficients()}
        # Newton's method starts from what `u` holds at this point of each replay, and keeps its part in a nullspace.
        self.inputs |= {*Structure(vars(choice)).fields, *([self.guess] if self.newton else [])}
        self.keeps_level = bool(self.newton and self.operators.nullspaces)
        self.curvatures: dict[tuple, _Curvature] = {}
        self._partials: dict[tuple[int, Function], tuple[ufl.Form, Structure, Versions] | None] = {}

    def level_of(self, values: Floats) -> Floats:
        """Return the part of a vector that is in the nullspace."""
        return values - self.operators.nullspaces[0].removed_from(values[None])[0]

    def partial(self, index: int, field: Function) -> tuple[ufl.Form, Structure, Versions] | None:
        """Return the derivative of one residual's form in one input, with its matrices, unless it is zero."""
        if (index, field) not in self._partials:
            if field in self.residuals[index].frozen:
                raise InputError(_FROZEN)
            form = _derivative(self.residuals[index].form, field)
            self._partials[index, field] = None if form.empty() else (form, Structure(form), Versions(ALWAYS_KEPT))
        return self._partials[index, field]


class _Curvature:
    """The second derivatives of <multiplier, residual>: along a direction, and in the state and each wanted input."""

    def __init__(self, residual: Residual, moving: Sequence[Function], wanted: Sequence[Function]) -> None:
        self._multiplier = Function(residual.state.function_space())
        self._directions = {field: Function(field.function_space()) for field in (residual.state, *moving)}
        tested = action(residual.form, self._multiplier)
        change = sum((_derivative(tested, *pair) for pair in self._directions.items()), ufl.Form([]))
        forms = {field: _derivative(change, field) for field in (residual.state, *wanted)}
        self._assemblers: dict[Function, Callable[[], Cofunction]] = {
            field: bind_vector(form) for field, form in forms.items() if not form.empty()
        }

    def __call__(self, multiplier: Floats, directions: Vectors) -> Vectors:
        fill(self._multiplier, multiplier)
        for field, direction in self._directions.items():
            fill(direction, directions[field])
        return {field: owned(assemble()) for field, assemble in self._assemblers.items()}


def _derivative(form: ufl.Form, field: Function, direction: Function | None = None) -> ufl.Form:
    if form.empty() or field not in form.coefficients():
        return ufl.Form([])
    return expand_derivatives(derivative(form, field, direction))
