"""A bilinear form's matrix, assembled in place when it is next needed."""

import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from ..core.meshdata import Floats


class AssembledMatrix:
    def __init__(self, form: ufl.Form) -> None:
        self.form = form
        self._comm = form.ufl_domain().comm
        # A Real unknown has one entry in PETSc, on rank 0, and a copy on every rank in Firedrake.
        self._real_column = form.arguments()[1].ufl_element().family() == "Real"
        self._assembler = get_assembler(form, mat_type="nest" if self._real_column else "aij")
        self._matrix = self._assembler.allocate()
        self._current = False
        self._column, self._row = self._matrix.petscmat.createVecs()
        self.rows = self._row.getLocalSize()
        self.first_row = self._row.getOwnershipRange()[0]

    def expire(self) -> None:
        self._current = False

    def petsc(self) -> PETSc.Mat:
        if not self._current:
            self._assembler.assemble(tensor=self._matrix)
            self._current = True
        return self._matrix.petscmat

    def mult(self, values: Floats, *, transpose: bool = False, addend: PETSc.Mat | None = None) -> Floats:
        """The product with owned values. The next call overwrites the result."""
        source, image = (self._row, self._column) if transpose else (self._column, self._row)
        source.array[:] = values[: source.getLocalSize()]
        matrix = self.petsc()
        (matrix.multTranspose if transpose else matrix.mult)(source, image)
        if addend is not None:
            (addend.multTransposeAdd if transpose else addend.multAdd)(source, image, image)
        return self._comm.bcast(image.array_r.copy()) if transpose and self._real_column else image.array_r
