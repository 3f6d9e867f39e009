"""A bilinear form's matrix, assembled in place when it is next needed."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from firedrake import Cofunction, Function, action, adjoint
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..core.array_types import Floats
from ..core.parallel import blocks
from ..mesh.fields import cell_nodes, fill, incidence, owned, owned_size
from .internals import SummedEntries, bind_vector, has_plain_kernel, kept_with
from .solver_options import has_real_part


class FormMatrix:
    _assemble: Callable[[], object]

    def __init__(self, form: ufl.Form) -> None:
        self.form = form
        self._comm = form.arguments()[0].function_space().comm
        # A Real unknown has one entry in PETSc, on rank 0, and a copy on every rank in Firedrake.
        self._real_column = form.arguments()[1].ufl_element().family() == "Real"
        if _suits_cell_assembly(form):
            cells = _CellAssembler(form)
            self._matrix, self._assemble = cells.matrix, cells.assemble
        else:
            assembler = get_assembler(form, mat_type="nest" if self._real_column else "aij")
            tensor = assembler.allocate()
            self._matrix, self._assemble = tensor.petscmat, partial(assembler.assemble, tensor=tensor)
        self._current = False
        self._column, self._row = self._matrix.createVecs()
        self.rows = self._row.getLocalSize()
        self.first_row = self._row.getOwnershipRange()[0]

    def expire(self) -> None:
        self._current = False

    def petsc(self) -> PETSc.Mat:
        if not self._current:
            self._assemble()
            self._current = True
        return self._matrix

    def mult(self, values: Floats, *, transpose: bool = False, addend: PETSc.Mat | None = None) -> Floats:
        """The product with owned values. The next call overwrites the result."""
        source, image = (self._row, self._column) if transpose else (self._column, self._row)
        source.array[:] = values[: source.getLocalSize()]
        matrix = self.petsc()
        (matrix.multTranspose if transpose else matrix.mult)(source, image)
        if addend is not None:
            (addend.multTransposeAdd if transpose else addend.multAdd)(source, image, image)
        return self._comm.bcast(image.array_r.copy()) if transpose and self._real_column else image.array_r


class FormAction:
    """Multiplies as FormMatrix does, by assembling a vector each time."""

    def __init__(self, form: ufl.Form) -> None:
        self.form = form
        self._sides: dict[bool, tuple[Function, Callable[[], Cofunction]]] = {}

    def expire(self) -> None:
        pass

    def mult(self, values: Floats, *, transpose: bool = False, addend: None = None) -> Floats:
        if transpose not in self._sides:
            form = adjoint(self.form) if transpose else self.form
            source = Function(form.arguments()[1].function_space())
            self._sides[transpose] = source, bind_vector(action(form, source))
        source, assemble = self._sides[transpose]
        fill(source, values)
        return owned(assemble())


def linear_map(form: ufl.Form) -> FormMatrix | FormAction:
    """A matrix, unless R would make a row of it, or a column among others. Firedrake's are not sparse matrices."""
    test, trial = (argument.function_space() for argument in form.arguments())
    is_awkward = has_real_part(test) or (has_real_part(trial) and len(trial) > 1)
    return FormAction(form) if is_awkward else FormMatrix(form)


def _suits_cell_assembly(form: ufl.Form) -> bool:
    mesh, *other_meshes = ufl.domain.extract_domains(form)
    spaces = [argument.function_space() for argument in form.arguments()]
    return (
        not other_meshes
        and not mesh.extruded
        and not any(space.boundary_set for space in spaces)
        and all((one.integral_type(), one.subdomain_id()) == ("cell", "everywhere") for one in form.integrals())
        and all(
            not space.value_shape and len(space) == 1 and space.ufl_element().family() != "Real" for space in spaces
        )
        and all(len(field.function_space()) == 1 for field in form.coefficients())
        and has_plain_kernel(form)
    )


class _CellAssembler:
    """Reassembles a form that is one integral over all cells, several times as fast as Firedrake.

    Firedrake searches the sparsity pattern for every entry of every cell. Here that is done once.
    """

    def __init__(self, form: ufl.Form) -> None:
        test, trial = (argument.function_space() for argument in form.arguments())
        key = "pattern", test.ufl_element(), trial.ufl_element()
        matrix, entries = kept_with(test.mesh(), key, lambda: _pattern(test, trial))
        self.matrix, self._entries = matrix.duplicate(), entries.bind(form)

    def assemble(self) -> None:
        self.matrix.setValuesCOO(self._entries(), PETSc.InsertMode.INSERT_VALUES)


def _pattern(test: WithGeometry, trial: WithGeometry) -> tuple[PETSc.Mat, SummedEntries]:
    """Return a matrix that takes this rank's entries in one array, as its duplicates do, and a way to sum those."""
    rows, columns = cell_nodes(test), cell_nodes(trial)
    local = (incidence(test) @ incidence(trial).T).tocsr().sorted_indices()
    local.data = np.arange(local.nnz, dtype=PETSc.IntType)
    places = np.empty((len(rows), rows.shape[1] * columns.shape[1]), PETSc.IntType)
    for cells in blocks(len(rows)):
        pairs = np.repeat(rows[cells], columns.shape[1]), np.tile(columns[cells], rows.shape[1]).ravel()
        places[cells] = local[pairs].reshape(-1, places.shape[1])
    matrix = PETSc.Mat().create(test.comm)
    matrix.setSizes([(owned_size(space), space.dim()) for space in (test, trial)])
    matrix.setType("aij")
    nodes = zip((test, trial), local.tocoo().coords, strict=True)
    matrix.setPreallocationCOO(*(space.local_to_global_map(None).indices[own] for space, own in nodes))
    return matrix, SummedEntries(test.mesh(), places, local.nnz)
