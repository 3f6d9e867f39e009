"""Where a mesh, data or a model came from, so that a result goes back into the input's node order and unit.

Firedrake's objects have no place for this, so it is kept beside them for as long as they live.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from firedrake import Function, FunctionSpace
from firedrake.cython.dmcommon import CELL_SETS_LABEL
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import ReducedFunctional, no_annotations

from ..core.array_types import Floats, Indices
from ..core.errors import InputError
from ..core.parallel import collectively, from_root, unbounded
from ..core.recording import Signals
from ..inversion.model import Model, as_model
from ..io.data import converted
from ..io.mesh_writers import write_vtu
from ..mesh.distribution import Numbering, distribute, global_keys
from ..mesh.fields import columns, discontinuous, fill, node_positions, on_vertices, owned, pulled_inward, vector_space
from ..mesh.locate import samples_inside
from ..mesh.meshdata import MeshData, Place
from ..physics.experiment import Experiment
from ..physics.power_density import PowerDensity

T = TypeVar("T")


class GlobalMesh:
    """A mesh's arrays in the input's order and `length_unit`. Rank 0 alone holds them; every call is collective."""

    suffix = ".vtu"  # of a result's file

    def __init__(self, arrays: MeshData | None, length_unit: str | None, comm: MPI.Comm) -> None:
        self._arrays, self.length_unit, self.comm = arrays, length_unit, comm
        self.metres = Experiment(length_unit=length_unit).metres
        self._sharers = comm  # the ranks whose nodes are in the same arrays as this rank's
        self._numberings: dict[Place, Numbering] = {}

    def apply(self, task: Callable[[MeshData], T]) -> T:
        """Run a task on each rank that holds arrays. The others get None."""
        return collectively(self.comm, lambda: cast(T, self._arrays and task(self._arrays)))

    def from_root(self, task: Callable[[MeshData], T]) -> T:
        return from_root(self.comm, lambda: task(cast(MeshData, self._arrays)))

    def sizes(self) -> tuple[int, int]:
        """The numbers of nodes and of cells."""
        return self.from_root(lambda arrays: (len(arrays.points), len(arrays.cells)))

    def digest(self, task: Callable[[MeshData], str]) -> str:
        """A hash that covers at least what the task's does."""
        return self.from_root(task)

    def require_one_piece(self, purpose: str) -> None:
        """Refuse a purpose that needs all the arrays on rank 0, if they are not there."""

    def with_arrays(self, task: Callable[[MeshData], MeshData]) -> "GlobalMesh":
        """The same nodes and cells, with the other arrays that the task gives them."""
        return GlobalMesh(self.apply(task), self.length_unit, self.comm)

    def for_pictures(self) -> "GlobalMesh":
        """With all that pictures need on rank 0."""
        return self

    def shared_out(self) -> MeshGeometry:
        """A Firedrake mesh in metres, to solve on and no more."""
        return distribute(self._in_metres(), self.comm)

    def distribute(self) -> MeshGeometry:
        """Such a mesh, which `global_mesh_of` knows from now on."""
        mesh = self.shared_out()
        self._numbering(mesh, "nodes")  # now, while the nodes are where the input had them
        _GLOBAL_MESHES[mesh.coordinates] = self
        return mesh

    def scatter(self, mesh: MeshGeometry, place: Place, task: Callable[[MeshData], Floats]) -> Floats:
        """This rank's owned rows of an array that the task gives for the arrays."""
        return self._numbering(mesh, place).scatter(self.apply(task))

    def gather(self, field: Function, place: Place = "nodes") -> Floats:
        """The values in the order of the arrays, where those are, with a column for each component."""
        return self._numbering(field.function_space().mesh(), place).gather(columns(field))

    def in_input_order(self, field: Function, place: Place) -> Floats:
        """On every rank, a row for each of the input's nodes or cells."""
        rows = self.gather(field, place)
        return self.from_root(lambda arrays: arrays.in_file_order(rows) if place == "nodes" else rows)

    def points_of(self, mesh: MeshGeometry) -> Floats:
        """Where the arrays are, their points to the last digit, unless the mesh has been moved since."""
        now = self.gather(mesh.coordinates)
        return self.apply(
            lambda arrays: arrays.points if np.array_equal(now, arrays.points * self.metres) else now / self.metres
        )

    def sample_points(self) -> Floats:
        """On every rank, and moved into the mesh."""
        return self.from_root(samples_inside)

    def write(self, path: Path) -> None:
        if path.suffix.lower() == converted.SUFFIX:
            self.apply(lambda arrays: converted.write_converted(path, arrays))
        else:
            self.apply(lambda arrays: write_vtu(path, arrays))

    def _in_metres(self) -> MeshData:
        return self.apply(lambda arrays: replace(arrays, points=arrays.points * self.metres))

    def _numbering(self, mesh: MeshGeometry, place: Place) -> Numbering:
        if place not in self._numberings:
            points = self.apply(lambda arrays: arrays.points) if place == "nodes" else self.points_of(mesh)
            keys = self.apply(lambda arrays: _keys(replace(arrays, points=points * self.metres), place))
            self._numberings[place] = Numbering(space_at(mesh, place), keys, self._sharers)
        return self._numberings[place]


@dataclass(frozen=True, eq=False)
class Source:
    """What a dataset knows of itself. `fingerprint` is that of its Functions as they were handed out."""

    input: Mapping[str, object] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    content_hash: str | None = None
    fingerprint: bytes = b""
    truth: Function | None = None
    spread: Sequence[Function] = ()  # for samples: the same data on the mesh


@dataclass(frozen=True)
class Setup:
    """The text that `Dataset.model` made a model from, and what there is to say of it."""

    experiment: Experiment
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    settings: Mapping[str, object] = field(default_factory=dict)  # those that no data file remembers
    truth: Function | None = None


# No value may refer to its key, or both would live for ever. A mesh is known by its coordinates, since meshes of
# different communicators can compare equal.
_GLOBAL_MESHES: WeakKeyDictionary[Function, GlobalMesh] = WeakKeyDictionary()
SOURCES: WeakKeyDictionary[Function | Signals, Source] = WeakKeyDictionary()
SETUPS: WeakKeyDictionary[PowerDensity, Setup] = WeakKeyDictionary()


def known_global_mesh(mesh: MeshGeometry) -> GlobalMesh | None:
    return _GLOBAL_MESHES.get(mesh.coordinates)


def require_one_piece(mesh: MeshGeometry, purpose: str) -> None:
    if known := known_global_mesh(mesh):
        known.require_one_piece(purpose)


@no_annotations
def global_mesh_of(mesh: MeshGeometry) -> GlobalMesh:
    """That of the input, if we made the mesh. A user's own keeps Firedrake's order, one rank after another."""
    if known := known_global_mesh(mesh):
        return known
    if not is_flat_or_solid(mesh):
        raise InputError("the mesh has other cells than straight triangles in the plane or tetrahedra; use such a mesh")
    space, plex = space_at(mesh, "nodes"), mesh.topology_dm
    numbers, facets = space.local_to_global_map(None).indices, mesh.exterior_facets
    regions = np.zeros(mesh.cell_set.total_size, dtype=np.int64)
    region_tags = sorted(set(mesh.comm.allreduce(plex.getLabelIdIS(CELL_SETS_LABEL).indices.tolist())))
    for tag in region_tags:
        regions[mesh.cell_subset(tag).indices] = tag
    # A cell's facet i is the one opposite its corner i.
    corners = numbers[space.exterior_facet_node_map().values_with_halo]
    on_facet = np.arange(corners.shape[1]) != facets.local_facet_dat.data_ro_with_halos.reshape(-1, 1)
    facet_nodes = np.sort(corners[on_facet].reshape(-1, corners.shape[1] - 1), axis=1)

    def joined(rows: Floats | Indices) -> np.ndarray:
        return np.concatenate(unbounded(mesh.comm).gather(rows) or [rows])

    arrays = MeshData(
        joined(node_positions(space)),
        joined(numbers[space.cell_node_map().values]),
        joined(regions[: mesh.cell_set.size]) if region_tags else None,
        boundaries={
            int(tag): np.unique(joined(facet_nodes[facets.subset(int(tag)).indices]), axis=0)
            for tag in facets.unique_markers
        },
    )
    return GlobalMesh(arrays if mesh.comm.rank == 0 else None, None, mesh.comm)


def model_mesh(model: Model | ReducedFunctional) -> MeshGeometry:
    """That of the first control."""
    if hasattr(model, "mesh"):
        return model.mesh
    functional = as_model(model).functional
    if not isinstance(functional, ReducedFunctional) or not isinstance(functional.controls[0].control, Function):
        raise InputError("`model=` must be a PowerDensity or a ReducedFunctional, whose control is a Function")
    return functional.controls[0].control.subfunctions[0].function_space().mesh()


def controls_of(model: Model | ReducedFunctional) -> list[Function]:
    """Without the parameters that a model adds for its own sake."""
    model = as_model(model)
    return [one.control for one in model.functional.controls][: -len(model.parameters) or None]


def is_flat_or_solid(mesh: MeshGeometry) -> bool:
    shape = mesh.ufl_cell().cellname, mesh.geometric_dimension
    return shape in (("triangle", 2), ("tetrahedron", 3)) and place_of(mesh.coordinates) == "nodes"


def space_at(mesh: MeshGeometry, place: Place) -> WithGeometry:
    if place == "corners":
        return discontinuous(mesh, 1)
    return FunctionSpace(mesh, "CG", 1) if place == "nodes" else FunctionSpace(mesh, "DG", 0)


def place_of(field: Function) -> Place | None:
    """Whether a field of any shape has one value at each node, or one on each cell."""
    element = field.ufl_element()
    if element.family() in ("Lagrange", "Q") and element.degree() == 1:
        return "nodes"
    return "cells" if element.family() in ("Discontinuous Lagrange", "DQ") and element.degree() == 0 else None


def at_nodes(field: Function) -> Function:
    """A field's values at the nodes, as components of a vector. Where it jumps, the cells are weighted by volume."""
    if field.ufl_element().family() not in ("Lagrange", "Q"):
        return on_vertices(field)
    components = ufl.as_vector([field[index] for index in np.ndindex(field.ufl_shape)])
    nodes = space_at(field.function_space().mesh(), "nodes")
    return Function(vector_space(nodes, len(components))).interpolate(components)


def named_fields(space: WithGeometry, rows: Floats, suffix: str = "") -> list[Function]:
    """H1, H2, ... from a column for each drive."""
    return [fill(Function(space, name=f"H{number}{suffix}"), column) for number, column in enumerate(rows.T, 1)]


def fingerprint(fields: Sequence[Function]) -> bytes:
    """Of this rank's values, to tell whether they were edited."""
    return hashlib.sha256(b"".join(owned(field).tobytes() for field in fields)).digest()


def _keys(arrays: MeshData, place: Place) -> Floats:
    if place == "corners":
        return pulled_inward(arrays.points[arrays.cells], arrays.centroids()[:, None]).reshape(-1, arrays.dimension)
    return global_keys(arrays) if place == "nodes" else arrays.centroids()
