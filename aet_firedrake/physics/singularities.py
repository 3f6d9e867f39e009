"""Where the mesh cannot follow the power density: around electrodes, at whose edges it is singular.

The error there is far above the noise, and to fit it would bend the conductivity everywhere.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import Function, FunctionSpace

from ..core.fields import columns, fill, node_volumes, on_vertices, vector_space
from ..core.parallel import total
from .conduction import Expr

# The largest jump between cells that is tolerated, over the drive's typical power density.
_LARGEST_JUMP = 0.2


def unresolved(mesh: object, potentials: Sequence[Expr]) -> Function:
    """For the potentials in a uniform body: 1 at the vertices where a drive's power density jumps too much, else 0.

    Each drive has its own, so the others still tell the conductivity beside a driven electrode.
    """
    cells = vector_space(FunctionSpace(mesh, "DG", 0), len(potentials))
    densities = Function(cells).interpolate(ufl.as_vector([ufl.inner(ufl.grad(u), ufl.grad(u)) for u in potentials]))
    values, volumes = columns(densities), node_volumes(cells)
    typical = np.full(len(potentials), np.inf)
    for _ in range(5):
        *sums, volume = total(cells.comm, *(volumes @ np.minimum(values, 4 * typical)), volumes.sum())
        typical = np.array(sums) / volume
    relative = values / typical
    means, mean_squares = (on_vertices(fill(Function(cells), (relative**power).ravel())) for power in (1, 2))
    return fill(means, (columns(mean_squares) - columns(means) ** 2).ravel() > _LARGEST_JUMP**2)
