"""A sparse solver that keeps its set-up while the values of its matrix change."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import log
from typing import TypeVar

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..core.array_types import Floats, Indices
from ..core.errors import InputError, SolverError
from ..core.parallel import extremes, total
from .multigrid import Multigrid, dense_block
from .solver_options import (
    LARGEST_RESCUED,
    MULTIGRID,
    NO_KRYLOV,
    PIVOTED_LU,
    Options,
    choose_solver,
    dimension_of,
    with_database,
)

T = TypeVar("T")
_tolerance = ContextVar("tolerance", default=1e-11)
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_SAME, _SUBSET = PETSc.Mat.Structure.SAME_NONZERO_PATTERN, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
# In each row, relative to its diagonal: the asymmetry that is rounding, and the residual of a stable factorisation.
_ASYMMETRY, _BACKWARD_ERROR = 1e-12, 1e-10
# Far above the 2e-14 that PETSc takes for zero.
_LEAST_PIVOT = 1e-8
# Multigrid's aggregates are rebuilt once a digit costs this many times the iterations that it did at first.
_STALE_SLOWDOWN = 2.0
# In -log_view: the time of the bare calls that set up, factorise and solve.
_IN_PETSC = PETSc.Log.Event("AET linear solver")


@contextmanager
def solving_to(tolerance: float) -> Iterator[None]:
    """Let iterative solvers stop at this relative residual. Factorisations are unaffected."""
    token = _tolerance.set(tolerance)
    try:
        yield
    finally:
        _tolerance.reset(token)


def failure(ksp: PETSc.KSP, name: str) -> SolverError:
    reason = _REASONS.get(ksp.getConvergedReason(), "an unknown reason")
    return SolverError(
        f"the solver for {name} ({ksp.getType()} with {ksp.getPC().getType()}) failed with {reason} after "
        f"{ksp.getIterationNumber()} iterations; choose another under the options prefix {ksp.getOptionsPrefix()}"
    )


def last_line(error: PETSc.Error) -> str:
    return str(error).strip().splitlines()[-1]


class LinearSolver:
    """Solves with a matrix on `space`, some of whose unknowns are held at zero.

    It works on a scaled copy, because the pivot tolerances of PETSc and MUMPS are absolute. Unless the options name
    a preconditioner, it picks the quickest solver that the matrix seems to allow, and LU with pivots if that fails.
    Multigrid is no match for an operator that `is_of_fourth_order`.
    """

    def __init__(
        self,
        space: WithGeometry,
        name: str,
        parameters: Options | None,
        options_prefix: str,
        loads: int = 1,
        *,
        is_of_fourth_order: bool = False,
    ) -> None:
        self.name, self._loads = name, loads
        self.solves = 0
        self._space, self._is_of_fourth_order = space, is_of_fourth_order
        self._parameters = flatten_parameters(parameters or {})
        self._prefix = options_prefix
        self._chosen_options = with_database(self._parameters, options_prefix)
        self._matrix: PETSc.Mat = None
        self._ksp: PETSc.KSP = None
        self._transposed: LinearSolver | None = None
        self._definite = self._stale = self._must_pivot = False
        self._blocks: dict[int, tuple[PETSc.Mat, PETSc.Mat]] = {}

    @property
    def tolerance(self) -> float:
        return 0.0 if self.is_direct else _tolerance.get()

    @property
    def is_proven(self) -> bool:
        """Whether it is one of PETSc's own factorisations, and has given a right solution for the present matrix."""
        return self.is_direct and self._package == "petsc" and self._is_verified

    def update(
        self,
        matrix: PETSc.Mat,
        *,
        fixed: Indices | None = None,
        addend: PETSc.Mat | None = None,
        diagonal: Floats | None = None,
        symmetric: bool = False,
    ) -> None:
        """Solve from now on with matrix + addend + diagonal. `fixed` are owned rows, and None on all ranks or none."""
        self._copy(matrix, addend)
        work, entries = self._matrix, self._right
        work.getDiagonal(entries)
        if diagonal is not None:
            entries.array[:] += diagonal
            work.setDiagonal(entries)
        self._fixed, self._scale = fixed, self._pivot_scale(entries)
        work.scale(1 / self._scale)
        if fixed is not None:
            work.zeroRowsColumns((fixed + work.getOwnershipRange()[0]).astype(PETSc.IntType), 1.0)
        self._diagonal = np.abs(work.getDiagonal(entries).array_r)
        definite = symmetric or self._looks_definite()
        if self._ksp is None or self._stale or (self._definite and not definite):
            self._definite = definite
            self._create_ksp()
        self._is_verified, self._is_transposed = symmetric, False
        if self._multigrid:
            self._multigrid.follow(self._diagonal)
        self._or_with_pivots(self._set_up, np.zeros(0))

    def solve(self, loads: Floats, *, transpose: bool = False, guess: Floats | None = None) -> Floats:
        """Return the solution for each row of `loads`."""
        loads = loads / self._scale
        if self._fixed is not None:
            loads[:, self._fixed] = 0
        self.solves += len(loads)
        return self._or_with_pivots(lambda: self._solve(loads, transpose and not self._definite, guess), loads)

    def solve_unchecked(self, load: Floats, transpose: bool) -> Floats:
        """Return the solution for one load, if the solver `is_proven`. The next call overwrites it."""
        scaled = np.divide(load, self._scale, out=self._right.array)
        if self._fixed is not None:
            scaled[self._fixed] = 0
        solve = self._ksp.solveTranspose if transpose and not self._definite else self._ksp.solve
        self._call(solve, self._right, self._left)
        return self._left.array_r

    def _solve(self, loads: Floats, transpose: bool, guess: Floats | None) -> Floats:
        if transpose and self._package not in ("petsc", "mumps"):
            return self._solver_of_transpose().solve(loads)
        if not self.is_direct:
            with self._options.inserted_options():
                return self._solve_iteratively(loads, transpose, guess)
        if len(loads) > 1 and self._package in ("cholmod", "mumps") and not transpose:
            solutions = self._solve_block(loads)
        else:
            solutions = self._solve_each(loads, transpose, None)
        if self._can_pivot and not self._is_verified:
            self._verify(loads[0], solutions[0], transpose)
        return solutions

    def _solver_of_transpose(self) -> "LinearSolver":
        """Many preconditioners, such as SOR, cannot be applied in transpose."""
        if self._transposed is None:
            self._transposed = LinearSolver(self._space, self.name, self._parameters, self._prefix)
        if not self._is_transposed:
            self._transposed.update(self._matrix.transpose(PETSc.Mat()))
            self._is_transposed = True
        return self._transposed

    def _or_with_pivots(self, attempt: Callable[[], T], loads: Floats) -> T:
        """Only a failure shows that a matrix with a positive diagonal is indefinite, or needs pivots."""
        try:
            return attempt()
        except SolverError:
            if not self._can_pivot or total(self._space.comm, not np.isfinite(loads).all())[0]:
                raise
        self._must_pivot = True
        self._create_ksp()
        self._set_up()
        return attempt()

    def _set_up(self) -> None:
        with self._options.inserted_options():
            self._call(self._ksp.setUp)

    def _verify(self, load: Floats, solution: Floats, transpose: bool) -> None:
        """A small pivot spoils a factorisation in silence, so its first solution that is not zero is checked."""
        self._left.array[:] = solution
        (self._matrix.multTranspose if transpose else self._matrix.mult)(self._left, self._right)
        self._right.array[:] -= load
        size = self._left.norm(PETSc.NormType.INFINITY)
        if not self._is_small(self._right, _BACKWARD_ERROR * size):
            raise SolverError(f"the solution of {self.name} misses its load; check that the load is finite")
        self._is_verified = size > 0

    def _is_small(self, vector: PETSc.Vec, share: float) -> bool:
        """Row by row, against the diagonal, since a norm would see only the largest rows."""
        return not total(self._space.comm, not (np.abs(vector.array_r) <= share * self._diagonal).all())[0]

    def _pivot_scale(self, diagonal: PETSc.Vec) -> float:
        """Return the mean of the diagonal, or less if that would hide small rows. An absolute tolerance needs 1."""
        mean, sizes = diagonal.norm(PETSc.NormType.NORM_1) / diagonal.getSize(), np.abs(diagonal.array_r)
        if not 0 < (mean or self._matrix.norm()) < np.inf:
            raise SolverError(f"the matrix of {self.name} is zero or not finite; check its coefficients")
        if not mean or any(key.endswith("_atol") for key in self._chosen_options):
            return 1.0
        least = extremes(self._space.comm, sizes[sizes > 0, None])[0][0]
        return min(mean, least / _LEAST_PIVOT)

    def _copy(self, matrix: PETSc.Mat, addend: PETSc.Mat | None) -> None:
        if self._matrix is None:
            self._matrix = matrix.copy()
            if addend is not None:
                self._matrix.axpy(1.0, addend)
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._left, self._right = self._matrix.createVecs()
        elif addend is None:
            matrix.copy(self._matrix, _SAME)
        else:
            self._matrix.zeroEntries()
            for part in (matrix, addend):
                self._matrix.axpy(1.0, part, _SUBSET)

    def _looks_definite(self) -> bool:
        probe, image = self._left, self._right
        if not self._matrix.getDiagonal(image).min()[1] > 0:
            return False
        probe.array[:] = np.sin(np.arange(*probe.getOwnershipRange()))
        self._matrix.mult(probe, image)
        image.scale(-1)
        self._matrix.multTransposeAdd(probe, image, image)
        return self._is_small(image, _ASYMMETRY)

    def _create_ksp(self) -> None:
        space, comm = self._space, self._matrix.comm
        dimension, options = dimension_of(space), self._chosen_options
        scalar = space.value_size == 1 and not self._is_of_fourth_order
        chosen = choose_solver(dimension, space.dim(), comm.size, self._loads, definite=self._definite, scalar=scalar)
        if self._must_pivot or (chosen is MULTIGRID and options.get("ksp_type") in NO_KRYLOV):
            chosen = PIVOTED_LU
        elif not self._definite and any(key.startswith(("pc_factor", "mat_mumps")) for key in options):
            chosen = PIVOTED_LU  # Firedrake's default, for which such options are written
        self._can_pivot = chosen is not PIVOTED_LU and "pc_type" not in options
        self._can_pivot &= chosen is not MULTIGRID or space.dim() <= LARGEST_RESCUED[dimension]
        if any(key.endswith("python_type") and "firedrake." in str(value) for key, value in options.items()):
            raise InputError(f"{self.name} has no form to give to Firedrake's preconditioners; choose one of PETSc's")
        if self._ksp is not None:
            self._ksp.destroy()
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._definite)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        self._options = OptionsManager(({} if "pc_type" in options else chosen) | self._parameters, self._prefix)
        self._call(self._options.set_from_options, self._ksp)
        self.is_direct = self._ksp.getType() in NO_KRYLOV
        is_factorised = self._ksp.getPC().getType() in ("lu", "cholesky")
        self._package = self._ksp.getPC().getFactorSolverType() if is_factorised else None
        self._stale, self._fresh_rate = False, 0.0
        self._multigrid = Multigrid(self._ksp) if chosen is MULTIGRID and not options else None

    def _solve_iteratively(self, loads: Floats, transpose: bool, guess: Floats | None) -> Floats:
        ksp, tolerance, found = self._ksp, _tolerance.get(), None
        if self._multigrid and len(loads) > 1:
            found = self._call(self._multigrid.solve, loads, guess, tolerance)
        if found is None:  # where that has failed, PETSc's CG says why
            ksp.setInitialGuessNonzero(guess is not None)
            if "ksp_rtol" not in self._options.parameters:
                ksp.setTolerances(rtol=tolerance, atol=float(self._chosen_options.get("ksp_atol", 0)))
            found = self._solve_each(loads, transpose, guess), ksp.getIterationNumber()
        if guess is None and tolerance < 1e-2:
            rate = found[1] / -log(tolerance)
            self._fresh_rate = self._fresh_rate or rate
            self._stale = rate > _STALE_SLOWDOWN * self._fresh_rate
        return found[0]

    def _solve_each(self, loads: Floats, transpose: bool, guess: Floats | None) -> Floats:
        ksp, solutions = self._ksp, np.empty_like(loads)
        for row, load in enumerate(loads):
            self._right.array[:] = load
            if guess is not None:
                self._left.array[:] = guess[row]
            self._call(ksp.solveTranspose if transpose else ksp.solve, self._right, self._left)
            self._check()
            solutions[row] = self._left.array_r
        return solutions

    def _solve_block(self, loads: Floats) -> Floats:
        count = len(loads)
        if count not in self._blocks:
            self._blocks[count] = dense_block(self._matrix, count), dense_block(self._matrix, count)
        right, left = self._blocks[count]
        right.getDenseArray()[:] = loads.T
        self._call(self._ksp.matSolve, right, left)
        self._check()
        return left.getDenseArray(readonly=True).T.copy()

    def _check(self) -> None:
        if self._ksp.getConvergedReason() < 0:
            raise failure(self._ksp, self.name)

    def _call(self, method: Callable[..., T], *arguments: object) -> T:
        try:
            with _IN_PETSC:
                return method(*arguments)
        except PETSc.Error as error:
            raise SolverError(f"PETSc failed on {self.name}: {last_line(error)}") from error
