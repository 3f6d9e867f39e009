"""For each unknown, its regulariser's curvature K plus a diagonal that stands in for H'* W H'."""

from functools import partial

import numpy as np
import ufl
from firedrake import Function, TestFunction, TrialFunction

from ...core.array_types import Floats, Mask
from ...core.parallel import total
from ...mesh.fields import degree_of, fill, neighbour_means
from ...tape.form_matrix import FormMatrix
from ...tape.linear_solver import LinearSolver
from ...tape.solver_options import Options
from ..objective.jacobian import Jacobian
from ..objective.linearisation import Hessian, Linearisation
from ..objective.problem import Problem
from ..objective.scales import test_mode
from ..objective.unknowns import Unknown
from .low_rank import with_data


class Preconditioner:
    #: The state's response cancels part of the local derivative, on average.
    local_share = 0.6
    #: Of the curvature for the test mode. Finer features have less; from 0.1 to 1 the CG steps hardly change.
    nonlocal_share = 0.3
    #: Keeps the preconditioner definite where there are no data, relative to the mean.
    floor = 1e-8
    #: With a Jacobian, so many of the data's directions are exact, and the diagonal shrinks to the damping.
    rank = 128
    #: This share of the diagonal is added to a thorough solve's equations, as Levenberg does. Otherwise rounding would
    #: move the control along a direction that nothing sees, such as the level of a log-permeability.
    damping_share = 1e-4

    def __init__(self, problem: Problem, parameters: Options, prefix: str) -> None:
        self._unknowns, self._comm = problem.unknowns, problem.comm
        self._solvers: dict[Unknown, LinearSolver] = {}
        self._with_prior = {term.unknown for term in problem.regularisers if hasattr(term.penalty, "weak_operand")}
        for unknown in (term.unknown for term in problem.regularisers if term.unknown.is_field):
            self._solvers[unknown] = LinearSolver(
                unknown.space, "the preconditioner", parameters, prefix, is_of_fourth_order=unknown in self._with_prior
            )
        self.damping = np.zeros(problem.unknowns.size)
        self._diagonals: dict[Unknown, Floats] = {}
        self._mass_matrices: dict[Unknown, FormMatrix] = {}

    @property
    def solves(self) -> int:
        return sum(solver.solves for solver in self._solvers.values())

    def update(self, hessian: Hessian, fixed: Mask | None, smoothed: list[str]) -> None:
        """`smoothed` names the unknowns that the output sees only through the state."""
        linearisation, stiffnesses = hessian.linearisation, hessian.stiffnesses
        jacobian = linearisation if isinstance(linearisation, Jacobian) else None
        local = [unknown for unknown in self._unknowns if unknown.is_field and unknown.name not in smoothed]
        terms = linearisation.data_terms if local else []
        on_output = [term.output_weights(hessian.weights[term.name]) for term in terms]
        for unknown in self._unknowns:
            diagonal = self._local_diagonal(unknown, linearisation, on_output) if unknown in local else None
            if diagonal is None:
                diagonal = self._share_seen(unknown, linearisation) * self._uniform_diagonal(unknown, hessian)
            # A prior sees every direction. Beside precise data, damping would outweigh it and end the fit too soon.
            share = self.floor if unknown in self._with_prior else self.damping_share
            self.damping[unknown.entries] = share * diagonal
            diagonal = self.damping[unknown.entries] if jacobian else diagonal
            if unknown in self._solvers:
                held = None if fixed is None else np.flatnonzero(fixed[unknown.entries])
                self._solvers[unknown].update(stiffnesses[unknown], fixed=held, diagonal=diagonal, symmetric=True)
            else:
                of_regulariser = stiffnesses[unknown].getDiagonal().array if unknown in stiffnesses else 0
                self._diagonals[unknown] = diagonal + of_regulariser
        self._with_data = jacobian and with_data(
            partial(_solve, self._solvers, self._diagonals), jacobian, hessian.weights, fixed, self.rank
        )

    def apply(self, load: Floats) -> Floats:
        return self._with_data(load) if self._with_data else _solve(self._solvers, self._diagonals, load[None])[0]

    def _local_diagonal(self, unknown: Unknown, linearisation: Linearisation, weights: list[Floats]) -> Floats | None:
        """Return it from the row sums of Cᵀ W C, C being the derivative at fixed state, a component at a time."""
        sums, components = np.zeros_like(unknown.volumes), unknown.components
        tape, parametrisation, control = (
            linearisation.replay(),
            linearisation.parametrisation,
            linearisation.point.control,
        )
        for component in range(components):
            chosen = np.arange(len(sums)) % components == component if components > 1 else 1.0
            direction = parametrisation.tangent(control, self._unknowns.alone(unknown, chosen))
            if (changes := tape.local_tangent(direction)) is None:
                return None
            for weight, change, seed in zip(weights, changes, tape.seeds(), strict=True):
                np.multiply(weight, change, out=seed)
            sums += chosen * np.abs(parametrisation.adjoint(control, tape.local_adjoint())[unknown.entries])
        mean = total(self._comm, sums.sum())[0] / unknown.volume
        if not mean > 0:
            return None
        return self.local_share * self._spread(unknown, sums / unknown.volumes) + self.floor * mean * unknown.volumes

    def _spread(self, unknown: Unknown, densities: Floats) -> Floats:
        """The weights of L1 are spiky, and the state spreads each spike over the neighbouring nodes."""
        space = unknown.space
        if space.value_shape or degree_of(space) != 1:
            return unknown.volumes * neighbour_means(fill(Function(space), densities))
        if unknown not in self._mass_matrices:
            self._mass_matrices[unknown] = FormMatrix(TrialFunction(space) * TestFunction(space) * ufl.dx)
        return self._mass_matrices[unknown].mult(densities)

    def _share_seen(self, unknown: Unknown, linearisation: Linearisation) -> float:
        """Return sensors over nodes. A few leave most directions to a prior, which then preconditions best alone."""
        if unknown not in self._with_prior:
            return 1.0
        sites = sum(term.data.size // term.components for term in linearisation.data_terms)
        return min(float(np.divide(*total(self._comm, sites, len(unknown.positions)))), 1.0)

    def _uniform_diagonal(self, unknown: Unknown, hessian: Hessian) -> Floats:
        """Return the curvature for a field's test mode as a multiple of the lumped mass, or that for each number."""

        def curvature(direction: Floats) -> float:
            changes = hessian.linearisation.tangent(self._unknowns.alone(unknown, direction))
            rise = sum(hessian.weights[name] @ change**2 for name, change in changes.items())
            rise, size = total(self._comm, rise, unknown.volumes @ direction**2)
            return rise / size if rise else 1.0

        if unknown.is_field:
            return self.nonlocal_share * curvature(test_mode(unknown)) * unknown.volumes
        mine = len(unknown.volumes)
        return np.array([curvature(unit[:mine]) for unit in np.eye(round(unknown.volume))])[:mine]


def _solve(solvers: dict[Unknown, LinearSolver], diagonals: dict[Unknown, Floats], loads: Floats) -> Floats:
    """Return the solution with K plus the diagonal, for each row of `loads`."""
    solutions = np.empty_like(loads)
    for unknown, solver in solvers.items():
        solutions[:, unknown.entries] = solver.solve(loads[:, unknown.entries])
    for unknown, diagonal in diagonals.items():
        solutions[:, unknown.entries] = loads[:, unknown.entries] / diagonal
    return solutions
