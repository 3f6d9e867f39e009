"""The forward solve of a nonlinear equation, started from its last solution."""

from collections.abc import Sequence

from firedrake import (
    ConvergenceError,
    DirichletBC,
    Function,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    VectorSpaceBasis,
)
from petsctools import flatten_parameters

from ..core.errors import SolverError
from ..core.fields import fill, owned
from ..core.meshdata import Floats, Indices
from ..core.parallel import total
from .equations import Residual, constrained_part
from .solver_options import PIVOTED_LU, Options

NEWTON: Options = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_rtol": 1e-11, "snes_stol": 1e-11}


class NewtonSolver:
    def __init__(
        self,
        residual: Residual,
        conditions: Sequence[DirichletBC],
        nullspace: VectorSpaceBasis | None,
        parameters: Options | None,
        options_prefix: str,
    ) -> None:
        self.solves = 0
        self._residual = residual
        self._first_guess = owned(residual.state).copy()
        self._boundary_values = Function(residual.state.function_space())
        bcs = [condition.reconstruct(g=constrained_part(condition, self._boundary_values)) for condition in conditions]
        given = flatten_parameters(parameters or {})
        linear = (
            {} if "pc_type" in given else PIVOTED_LU | {"mat_type": "aij", "mat_mumps_icntl_24": int(bool(nullspace))}
        )
        self._solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(residual.form, residual.state, bcs, residual.jacobian),
            nullspace=nullspace,
            transpose_nullspace=nullspace,
            solver_parameters=NEWTON | linear | given,
            options_prefix=options_prefix,
        )

    def solve(self, lifting: Floats, rows: Indices) -> None:
        state, snes = self._residual.state, self._solver.snes
        fill(self._boundary_values, lifting)
        # The last solution's residual can be at rounding level already, so measure against the first guess's.
        start, cold = owned(state).copy(), self._first_guess.copy()
        cold[rows] = lifting[rows]
        fill(state, cold)
        imbalance = owned(self._residual.assembler.assemble()).copy()
        imbalance[rows] = 0
        snes.setTolerances(atol=snes.getTolerances()[0] * total(state.comm, imbalance @ imbalance)[0] ** 0.5)
        fill(state, start)
        try:
            self._solver.solve()
        except ConvergenceError as error:
            fill(state, start)
            raise SolverError(f"Newton's method failed on the PDE: {' '.join(str(error).split())}") from error
        finally:
            self.solves += snes.getIterationNumber()
