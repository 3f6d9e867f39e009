"""Every use of a private name of Firedrake, PyOP2 or pyadjoint, so that a new release breaks one file at most.

The shortcuts only save time. Where PyOP2 lacks what they need, Firedrake's public operations stand in.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from inspect import getclosurevars
from typing import TypeVar
from zlib import crc32

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function, MeshGeometry, assemble
from firedrake.assemble import get_assembler
from firedrake.interpolation import Interpolator, get_interpolator
from mpi4py import MPI
from pyadjoint import Tape, no_annotations
from ufl.algorithms.analysis import extract_type

from ..core.array_types import Floats, Indices

try:
    from firedrake.tsfc_interface import compile_form
    from pyop2 import op2
    from pyop2.global_kernel import compile_global_kernel
    from pyop2.parloop import Parloop

    HAS_SHORTCUTS = hasattr(Interpolator, "_get_callable") and hasattr(Parloop, "_compute")
except ImportError:
    HAS_SHORTCUTS = False

T = TypeVar("T")
_HIERARCHY_NOTES = ("__level_info__", "hierarchy_")


def _avoid_miscompilation() -> None:
    """GCC 15's loop vectoriser leaves a corner of each tetrahedron unset in the kernel of two power densities.

    PyOP2 knows of trouble there and lowers the optimisation, which is not enough.
    """
    with suppress(ImportError, AttributeError):
        from pyop2.compilation import LinuxGnuCompiler

        own, flag = LinuxGnuCompiler.bugfix_cflags.fget, "-fno-tree-loop-vectorize"
        LinuxGnuCompiler.bugfix_cflags = property(lambda compiler: own(compiler) and (*own(compiler), flag))


def _ask_the_compiler_once() -> None:
    """PyOP2 starts the compiler twice to learn its version, for every kernel that it loads: 0.5 s of a run."""
    with suppress(ImportError, AttributeError):
        from pyop2 import compilation

        ask = cache(partial(compilation.sniff_compiler, comm=MPI.COMM_SELF))
        compilation.sniff_compiler = lambda exe, comm=MPI.COMM_WORLD: comm.bcast(None if comm.rank else ask(exe))


_avoid_miscompilation()
_ask_the_compiler_once()


def count_replay(tape: Tape) -> None:
    """Tell Firedrake's blocks that the tape is being replayed, as a call of a ReducedFunctional does."""
    tape._recompute_count += 1


def has_checkpoint_schedule(tape: Tape) -> bool:
    return bool(tape._checkpoint_manager)


def boundary_expression(condition: DirichletBC) -> ufl.core.expr.Expr | None:
    """What Firedrake interpolates, off the tape, to get a condition's values. None if it uses them as they are."""
    update = getattr(condition, "_function_arg_update", None)
    if isinstance(update, partial):
        return update.func.__self__.operand  # type: ignore[attr-defined]
    return update and update.__self__.source


def parent_mesh(points: MeshGeometry) -> MeshGeometry:
    """The mesh in which a VertexOnlyMesh was made."""
    return points._parent_mesh


def coordinate_checksum(mesh: MeshGeometry) -> int:
    """A number that changes when this rank's part of the mesh moves."""
    values, known = mesh.coordinates.dat, kept_with(mesh, ("checksum",), lambda: [-1, 0])
    if known[0] != values.dat_version:
        known[:] = values.dat_version, crc32(values.data_ro.tobytes())
    return known[1]


def constants_in(form: ufl.Form | ufl.core.expr.Expr) -> list[Constant]:
    """In the order in which a kernel takes them."""
    return sorted(extract_type(form, Constant), key=Constant.count)


@contextmanager
def hierarchy_set_aside(mesh: MeshGeometry) -> Iterator[None]:
    """Firedrake notes on a mesh which hierarchy it is in, and caches maps to it. A second one would use stale maps."""
    notes = [vars(mesh.topological), mesh.topological._shared_data_cache, mesh.geometric_shared_data_cache]

    def take() -> list[dict[str, object]]:
        return [{key: one.pop(key) for key in list(one) if str(key).startswith(_HIERARCHY_NOTES)} for one in notes]

    callers = take()
    try:
        yield
    finally:
        take()
        for one, taken in zip(notes, callers, strict=True):
            one.update(taken)


def kept_with(mesh: MeshGeometry, key: tuple, make: Callable[[], T]) -> T:
    """Make a thing once for a mesh. A weak cache could expire on one rank before another, and leave it waiting."""
    kept = vars(mesh).setdefault("aet_firedrake_cache", {})
    if key not in kept:
        kept[key] = make()
    return kept[key]


def bind(interpolation: ufl.Interpolate, result: Function | Cofunction) -> Callable[[], object]:
    """A call that evaluates an interpolation into `result`, without the symbolic work that `assemble` repeats.

    On a small mesh, finding a kernel takes longer than running it.
    """
    if not HAS_SHORTCUTS:
        return no_annotations(partial(assemble, interpolation, tensor=result))
    evaluate = get_interpolator(interpolation)._get_callable(tensor=result)
    loops = getclosurevars(evaluate).nonlocals.get("loops", [])
    loops[:] = [_with_cached_code(loop) if isinstance(loop, Parloop) else loop for loop in loops]
    return evaluate


def bind_vector(form: ufl.Form) -> Callable[[], Cofunction]:
    """A call that assembles a linear form, each time into the same Cofunction."""
    assembler, result = get_assembler(form), Cofunction(form.arguments()[0].function_space().dual())
    if not (HAS_SHORTCUTS and hasattr(assembler, "parloops") and result.comm.size == 1):
        return partial(assembler.assemble, tensor=result)
    loops = cache(lambda: [_with_cached_code(loop) for loop in assembler.parloops(result)])

    def evaluate() -> Cofunction:
        result.dat.zero()
        for loop in loops():
            loop()
        return result

    return evaluate


def has_plain_kernel(form: ufl.Form) -> bool:
    """Whether `SummedEntries` can run a form: it is one kernel, which needs no geometry but the coordinates."""
    geometry = [kernel.kinfo.active_domain_numbers for kernel in compile_form(form, "form")] if HAS_SHORTCUTS else []
    return len(geometry) == 1 and bool(geometry[0][0]) and not any(geometry[0][1:])


class SummedEntries:
    """The `count` entries of a matrix, as sums over the owned cells. `places` says where each cell's own go."""

    def __init__(self, mesh: MeshGeometry, places: Indices, count: int) -> None:
        self._mesh, self._sums = mesh, op2.Dat(op2.Set(count, comm=mesh.comm))
        ghosts = mesh.cell_set.total_size - len(places)
        places = np.pad(places, [(0, ghosts), (0, 0)]) if ghosts else places
        self._places = op2.Map(mesh.cell_set, self._sums.dataset.set, places.shape[1], places)

    def bind(self, form: ufl.Form) -> Callable[[], Floats]:
        """Return a call that gives the entries of a form's matrix, in an array that all forms share."""
        mesh, sums = self._mesh, self._sums
        kernel, constants = compile_form(form, "form")[0].kinfo, constants_in(form)
        fields = [mesh.coordinates, *(form.coefficients()[index] for index, _ in kernel.coefficient_numbers)]
        arguments = [field.dat(op2.READ, field.cell_node_map()) for field in fields]
        arguments += [constants[index].dat(op2.READ) for index in kernel.constant_numbers]
        loop = _with_cached_code(op2.ParLoop(kernel.kernel, mesh.cell_set, sums(op2.INC, self._places), *arguments))

        def evaluate() -> Floats:
            sums.data_wo[:] = 0
            loop()
            return sums.data_ro

        return evaluate


def _with_cached_code(loop: "Parloop") -> Callable[[], None]:
    """Return a loop over fixed fields that has looked up its compiled code and their addresses."""
    code, addresses = compile_global_kernel(loop.global_kernel, loop.comm), loop.arglist

    def compute(part: "op2.SetPartition") -> None:
        if part.size:
            code(part.offset, part.offset + part.size, *addresses)

    def without_halos() -> None:
        for field in written:
            field.increment_dat_version()
        code(0, loop.iterset.size, *addresses)

    loop._compute = compute
    written = [one.data for one, access in zip(loop.arguments, loop.accesses, strict=True) if access != op2.READ]
    # On a small mesh, finding that there is nothing to exchange takes longer than the kernel.
    return without_halos if loop.comm.size == 1 and all(isinstance(field, op2.Dat) for field in written) else loop
