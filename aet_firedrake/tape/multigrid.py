"""PETSc's multigrid as we choose it, with fewer set-ups, and with CG for several loads at once.

A product's time goes into reading the matrix. PETSc reads it once for four columns, but its CG takes one at a time.
"""

from math import ceil

import numpy as np
from firedrake.petsc import PETSc

from ..core.array_types import Floats
from ..core.parallel import total

# The coarse matrices are kept while no entry of the diagonal has changed by more than this share.
_SLIGHT_CHANGE = 0.15
# More loads at once would gain nothing, and take memory.
_MOST_AT_ONCE = 8
# PETSc's test leaves an error in energy of one to eight times its tolerance. Ours is to mean the same.
_ERROR_OVER_TOLERANCE = 3.0


class Multigrid:
    """`ksp` has GAMG, whose smoothers are one damped Jacobi step."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._ksp = ksp
        self._coarsened: Floats | None = None
        self._by_count: dict[int, _BlockCG] = {}

    def follow(self, diagonal: Floats) -> None:
        """Note the matrix's new values, before the KSP is set up for them."""
        has_moved = self._coarsened is None or not np.allclose(diagonal, self._coarsened, _SLIGHT_CHANGE, 0)
        if has_moved := bool(total(self._ksp.comm.tompi4py(), has_moved)[0]):
            self._coarsened = diagonal
        self._ksp.getPC().setReusePreconditioner(not has_moved)
        for method in self._by_count.values():
            method.is_current = False

    def solve(self, loads: Floats, guess: Floats | None, tolerance: float) -> tuple[Floats, int] | None:
        """Return a solution for each row and the last one's iterations, or None if the matrix defeats the method."""
        solutions = np.empty_like(loads)
        for rows in np.array_split(np.arange(len(loads)), ceil(len(loads) / _MOST_AT_ONCE)):
            if len(rows) not in self._by_count:
                self._by_count[len(rows)] = _BlockCG(self._ksp, len(rows))
            method = self._by_count[len(rows)]
            found = method.solve(loads[rows], None if guess is None else guess[rows], _ERROR_OVER_TOLERANCE * tolerance)
            if found is None:
                return None
            solutions[rows], iterations = found
        return solutions, iterations


class _BlockCG:
    is_current = False

    def __init__(self, ksp: PETSc.KSP, loads: int) -> None:
        self._ksp, self._loads, self._comm = ksp, loads, ksp.comm.tompi4py()
        self._matrices: list[PETSc.Mat] = []

    def _update(self) -> None:
        pc, self.is_current = self._ksp.getPC(), True
        smoothers = [pc.getMGSmoother(number) for number in range(pc.getMGLevels())]
        if (matrices := [smoother.getOperators()[0] for smoother in smoothers]) != self._matrices:
            self._matrices, self._levels = matrices, [_Coarsest(smoothers[0], self._loads)]
            for number, smoother in enumerate(smoothers[1:], 1):
                self._levels.append(_Level(smoother, self._loads, pc.getMGInterpolation(number), self._levels[-1]))
            self._product = _Product(matrices[-1], dense_block(matrices[-1], self._loads))
        for level in self._levels:
            level.update()

    def solve(self, residuals: Floats, guess: Floats | None, tolerance: float) -> tuple[Floats, int] | None:
        """As that of Multigrid, to a relative error in energy. `residuals` are the loads at first."""
        if not self.is_current:
            self._update()
        directions, solutions = self._product.source, np.zeros_like(residuals)
        energies, slopes, gains = np.zeros((3, self._loads))

        def descend(slopes: Floats) -> Floats:
            """Go to the least energy along each direction. Return the gains, which are NaN if there is no least."""
            images = self._product()
            curvatures = self._dots(directions, images)
            lengths = _ratios(slopes, curvatures)[:, None]
            residuals[:] -= np.multiply(lengths, images, out=images)
            solutions[:] += np.multiply(lengths, directions, out=images)
            return np.where((curvatures > 0) | (slopes == 0), lengths[:, 0] * slopes, np.nan)

        if guess is not None:  # which may be off by any factor
            directions[:] = guess
            energies += descend(self._dots(directions, residuals))
        directions[:] = 0
        for iteration in range(1, self._ksp.max_it + 1):
            corrections = self._levels[-1].cycle(residuals)
            earlier_slopes, slopes = slopes, self._dots(residuals, corrections)
            directions *= _ratios(slopes, earlier_slopes)[:, None]
            directions += corrections
            earlier_gains, gains = gains, descend(slopes)
            energies += gains
            if not (np.isfinite(energies) & (slopes >= 0)).all():
                break
            # The squared error is the sum of the gains to come, which fall about geometrically.
            rates = np.where(earlier_gains > 0, _ratios(gains, earlier_gains), 0.5)
            if ((gains * rates <= tolerance**2 * energies * (1 - rates)) | (gains <= 1e-30 * energies)).all():
                return solutions, iteration
        return None

    def _dots(self, first: Floats, second: Floats) -> Floats:
        return total(self._comm, *np.vecdot(first, second))


class _Coarsest:
    def __init__(self, solver: PETSc.KSP, loads: int) -> None:
        self._solver, self._load = solver, solver.getOperators()[0].createVecLeft()
        self._solution, self.block = self._load.duplicate(), dense_block(solver.getOperators()[0], loads)
        self._values = _rows(self.block)

    def update(self) -> None:
        self._solver.setUp()

    def cycle(self, loads: Floats) -> Floats:
        """Return an approximate solution for each row, which is what `block` then holds."""
        for load, values in zip(loads, self._values, strict=True):
            self._load.array[:] = load
            self._solver.solve(self._load, self._solution)
            values[:] = self._solution.array_r
        return self._values


class _Level(_Coarsest):
    def __init__(self, smoother: PETSc.KSP, loads: int, interpolation: PETSc.Mat, coarser: _Coarsest) -> None:
        super().__init__(smoother, loads)
        self._coarser, self._product = coarser, _Product(smoother.getOperators()[0], self.block)
        self._restricted = _Product(interpolation.transpose(PETSc.Mat()), self._product.image)
        self._prolonged = _Product(interpolation, coarser.block)

    def update(self) -> None:
        """From zero the smoother is a diagonal matrix, which its image of ones gives."""
        self._load.set(1)
        self._solution.set(0)
        self._solver.solve(self._load, self._solution)

    def cycle(self, loads: Floats) -> Floats:
        smoothing = self._solution.array_r
        values = np.multiply(smoothing, loads, out=self._values)
        self._residuals(loads)
        self._coarser.cycle(self._restricted())
        values += self._prolonged()
        residuals = self._residuals(loads)
        values += np.multiply(smoothing, residuals, out=residuals)
        return values

    def _residuals(self, loads: Floats) -> Floats:
        images = self._product()
        return np.subtract(loads, images, out=images)


class _Product:
    """A call that multiplies the rows of `source`, and returns those of `image`."""

    def __init__(self, matrix: PETSc.Mat, block: PETSc.Mat) -> None:
        self._matrix, self._block, self.image = matrix, block, matrix.matMult(block)
        self.source, self._images = _rows(block), _rows(self.image)

    def __call__(self) -> Floats:
        self._matrix.matMult(self._block, self.image)
        return self._images


def dense_block(matrix: PETSc.Mat, columns: int) -> PETSc.Mat:
    """Return so many vectors that a square matrix can multiply, as the columns of a dense one."""
    block = PETSc.Mat().createDense((matrix.getSizes()[0], (PETSc.DECIDE, columns)), comm=matrix.comm).setUp()
    block.assemble()
    return block


def _rows(block: PETSc.Mat) -> Floats:
    return block.getDenseArray().T


def _ratios(first: Floats, second: Floats) -> Floats:
    return np.divide(first, second, out=np.zeros_like(first), where=second > 0)
