"""A regulariser on a control's space, as terms: one over the cells, one over any jumps, or one in weak form."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TensorFunctionSpace, TestFunction, TrialFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy.sparse import bsr_array
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from ...core.array_types import Floats
from ...core.errors import InputError
from ...mesh.fields import (
    corner_rule,
    degree_of,
    discontinuous,
    facet_measure,
    fill,
    is_number,
    is_points,
    mean_value,
    node_keys,
    node_volumes,
    owned,
    vector_space,
)
from ...mesh.symbolic import on_mesh
from ...tape.form_matrix import FormMatrix
from ...tape.internals import bind
from ...tape.interpolation import InterpolationDerivative
from .penalties import TV, Regulariser, parts_of
from .terms import Reweighting, Term
from .unknowns import Unknown


class RegulariserTerm(Term, ABC):
    """Its values, the operand, are affine in one unknown, with a row for each site."""

    unknown: Unknown

    @abstractmethod
    def operand(self, control: Floats) -> Floats:
        """Return the operand, (sites, components), for the unknown's own entries."""

    def change(self, direction: Floats) -> Floats:
        """Return D · direction, D being the operand's derivative."""
        return self.operand(direction) - self.operand(np.zeros_like(direction))

    @abstractmethod
    def adjoint(self, slope: Floats) -> Floats:
        """Return Dᵀ · quadrature weights · slope."""

    @abstractmethod
    def stiffness(self, reweighting: Reweighting, factor: float, dual: Floats | None = None) -> PETSc.Mat:
        """Return factor · Dᵀ · quadrature weights · weight (I - sym(dual ⊗ slope)) · D, until the next call."""


def regulariser_terms(unknown: Unknown) -> list[RegulariserTerm]:
    """Return the terms of an unknown's regulariser: none at all, if that is zero on its space."""
    terms = [
        term if factor == 1 else term.reweighted(factor)
        for factor, penalty in parts_of(unknown.regulariser or TV())
        for term in _terms_on(penalty, unknown.space)
    ]
    for number, term in enumerate(terms, 1):
        term.name, term.unknown = f"regulariser {number} of {unknown.name}", unknown
    return terms


def _terms_on(penalty: Regulariser, space: WithGeometry) -> list[RegulariserTerm]:
    if hasattr(penalty, "weak_operand"):
        return [_weak_term(penalty, space)]
    control = Function(space)
    operand = _operand(penalty, control)
    if is_number(space):
        return [_number_term(penalty, operand, control)] if _depends_on(operand, control) else []
    if not degree_of(space) and not is_points(space.mesh()):  # on extruded cells UFL does not know that this is zero
        slope = ufl.grad(control)
        operand = ufl.replace(expand_derivatives(operand), {slope: ufl.zero(slope.ufl_shape)})
    cells = [_CellTerm(penalty, operand, control)] if _depends_on(operand, control) else []
    return [*cells, *([] if _is_continuous(control) or is_points(space.mesh()) else _jump_terms(penalty, space))]


class _CellTerm(RegulariserTerm):
    """At each cell's centre if the operand is constant there, else at its corners, or for higher degrees by Gauss."""

    def __init__(self, penalty: Regulariser, operand: Expr, control: Function) -> None:
        space, self._control = control.function_space(), control
        mesh, degree = space.mesh(), np.max(estimate_total_polynomial_degree(expand_derivatives(operand)))
        if degree_of(space) > 1:
            exactness = 2 * min(int(degree), degree_of(space))
            scalars, measure = FunctionSpace(mesh, "Quadrature", exactness), ufl.dx(degree=exactness)
            weights = owned(assemble(TestFunction(scalars) * measure))
        else:
            cellwise = mesh.ufl_cell().is_simplex and degree == 0 or is_points(mesh)
            scalars, measure = (
                discontinuous(mesh, int(not cellwise)),
                ufl.dx(degree=0) if cellwise else corner_rule(mesh),
            )
            weights = node_volumes(scalars)
        super().__init__(penalty, space.comm, weights)
        self._components = operand.ufl_shape[0]
        self._space = vector_space(scalars, self._components)
        self._operand = Function(self._space)
        self._evaluate = bind(interpolate(operand, self._space), self._operand)
        self._derivative = InterpolationDerivative(operand, self._operand, [control])

        self._weight, self._slope, self._dual = Function(scalars), Function(self._space), Function(self._space)
        u, v = (ufl.derivative(operand, control, kind(space)) for kind in (TrialFunction, TestFunction))
        turning = ufl.dot(self._dual, u) * ufl.dot(self._slope, v) + ufl.dot(self._slope, u) * ufl.dot(self._dual, v)
        self._stiffness = FormMatrix(expand_derivatives(self._weight * (ufl.dot(u, v) - turning / 2) * measure))

    @cached_property
    def keys(self) -> Floats:  # type: ignore[override]
        return node_keys(self._space)

    def operand(self, control: Floats) -> Floats:
        fill(self._control, control)
        self._evaluate()
        return owned(self._operand).reshape(-1, self._components).copy()

    def adjoint(self, slope: Floats) -> Floats:
        return self._derivative.adjoint((self.quadrature_weights[:, None] * slope).ravel())[self._control]

    def stiffness(self, reweighting: Reweighting, factor: float, dual: Floats | None = None) -> PETSc.Mat:
        fill(self._weight, factor * self.factors * reweighting.weight)
        fill(self._slope, reweighting.slope.ravel())
        fill(self._dual, 0.0 if dual is None else dual.ravel())
        self._stiffness.expire()
        return self._stiffness.petsc()


class _MatrixTerm(RegulariserTerm):
    """The operand is (matrix · control + offset) / divisor, with a divisor for each site."""

    def __init__(
        self, penalty: Regulariser, matrix: PETSc.Mat, offset: Floats, divisor: Floats, weights: Floats, keys: Floats
    ) -> None:
        super().__init__(penalty, matrix.comm.tompi4py(), weights)
        self.keys, self._components = keys, offset.shape[1]
        self._matrix, (self._control, self._rows) = matrix, matrix.createVecs()
        self._rows.array[:] = np.repeat(1 / divisor, self._components)
        matrix.diagonalScale(self._rows)
        self._offset = offset / divisor[:, None]

    def raise_to(self, power: int) -> None:
        """Apply the matrix, which must be square, so many times in all."""
        factor = self._matrix
        for _ in range(power - 1):
            self._control.array[:] = self._offset.ravel()
            factor.mult(self._control, self._rows)
            self._matrix, self._offset = factor @ self._matrix, self._rows.array_r.reshape(self._offset.shape).copy()

    def operand(self, control: Floats) -> Floats:
        self._control.array[:] = control
        self._matrix.mult(self._control, self._rows)
        return self._rows.array_r.reshape(-1, self._components) + self._offset

    def adjoint(self, slope: Floats) -> Floats:
        self._rows.array[:] = (self.quadrature_weights[:, None] * slope).ravel()
        self._matrix.multTranspose(self._rows, self._control)
        return self._control.array_r

    def stiffness(self, reweighting: Reweighting, factor: float, dual: Floats | None = None) -> PETSc.Mat:
        sites, rows = np.arange(len(self.quadrature_weights) + 1), self._matrix.getSizes()[0]
        turning = np.einsum("ij,ik->ijk", np.zeros_like(reweighting.slope) if dual is None else dual, reweighting.slope)
        blocks = np.eye(self._components) - (turning + turning.transpose(0, 2, 1)) / 2
        blocks *= (factor * self.quadrature_weights * reweighting.weight)[:, None, None]
        local = bsr_array((blocks, sites[:-1], sites), shape=(rows[0],) * 2).tocsr()
        starts, indices = (array.astype(PETSc.IntType) for array in (local.indptr, local.indices))
        csr = starts, indices + self._matrix.getOwnershipRange()[0], local.data
        return PETSc.Mat().createAIJ((rows, rows), csr=csr, comm=self._matrix.comm).ptap(self._matrix)


def _from_form(
    penalty: Regulariser, form: ufl.Form, control: Function, divisor: Floats, weights: Floats, keys: Floats
) -> _MatrixTerm:
    """`form` is linear in a test function and affine in the control, which is zero."""
    matrix = assemble(ufl.derivative(form, control, TrialFunction(control.function_space())), mat_type="aij").petscmat
    offset = owned(assemble(form)).reshape(-1, form.arguments()[0].function_space().block_size)
    return _MatrixTerm(penalty, matrix, offset, divisor, weights, keys)


def _weak_term(penalty: Regulariser, space: WithGeometry) -> RegulariserTerm:
    control = Function(space)
    if degree_of(space) != 1 or not _is_continuous(control):
        raise InputError(f"{type(penalty).__name__} needs a continuous control of degree 1; use Tikhonov or H1 instead")
    form, volumes = penalty.weak_operand(control, TestFunction(space)), node_volumes(space)  # type: ignore[attr-defined]
    term = _from_form(penalty, form, control, volumes, volumes, node_keys(space))
    term.raise_to(getattr(penalty, "power", 1))
    return term


def _jump_terms(penalty: Regulariser, space: WithGeometry) -> list[RegulariserTerm]:
    """On a facet, each gradient in the operand is a jump over the distance between the two cells' centres.

    The facet's weight is its area times that distance, so TV is ∫ |jump| dS.
    """
    mesh, stand_in = space.mesh(), _continuous_like(Function(space))
    # UFL drops the gradient of a cellwise constant, so continuous fields stand in for all that jump.
    operand, control = _operand(penalty, stand_in), Function(space)
    stand_ins = {field: _continuous_like(field) for field in extract_coefficients(operand) if not _is_continuous(field)}
    operand = expand_derivatives(ufl.replace(operand, stand_ins))
    stand_ins[control] = stand_in
    gradients = {field: _continuous_like(ufl.grad(other), mesh) for field, other in stand_ins.items()}
    operand = ufl.replace(operand, {ufl.grad(stand_ins[field]): gradient for field, gradient in gradients.items()})
    operand = ufl.replace(operand, {other: field for field, other in stand_ins.items()})
    if gradients[control] not in extract_coefficients(operand):
        return []
    dimension = mesh.topological_dimension
    shape_factor = 2 * dimension / (dimension + 1) if mesh.ufl_cell().is_simplex else 1.0
    facets, interior = FunctionSpace(mesh, "HDiv Trace", 0), facet_measure(mesh, interior=True)
    scalar, test = TestFunction(facets)("+"), TestFunction(vector_space(facets, operand.ufl_shape[0]))("+")
    jumps = sum(
        test[row] * ufl.inner(ufl.avg(ufl.diff(operand[row], gradient)), _jump_times_normal(field))
        for row in range(operand.ufl_shape[0])
        for field, gradient in gradients.items()
    )
    volumes = Function(discontinuous(mesh, 0))
    fill(volumes, node_volumes(volumes.function_space()))
    weights = owned(assemble(shape_factor * ufl.avg(volumes) * scalar / ufl.FacetArea(mesh) * interior))
    # Exterior facets have neither a jump nor a weight.
    divisor = np.where(weights > 0, weights, 1.0)
    return [_from_form(penalty, jumps * interior, control, divisor, weights, node_keys(facets))]


def _number_term(penalty: Regulariser, operand: Expr, control: Function) -> RegulariserTerm:
    """A number's penalty is not integrated over the mesh."""
    mesh = control.function_space().mesh()
    offset = np.array([[mean_value(part, mesh) for part in operand]])
    fill(control, 1.0)
    at_one = np.array([[mean_value(part, mesh) for part in operand]])
    mine, comm = int(control.comm.rank == 0), control.comm
    matrix = PETSc.Mat().createAIJ(((mine * offset.size, offset.size), (mine, 1)), comm=comm).setUp()
    matrix.setValues(range(offset.size), [0], at_one - offset)
    matrix.assemble()
    return _MatrixTerm(penalty, matrix, offset[:mine], np.ones(mine), np.ones(mine), np.zeros((mine, 1)))


def _operand(penalty: Regulariser, control: Function) -> Expr:
    """Return it as a vector, with the fields in it moved to the control's mesh."""
    operand = on_mesh(ufl.as_ufl(penalty.operand(control)), control.function_space().mesh())
    return ufl.as_vector([operand[index] for index in np.ndindex(operand.ufl_shape)])


def _depends_on(operand: Expr, control: Function) -> bool:
    return control in extract_coefficients(expand_derivatives(operand))


def _is_continuous(field: Function) -> bool:
    return field.ufl_element().family() == "Real" or not field.function_space().finat_element.is_dg()


def _continuous_like(field: Expr, mesh: ufl.Mesh | None = None) -> Function:
    mesh, shape = mesh or field.function_space().mesh(), field.ufl_shape
    return Function(TensorFunctionSpace(mesh, "CG", 1, shape=shape) if shape else FunctionSpace(mesh, "CG", 1))


def _jump_times_normal(field: Function) -> Expr:
    jump, normal = field("-") - field("+"), ufl.FacetNormal(field.function_space().mesh())("+")
    return ufl.outer(jump, normal) if field.ufl_shape else jump * normal
