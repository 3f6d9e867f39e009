"""The contacts of the complete electrode model.

Under electrode l, u + z σ du/dn = U_l, and the current through it is I_l. So U_l = mean(u) + z I_l / |E_l|, and
eliminating it leaves the potential as the only unknown:

    ∫ σ grad u · grad v dx + Σ_l 1/z ∫_El (u - mean u)(v - mean v) ds = Σ_l I_l mean_El(v)
"""

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake import TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.matrix import AssembledMatrix
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, vstack

from ...core.array_types import Floats
from ...core.errors import InputError
from ...core.parallel import total
from ...mesh.fields import node_positions
from ..boundary import BoundaryPart

# An electrode couples all of its nodes with one another.
_MAX_COUPLINGS = 100_000_000


class Electrodes:
    def __init__(self, space: WithGeometry, tags: Sequence[int], contact_impedance: float | None) -> None:
        if contact_impedance is None or not 0 < contact_impedance < np.inf:
            raise InputError("electrode currents need a positive contact impedance in Ω·m²; give `contact_impedance=`")
        self.space, self.impedance, self._comm = space, contact_impedance, space.mesh().comm
        self.parts = {tag: BoundaryPart(space, tag) for tag in tags}
        sizes = total(self._comm, *(np.count_nonzero(part.masses) for part in self.parts.values()))
        if sizes @ sizes > _MAX_COUPLINGS:
            raise InputError(f"an electrode has {sizes.max():.0f} nodes, which is too many; use a coarser mesh on it")
        u, v = TrialFunction(space), TestFunction(space)
        matrix = assemble(BoundaryPart(space, list(tags)).integral(u * v), mat_type="aij").petscmat.copy()
        matrix.axpy(-1.0, self._products_of_means(matrix))
        matrix.scale(1 / contact_impedance)
        self.contacts = AssembledMatrix((v, u), matrix)
        self.areas = np.array([part.area for part in self.parts.values()])
        #: From this rank's values of a potential to its share of each electrode's mean.
        self.means = vstack([csr_array(part.masses[None] / part.area) for part in self.parts.values()])

    def points(self) -> Floats:
        """A node of each electrode."""
        positions = node_positions(self.space)
        nodes = [self._comm.allreduce(positions[part.masses > 0].tolist()) for part in self.parts.values()]
        return np.array([max(each) for each in nodes])

    def load(self, number: int, currents: Mapping[int, float]) -> Floats:
        amperes = np.array(list(currents.values()), dtype=float)
        if unknown := [tag for tag in currents if tag not in self.parts]:
            raise InputError(f"current {number} drives boundary {unknown[0]}, which is no electrode; list it as one")
        if not np.isfinite(amperes).all() or not amperes.any():
            raise InputError(f"current {number} is zero or not finite; give the amperes into each electrode")
        if not 1e-100 < np.abs(amperes).max() < 1e100:
            raise InputError(f"current {number} is too large or too small to square in floating point; use other units")
        if abs(amperes.sum()) > 1e-6 * np.abs(amperes).sum():
            raise InputError(f"the amperes of current {number} sum to {amperes.sum():.3g}; make them sum to zero")
        return np.sum([amps / self.parts[tag].area * self.parts[tag].masses for tag, amps in currents.items()], axis=0)

    def _products_of_means(self, like: PETSc.Mat) -> PETSc.Mat:
        """Σ_l |E_l| mean(u) mean(v), as M Mᵀ with a column of M for each electrode."""
        shape = (like.getSizes()[0], (PETSc.DECIDE, len(self.parts)))
        columns = PETSc.Mat().createAIJ(shape, comm=like.comm).setUp()
        first_row = like.getOwnershipRange()[0]
        for column, part in enumerate(self.parts.values()):
            rows = np.flatnonzero(part.masses)
            columns.setValues((rows + first_row).astype(PETSc.IntType), [column], part.masses[rows] / part.area**0.5)
        columns.assemble()
        return columns.matMult(columns.transpose(PETSc.Mat()))
