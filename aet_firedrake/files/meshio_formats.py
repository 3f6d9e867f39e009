"""VTU, VTK, PLY and whatever else meshio reads."""

from pathlib import Path

import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints and exits where a reader fails

from ..core.errors import InputError
from .field_data import unpack_field_data
from .raw_mesh import CellBlock, RawMesh, tags_from_arrays

_SHAPES = {
    "vertex": "vertex",
    "line": "line",
    "curve": "line",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "polygon": "polygon",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "voxel": "hexahedron",
    "wedge": "wedge",
    "pyramid": "pyramid",
}
_COLOUR_CHANNELS = ("red", "green", "blue", "alpha")


def meshio_formats(path: Path) -> list[str]:
    """The formats that the file's suffix may stand for. Gmsh's own files are told by their content instead."""
    name = path.name.lower()
    formats = [
        form for suffix, forms in meshio.extension_to_filetypes.items() if name.endswith(suffix) for form in forms
    ]
    return [form for form in formats if form in reader_map and form != "gmsh"]


def read_with_meshio(path: Path) -> RawMesh:
    mesh = _load(path, meshio_formats(path)[0])
    raw = RawMesh(mesh.points, [], {name: array for name, array in mesh.point_data.items() if name != "gmsh:dim_tags"})
    for index, cells in enumerate(mesh.cells):
        shape = next((shape for word, shape in _SHAPES.items() if word in cells.type.lower()), "polyhedron")
        if shape == "polygon" and np.shape(cells.data)[1:] == (3,):
            shape = "triangle"
        arrays = {name: np.asarray(parts[index]) for name, parts in mesh.cell_data.items() if index < len(parts)}
        raw.blocks.append(CellBlock(shape, cells.data, arrays=arrays))
    tags_from_arrays(raw)
    if all(block.tags is None for block in raw.blocks):
        _tags_from_sets(raw, mesh.cell_sets)
    if all(block.tags is None for block in raw.blocks):
        _tags_from_colours(raw)
    for name, value in mesh.field_data.items():  # how meshio passes on Gmsh's physical names
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu":
            raw.names.setdefault(int(value[1]), {})[name] = int(value[0])
    unpack_field_data(mesh.field_data, raw)
    return raw


def _load(path: Path, form: str) -> meshio.Mesh:
    try:
        return reader_map[form](str(path))
    except ImportError as error:
        raise InputError(f"reading it needs the Python package {error.name}; install it, or save as VTU") from error


def _tags_from_sets(raw: RawMesh, sets: dict[str, list[np.ndarray]]) -> None:
    """Named sets, as Abaqus has them, are numbered from 1. The smallest set that holds a cell claims it."""
    sizes = {name: sum(len(part) for part in parts if part is not None) for name, parts in sets.items()}
    for tag, name in sorted(enumerate(sets, 1), key=lambda entry: -sizes[entry[1]]):
        for block, members in zip(raw.blocks, sets[name], strict=False):
            if members is not None and len(members):
                if block.tags is None:
                    block.tags = np.zeros(len(block.nodes), dtype=np.int64)
                block.tags[np.asarray(members, dtype=np.int64)] = tag
                raw.names.setdefault(block.dimension, {})[name] = tag
    raw.drop_untagged_facets()


def _tags_from_colours(raw: RawMesh) -> None:
    """Each face colour is a region, numbered from 1 in the order of its name, which is its hexadecimal code."""
    blocks = [block for block in raw.blocks if set(_COLOUR_CHANNELS[:3]) <= set(block.arrays)]
    if len(blocks) != 1:
        return
    channels = [blocks[0].arrays.pop(name).ravel() for name in _COLOUR_CHANNELS if name in blocks[0].arrays]
    codes = np.zeros(len(blocks[0].nodes), dtype=np.int64)
    for channel in channels:
        # meshio reads binary bytes as signed.
        codes = codes * 256 + (np.rint(255 * channel) if channel.dtype.kind == "f" else channel).astype(np.int64) % 256
    colours, index = np.unique(codes, return_inverse=True)
    blocks[0].tags = index + 1
    raw.names[2] = {f"colour_{code:0{2 * len(channels)}x}": tag for tag, code in enumerate(colours.tolist(), 1)}
