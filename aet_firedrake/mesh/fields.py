"""Firedrake fields as the arrays that one rank owns."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import (
    INC,
    MAX,
    Function,
    FunctionSpace,
    MeshGeometry,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    assemble,
    interpolate,
)
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from pyadjoint import no_annotations
from scipy.sparse import csc_array
from ufl import dx, inner

from ..core.array_types import Floats, Indices
from ..core.parallel import blocks
from .meshdata import Place, centroids


def owned(field: Function) -> Floats:
    """The values that this rank owns, flat and read-only."""
    values = field.dat.data_ro
    return np.concatenate([part.ravel() for part in values]) if isinstance(values, tuple) else values.reshape(-1)


def writable(field: Function) -> Floats:
    """The owned values of a field that is not mixed, flat, to be overwritten."""
    return field.dat.data_wo.reshape(-1)


def fill(field: Function, values: ArrayLike) -> Function:
    """Overwrite the owned values. Unlike `assign`, this is never taped and costs no symbolic work."""
    if len(field.dat) == 1:
        writable(field)[:] = values
    else:
        # Part by part, since a number in R has a copy on every rank.
        parts = [part.reshape(-1) for part in field.dat.data_wo]
        ends = np.cumsum([part.size for part in parts])
        for part, piece in zip(parts, np.split(np.broadcast_to(values, ends[-1]), ends[:-1]), strict=True):
            part[:] = piece
    return field


def flat(fields: Sequence[Function]) -> Floats:
    """Return this rank's values of some fields in one array. A number in R counts once, on rank 0."""
    parts = [part for field in fields for part in zip(field.function_space(), field.dat, strict=True)]
    return np.concatenate([values.data_ro.reshape(-1)[: owned_size(space)] for space, values in parts])


def unflatten(values: Floats, fields: Sequence[Function]) -> list[Function]:
    """Undo `flat`, into the given fields, and return them."""
    start = 0
    for space, part in (pair for field in fields for pair in zip(field.function_space(), field.dat, strict=True)):
        mine = values[start : (start := start + owned_size(space))]
        part.data_wo.reshape(-1)[:] = space.comm.bcast(mine) if is_number(space) else mine
    return list(fields)


def owned_size(space: WithGeometry) -> int:
    return space.dim() * (space.comm.rank == 0) if is_number(space) else space.node_set.size * space.block_size


def is_number(space: WithGeometry) -> bool:
    return space.ufl_element().family() == "Real"


def is_points(mesh: MeshGeometry) -> bool:
    return mesh.topological_dimension == 0


def scalar_space(space: WithGeometry) -> WithGeometry:
    element = space.ufl_element()
    return FunctionSpace(space.mesh(), element.sub_elements[0]) if space.value_shape else space


def discontinuous(mesh: MeshGeometry, degree: int) -> WithGeometry:
    """With nodes at the corners, where Firedrake's default has them inside the cell."""
    if is_points(mesh):
        return FunctionSpace(mesh, "DG", 0)
    return FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree, variant="equispaced")


def vector_space(space: WithGeometry, components: int) -> WithGeometry:
    """With the nodes of `space`."""
    element = space.ufl_element()
    return VectorFunctionSpace(space.mesh(), element.sub_elements[0] if space.value_shape else element, dim=components)


@no_annotations
def node_positions(space: WithGeometry) -> Floats:
    """A number in R has one node, which rank 0 owns."""
    mesh = space.mesh()
    if is_number(space):
        return np.zeros((int(mesh.comm.rank == 0), 1))
    if is_points(mesh):
        return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    return columns(assemble(interpolate(SpatialCoordinate(mesh), vector_space(space, mesh.geometric_dimension))))


@no_annotations
def input_rows(points: MeshGeometry) -> Indices:
    """Return for each of this rank's points of a VertexOnlyMesh its number among all that were given, rank by rank."""
    numbers = Function(FunctionSpace(points.input_ordering, "DG", 0))
    count = len(owned(numbers))
    fill(numbers, (points.comm.exscan(count) or 0) + np.arange(count))
    return np.rint(owned(Function(FunctionSpace(points, "DG", 0)).interpolate(numbers))).astype(int)


def cell_nodes(space: WithGeometry) -> Indices:
    """Return the nodes of each owned cell. Firedrake lists only the bottom layer of an extruded mesh."""
    bottom = space.cell_node_map()
    if not space.extruded:
        return bottom.values
    layers, wrapped = space.mesh().layers - 1, bottom.offset_quotient
    rises = np.arange(layers)[:, None]
    if wrapped is not None:  # the top of a periodic column is its bottom
        rises = (rises + wrapped) % layers - wrapped % layers
    return (bottom.values[:, None] + rises * bottom.offset).reshape(-1, bottom.arity)


def degree_of(space: WithGeometry) -> int:
    """Return the element's degree; on an extruded mesh, the greater of its two."""
    return int(np.max(space.ufl_element().degree()))


def facet_measure(mesh: MeshGeometry, *, interior: bool) -> ufl.Measure:
    """Return dS or ds, which on an extruded mesh are sums over the sides and the ends of the cells."""
    if not mesh.extruded:
        return ufl.dS if interior else ufl.ds
    return ufl.dS_h + ufl.dS_v if interior else ufl.ds_v + ufl.ds_t + ufl.ds_b


def incidence(space: WithGeometry) -> csc_array:
    """Return [node, owned cell], which is one where the cell holds the node. The nodes include the ghosts."""
    nodes = cell_nodes(space)
    starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=nodes.dtype)
    return csc_array((np.ones(nodes.size), nodes.ravel(), starts), shape=(space.node_set.total_size, len(nodes)))


def sum_to_nodes(space: WithGeometry, cell_values: Floats) -> Floats:
    """For each owned node, the sum of a value (or a row) over the cells that hold it."""
    width = cell_values.shape[1] if cell_values.ndim > 1 else 1
    sums = Function(vector_space(space, width))
    sums.dat.data_with_halos.reshape(-1, width)[:] = incidence(space) @ cell_values.reshape(-1, width)
    sums.dat.local_to_global_begin(INC)
    sums.dat.local_to_global_end(INC)
    return sums.dat.data_ro.reshape(-1, *cell_values.shape[1:])


def cell_corners(mesh: MeshGeometry) -> Floats:
    """The coordinate nodes of each owned cell: (cells, corners, dimension)."""
    coordinates = mesh.coordinates
    return coordinates.dat.data_ro_with_halos[cell_nodes(coordinates.function_space())]


@no_annotations
def node_volumes(space: WithGeometry) -> Floats:
    """Each cell's volume shared evenly among its nodes: the lumped mass, for P1 and DG1. A point counts once."""
    if is_number(space) or is_points(space.mesh()):
        return np.ones(len(node_positions(space)))
    cells = discontinuous(space.mesh(), 0)
    volumes = assemble(TestFunction(cells) * dx).dat.data_ro[cell_nodes(cells)[:, 0]]
    nodes = cell_nodes(space)
    if space.finat_element.is_dg():  # no node is shared
        shares = np.empty(nodes.size)
        shares[nodes] = volumes[:, None] / nodes.shape[1]
        return shares
    return sum_to_nodes(space, volumes / nodes.shape[1])


def node_keys(space: WithGeometry) -> Floats:
    """A point for each owned node that tells it from all others, however the mesh is numbered and shared out.

    Nodes can coincide, in a discontinuous space or along a slit, so each is drawn towards its own cells.
    """
    if is_number(space) or is_points(space.mesh()):
        return node_positions(space)
    coordinates = space.mesh().coordinates
    points = coordinates.dat.data_ro_with_halos.reshape(-1, space.mesh().geometric_dimension)
    centres = centroids(points, cell_nodes(coordinates.function_space()))
    if space.finat_element.is_dg():  # no node is shared, and there are many
        keys, nodes = np.require(node_positions(space), requirements="W"), cell_nodes(space)
        for cells in blocks(len(nodes)):
            keys[nodes[cells]] = pulled_inward(keys.take(nodes[cells], axis=0), centres[cells, None])
        return keys
    sums = sum_to_nodes(space, np.column_stack([centres, np.ones(len(centres))]))
    return pulled_inward(node_positions(space), sums[:, :-1] / sums[:, -1:])


def pulled_inward(positions: Floats, mean_centroids: Floats) -> Floats:
    return 0.75 * positions + 0.25 * mean_centroids


def corner_rule(mesh: MeshGeometry) -> ufl.Measure:
    """Quadrature at the corners of each simplex."""
    return dx(scheme="KMV", degree=1) if mesh.ufl_cell().is_simplex else dx(degree=2)


def neighbour_means(field: Function) -> Floats:
    """For each owned node, the mean over its cells of the field's mean on the cell. Flat, like `owned`."""
    space = field.function_space()
    cell_means = centroids(field.dat.data_ro_with_halos.reshape(-1, space.block_size), cell_nodes(space))
    sums = sum_to_nodes(space, np.column_stack([cell_means, np.ones(len(cell_means))]))
    return (sums[:, :-1] / sums[:, -1:]).ravel()


def greatest_around(field: Function) -> Floats:
    """Return for each owned node the greatest value of a scalar field in the cells that hold it."""
    nodes, greatest = cell_nodes(field.function_space()), Function(field.function_space())
    local = greatest.dat.data_with_halos
    local[:] = -np.inf
    np.maximum.at(local, nodes, field.dat.data_ro_with_halos[nodes].max(axis=1, keepdims=True))
    greatest.dat.local_to_global_begin(MAX)
    greatest.dat.local_to_global_end(MAX)
    return owned(greatest)


@no_annotations
def on_vertices(field: Function) -> Function:
    """A field as a continuous vector field of degree 1. Where it jumps, the cells are weighted by volume.

    Cells where it is NaN are left out, and a vertex with no other is NaN. Values at points stay there.
    """
    space = vector_space(field.function_space(), field.function_space().block_size)
    vertices = (
        space if is_points(space.mesh()) else vector_space(FunctionSpace(space.mesh(), "CG", 1), space.block_size)
    )
    if space == vertices:
        return fill(Function(vertices), owned(field))
    missing, part = np.isnan(owned(field)), Function(space)
    form = inner(part, TestFunction(vertices)) * corner_rule(space.mesh())
    writable(fill(part, owned(field)))[missing] = 0
    sums = owned(assemble(form))
    fill(part, ~missing)
    masses = owned(assemble(form))
    present = masses > 1e-9 * np.repeat(node_volumes(vertices), space.block_size)
    return fill(Function(vertices), np.divide(sums, masses, out=np.full_like(sums, np.nan), where=present))


def columns(field: Function) -> Floats:
    """The owned values, with a row for each node."""
    return owned(field).reshape(-1, field.function_space().block_size)


def components(field: Function) -> Floats:
    """Return `columns` with one for every entry, of which a symmetric tensor keeps only those that differ."""
    space = field.function_space()
    is_folded = space.block_size < space.value_size
    return columns(field)[:, field.ufl_element().flattened_sub_element_mapping()] if is_folded else columns(field)


@no_annotations
def mean_value(expression: ufl.core.expr.Expr, mesh: MeshGeometry) -> float:
    return float(assemble(expression * dx(domain=mesh)) / assemble(1 * dx(domain=mesh)))


def is_flat_or_solid(mesh: MeshGeometry) -> bool:
    shape = mesh.ufl_cell().cellname, mesh.geometric_dimension
    return shape in (("triangle", 2), ("tetrahedron", 3)) and place_of(mesh.coordinates) == "nodes"


def space_at(mesh: MeshGeometry, place: Place) -> WithGeometry:
    if place == "corners":
        return discontinuous(mesh, 1)
    return FunctionSpace(mesh, "CG", 1) if place == "nodes" else FunctionSpace(mesh, "DG", 0)


def place_of(field: Function) -> Place | None:
    """Return whether a field of any shape has one value at each node, or one on each cell, or neither."""
    element = field.ufl_element()
    if element.family() in ("Lagrange", "Q") and element.degree() == 1:
        return "nodes"
    return "cells" if element.family() in ("Discontinuous Lagrange", "DQ") and element.degree() == 0 else None


def at_nodes(field: Function) -> Function:
    """Return a field at the nodes, as components of a vector. Where it jumps, the cells are weighted by volume."""
    if field.ufl_element().family() not in ("Lagrange", "Q"):
        return on_vertices(field)
    components = ufl.as_vector([field[index] for index in np.ndindex(field.ufl_shape)])
    nodes = space_at(field.function_space().mesh(), "nodes")
    return Function(vector_space(nodes, len(components))).interpolate(components)
