"""Uniform refinement of a distributed mesh, and fields with gaps carried between spaces."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry, MeshHierarchy, assemble, inject, interpolate, prolong
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms.analysis import extract_coefficients, extract_type

from ..core.errors import InputError
from ..core.limits import MAX_REFINEMENTS, check_cell_count
from ..core.memory import check_memory, free_dropped_meshes
from ..core.parallel import total
from .fields import fill, owned, vector_space


def check_refinement(cells: float, dimension: int, times: int) -> None:
    if times not in range(MAX_REFINEMENTS + 1):
        raise InputError(f"cannot refine {times} times; choose from 0 to {MAX_REFINEMENTS}")
    if times:
        check_cell_count(cells * 2 ** (dimension * times), f"refining {times} times", "refine fewer times")


def check_room(mesh: MeshGeometry, times: int) -> float:
    """Return the cells of the mesh refined so many times, and refuse more than the limit or the memory allow."""
    cells, dimension = total(mesh.comm, mesh.cell_set.size)[0], mesh.topological_dimension
    check_refinement(cells, dimension, times)
    if times:
        check_memory(mesh.comm, cells * 2 ** (dimension * times), f"refining {times} times", "refine fewer times")
    return cells * 2 ** (dimension * times)


@no_annotations
def refinements(mesh: MeshGeometry, times: int) -> list[MeshGeometry]:
    """Return the mesh and its refinements, coarsest first."""
    finest_cells = check_room(mesh, times)
    if not times:
        return [mesh]
    free_dropped_meshes(finest_cells)

    def before(plex: PETSc.DMPlex, level: int) -> None:
        # A periodic mesh has coordinates for each cell instead.
        if level == 0 and mesh.coordinates.ufl_element() in ufl.H1:
            _copy_corners(mesh, plex)

    return list(MeshHierarchy(mesh, times, callbacks=(before, lambda plex, level: None)))


def _copy_corners(mesh: MeshGeometry, plex: PETSc.DMPlex) -> None:
    """The plex has the coordinates that a mesh was made with, and would miss that it was scaled or moved since."""
    vertices = FunctionSpace(mesh, "CG", 1)
    corners = Function(vector_space(vertices, mesh.geometric_dimension)).interpolate(mesh.coordinates)
    offset, points = vertices.dm.getLocalSection().getOffset, plex.getSubpointIS().indices
    nodes = [offset(point) for point in points[slice(*plex.getDepthStratum(0))].tolist()]
    coordinates = plex.getCoordinatesLocal().copy()
    coordinates.array[:] = corners.dat.data_ro_with_halos[nodes].ravel()
    plex.setCoordinatesLocal(coordinates)


@no_annotations
def prolonged(field: Function, fine_mesh: MeshGeometry) -> Function:
    return _with_gaps(field, partial(_between_levels, prolong, fine_mesh))


def on_finer_mesh(expression: ufl.core.expr.Expr, mesh: MeshGeometry) -> ufl.core.expr.Expr:
    """A UFL expression with its geometry and its fields moved to the next refinement."""
    geometry = {one: type(one)(mesh) for one in extract_type(expression, ufl.geometry.GeometricQuantity)}
    return ufl.replace(expression, geometry | {one: prolonged(one, mesh) for one in extract_coefficients(expression)})


@no_annotations
def injected(field: Function, meshes: Sequence[MeshGeometry]) -> Function:
    """A continuous field on the last of some refinements, at the nodes of the first."""
    for mesh in reversed(meshes[:-1]):
        field = _with_gaps(field, partial(_between_levels, inject, mesh))
    return field


@no_annotations
def interpolated(field: Function, space: WithGeometry) -> Function:
    if field.function_space() == space:
        return field
    return _with_gaps(field, lambda source: assemble(interpolate(source, space)))


def _with_gaps(field: Function, transfer: Callable[[Function], Function]) -> Function:
    """The result is NaN wherever a NaN has real weight in it, and nowhere else."""
    values, source = owned(field), Function(field.function_space())
    missing = np.isnan(values)
    target = transfer(fill(source, np.where(missing, 0.0, values)))
    if not total(field.comm, missing.sum())[0]:
        return target
    return fill(target, np.where(np.abs(owned(transfer(fill(source, missing)))) > 1e-9, np.nan, owned(target)))


def _between_levels(transfer: Callable[[Function, Function], object], mesh: MeshGeometry, source: Function) -> Function:
    transfer(source, target := Function(source.function_space().reconstruct(mesh=mesh)))
    return target
