"""Whether the drives and the mesh can determine the conductivity."""

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry

from ...core.array_types import Floats, Mask
from ...core.parallel import blocks, total
from ...mesh.fields import columns, node_volumes, vector_space
from ..conduction import Flow

_LEAST_ANGLE, _MUCH_OF_THE_DOMAIN = 15, 0.5
# Inclusions of any contrast that the current can go round spend under 6% of the power in such cells, and a skull 16%.
_STEEP, _MUCH_OF_THE_POWER = 2.5, 0.1


def warnings_about_fields(flow: Flow) -> list[str]:
    conductivity, potentials = flow.conductivity, [*flow.potentials, *flow.leads]
    cells = FunctionSpace(conductivity.function_space().mesh(), "DG", 0)
    stacked = ufl.as_vector([derivative for u in potentials for derivative in ufl.grad(u)])
    values = columns(assemble(interpolate(stacked, vector_space(cells, len(stacked)))))
    gradients = values.reshape(len(values), len(potentials), -1)
    return _about_directions(gradients, cells) + _about_resolution(conductivity, gradients, cells)


def _about_directions(gradients: Floats, cells: WithGeometry) -> list[str]:
    if gradients.shape[1] == 1:
        return ["A single drive cannot determine edges in every direction, so expect streaks; add one that crosses it."]
    volumes = node_volumes(cells)
    parallel = sum(volumes[rows] @ _are_parallel(gradients[rows]) for rows in blocks(len(volumes)))
    share = np.divide(*total(cells.comm, parallel, volumes.sum()))
    if share > _MUCH_OF_THE_DOMAIN:
        return [
            f"The electric fields of the drives are nearly parallel (within {_LEAST_ANGLE}°) in {share:.0%} of the "
            "domain, so expect streaks there; add a drive that crosses them."
        ]
    return []


def _are_parallel(gradients: Floats) -> Mask:
    directions = gradients / np.maximum(np.linalg.norm(gradients, axis=2, keepdims=True), np.finfo(float).tiny)
    return np.abs(np.einsum("cjd,cd->cj", directions, directions[:, 0])).min(axis=1) > np.cos(np.radians(_LEAST_ANGLE))


def _about_resolution(conductivity: Function, gradients: Floats, cells: WithGeometry) -> list[str]:
    """A layer that the current must cross, and that is only a few cells thick, spoils the level of all behind it."""
    corners = conductivity.dat.data_ro_with_halos.take(conductivity.cell_node_map().values.T)
    squares = np.einsum("cjd,cjd->c", gradients, gradients) * node_volumes(cells)
    powers = corners.mean(axis=0) * squares[cells.cell_node_map().values[:, 0]]
    is_steep = corners.max(axis=0) > _STEEP * corners.min(axis=0)
    share = np.divide(*total(cells.comm, powers @ is_steep, powers.sum()))
    if share < _MUCH_OF_THE_POWER:
        return []
    return [
        f"{share:.0%} of the power is spent in cells across which σ changes more than {_STEEP:g}-fold. The mesh is too "
        "coarse there, and σ may be off by a tenth or more elsewhere too; use `refine=`, or a finer mesh."
    ]
