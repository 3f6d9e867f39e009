"""The part of the boundary that is driven."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, TestFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..core.array_types import Floats
from ..core.errors import InputError
from ..core.parallel import total
from ..mesh.fields import owned

# High, so that a drive or a condition that jumps inside a facet is still placed well.
_QUADRATURE_DEGREE = 8


class BoundaryPart:
    """All of the boundary, the facets with given tags, or where an expression is not zero."""

    def __init__(self, space: WithGeometry, where: int | Sequence[int] | Expr | None = None) -> None:
        self._space, self.comm = space, space.mesh().comm
        self._condition = ufl.ne(where, 0) if isinstance(where, ufl.core.expr.Expr) else None
        tagged = where is not None and self._condition is None
        self._tags = tags = [int(tag) for tag in np.asarray(where).ravel()] if tagged else []
        if unknown := set(tags) - set(space.mesh().exterior_facets.unique_markers):
            raise InputError(f"the mesh has no boundary with the tag {min(unknown)}; choose one of its tags")
        self.masses = self.load(1.0)
        self.area = total(self.comm, self.masses.sum())[0]
        if not self.area > 0:
            which = f"with the tag {', '.join(map(str, tags))}" if tagged else "where the expression holds"
            raise InputError(f"the mesh has no boundary {which}; choose a part of its outer boundary")

    def integral(self, integrand: Expr) -> ufl.Form:
        if self._condition is not None:
            integrand = ufl.conditional(self._condition, integrand, 0)
        if self._tags:
            # A measure that named the tags would be compiled anew for each electrode.
            marks = Function(FunctionSpace(self._space.mesh(), "HDiv Trace", 0))
            marks.dat.data_wo_with_halos[DirichletBC(marks.function_space(), 0, self._tags).nodes] = 1
            integrand = ufl.conditional(ufl.ne(marks, 0), integrand, 0)
        return integrand * ufl.ds(domain=self._space.mesh(), degree=_QUADRATURE_DEGREE)

    def load(self, density: Expr | float) -> Floats:
        """∫ density · v ds for each owned basis function v."""
        if isinstance(ufl.as_ufl(density), ufl.classes.Zero):
            return np.zeros(owned(Function(self._space)).size)
        return owned(assemble(self.integral(density * TestFunction(self._space))))

    def nodes(self) -> np.ndarray:
        """Which owned nodes lie in the part: those of tagged facets, or those mostly where the expression holds."""
        return self.masses > (0 if self._condition is None else 0.45 * BoundaryPart(self._space).masses)
