"""The weighted normal equations (H'* W H' + K + δ) κ = b, as a matrix-free PETSc Mat under a KSP."""

from collections.abc import Callable
from types import SimpleNamespace
from weakref import proxy

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ...core.array_types import Floats, Mask
from ...core.errors import InputError, SolverError
from ...tape.linear_solver import failure, last_line
from ...tape.solver_options import Options
from ..objective.jacobian import Jacobian
from ..objective.linearisation import Hessian
from ..objective.problem import Problem
from .preconditioner import Preconditioner
from .recycling import Operator, improved

_PRECONDITIONER = "preconditioner_"
_REASONS = PETSc.KSP.ConvergedReason


class NormalEquations:
    """Options that begin with `preconditioner_` go to the solver of the sparse approximation."""

    def __init__(self, problem: Problem, defaults: Options, parameters: Options | None, prefix: str) -> None:
        self._comm = comm = problem.comm
        chosen = flatten_parameters(parameters or {})
        inner = {
            key.removeprefix(_PRECONDITIONER): chosen.pop(key)
            for key in list(chosen)
            if key.startswith(_PRECONDITIONER)
        }
        self.preconditioner = Preconditioner(problem, inner, prefix + _PRECONDITIONER)
        product, preconditioning, test = _contexts(self)
        matrix = PETSc.Mat().createPython(((problem.unknowns.size, PETSc.DECIDE),) * 2, product, comm=comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._step, self._load = matrix.setUp().createVecs()
        self._solution = self._step.duplicate()
        #: Each is a direction of CG, and its image under H'* W H'.
        self.secant_pairs: list[Floats] | None = None
        self._is_enough: Callable[[list[float]], bool] | None = None
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._options = OptionsManager(defaults | chosen, prefix)
        try:
            self._options.set_from_options(self._ksp)
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses the solver parameters: {last_line(error)}") from error
        self._ksp.addConvergenceTest(test)
        self._is_preconditioned = self._ksp.getPC().getType() == "python"
        if self._is_preconditioned:
            self._ksp.getPC().setPythonContext(preconditioning)

    def update(self, hessian: Hessian, *, shift: float = 0.0, fixed: Mask | None = None) -> None:
        """Solve from now on with the Hessian plus `shift` on its diagonal. `fixed` marks entries that stay at zero."""
        self._hessian, self._fixed = hessian, fixed
        self._shift: Floats | float | None = shift or None

    def release(self) -> None:
        """Forget the Hessian, whose weights and point are among a run's largest arrays."""
        del self._hessian

    def precondition(self, smoothed: list[str], remembered: list[Floats] | None = None) -> None:
        """Set the preconditioner up. `remembered` are earlier secant pairs; unless it is None, solves add to them."""
        is_thorough = remembered is not None
        if isinstance(self._hessian.linearisation, Jacobian):
            remembered = None  # the preconditioner has those directions anyway
        self.secant_pairs = remembered
        if not self._is_preconditioned:
            return
        self.preconditioner.update(self._hessian, self._fixed, smoothed)
        self._shift = self.preconditioner.damping if is_thorough else None
        self.approximate_inverse: Operator = self.preconditioner.apply
        if remembered:
            directions = np.array([pair[0] if self._fixed is None else pair[0] * ~self._fixed for pair in remembered])
            pairs = zip(directions, remembered, strict=True)
            images = np.array([self._completed(direction, pair[1].copy()) for direction, pair in pairs])
            self.approximate_inverse = improved(self.preconditioner.apply, directions, images, self._comm)

    def product(self, direction: Floats) -> Floats:
        image = self._hessian.of_misfit(direction)
        if self.secant_pairs is not None:
            self.secant_pairs.append(np.array([direction, image]))
        return self._completed(direction, image)

    def _completed(self, direction: Floats, image: Floats) -> Floats:
        """Add the rest of the matrix to the image under H'* W H', and return that."""
        self._hessian.add_regularisers(direction, image)
        if self._shift is not None:
            image += self._shift * direction
        if self._fixed is not None:
            image[self._fixed] = 0
        return image

    @PETSc.Log.EventDecorator("AET normal equations")
    def solve(
        self,
        load: Floats,
        guess: Floats | None = None,
        *,
        is_enough: Callable[[list[float]], bool] | None = None,
        limits: tuple[float, int] | None = None,
    ) -> tuple[Floats, int]:
        """Return the step and the number of iterations. Running out of iterations is how these solves normally end.

        `is_enough` can end them too. It is given how far the quadratic model had fallen after each. `limits`
        replace the usual share of the first residual, and the most iterations.
        """
        self._is_enough, self._gains = is_enough, [0.0]
        self._load.array[:] = load
        if self._fixed is not None:
            self._load.array[self._fixed] = 0
        self._ksp.setInitialGuessNonzero(guess is not None)
        if guess is not None:
            self._step.array[:] = guess
        usual = self._ksp.rtol, self._ksp.max_it
        try:
            self._ksp.rtol, self._ksp.max_it = limits or usual
            self._ksp.solve(self._load, self._step)
        except PETSc.Error as error:
            # PETSc wraps whatever a Python context raised.
            if error.__cause__ is not None:
                raise error.__cause__ from None
            raise SolverError(f"PETSc failed on the normal equations: {last_line(error)}") from error
        finally:
            self._ksp.rtol, self._ksp.max_it = usual
        if self._ksp.getConvergedReason() == _REASONS.DIVERGED_INDEFINITE_MAT:
            raise SolverError(
                "the normal equations are not definite (DIVERGED_INDEFINITE_MAT); check that the output depends on the "
                "control, and try aet_firedrake.check_derivatives"
            )
        if self._ksp.getConvergedReason() < 0 and self._ksp.getConvergedReason() != _REASONS.DIVERGED_MAX_IT:
            raise failure(self._ksp, "the normal equations")
        return self._step.array_r.copy(), self._ksp.getIterationNumber()

    def convergence(self, ksp: PETSc.KSP, iteration: int, _: float) -> int:
        if self._is_enough is None or not iteration:
            return _REASONS.ITERATING
        self._gains.append(ksp.buildSolution(self._solution).dot(self._load) / 2)
        return _REASONS.CONVERGED_RTOL if self._is_enough(self._gains) else _REASONS.ITERATING


def _contexts(equations: NormalEquations) -> tuple[SimpleNamespace, SimpleNamespace, Callable[..., int]]:
    """Return the contexts of the Mat and the PC, and the convergence test.

    They refer to nothing strongly. On several ranks PETSc frees them in a clean-up of its garbage, and never frees
    the objects that become garbage during one.
    """
    equations = proxy(equations)

    def mult(_: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = equations.product(x.array_r)

    def apply(_: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = equations.approximate_inverse(x.array_r)

    return (
        SimpleNamespace(mult=mult),
        SimpleNamespace(apply=apply),
        lambda *arguments: equations.convergence(*arguments),
    )
