"""A script that meshes the unit disc or ball: gmsh_process.py DIMENSION SIZE ELECTRODES REFINEMENTS OUT.npz."""

import math
import sys

import gmsh
import numpy as np


def add_disc(electrodes: int) -> list[list[int]]:
    """Build the disc from arcs, and return those of each electrode."""
    geometry = gmsh.model.geo
    pieces = 2 if electrodes == 1 else 1  # an arc must be shorter than a half circle
    count = 2 * electrodes * pieces or 4
    angles = 2 * math.pi * (np.arange(count) - (pieces / 2 if electrodes else 0)) / count
    centre = geometry.addPoint(0, 0, 0)
    ends = [geometry.addPoint(math.cos(angle), math.sin(angle), 0) for angle in angles]
    arcs = [geometry.addCircleArc(ends[index], centre, ends[(index + 1) % count]) for index in range(count)]
    geometry.addPlaneSurface([geometry.addCurveLoop(arcs)])
    geometry.synchronize()
    return [arcs[2 * index * pieces : (2 * index + 1) * pieces] for index in range(electrodes)]


def main(dimension: int, size: float, electrodes: int, refinements: int, output: str) -> None:
    gmsh.initialize(readConfigFiles=False)
    options = {
        "General.Terminal": 0,
        "General.NumThreads": 1,  # threads would make the mesh differ from run to run
        "Mesh.MeshSizeMin": size * 2**refinements,
        "Mesh.MeshSizeMax": size * 2**refinements,
        "Mesh.MeshSizeExtendFromBoundary": int(dimension == 2),
        "Mesh.Algorithm": 6,  # Frontal-Delaunay
        "Mesh.Algorithm3D": 10,  # HXT, several times faster than the default
    }
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    electrode_arcs = []
    if dimension == 2:
        electrode_arcs = add_disc(electrodes)
    else:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
    mesh = gmsh.model.mesh
    mesh.generate(dimension)
    for _ in range(refinements):
        mesh.refine()

    numbers, coordinates, _ = mesh.getNodes()
    used, cells = np.unique(mesh.getElementsByType(2 if dimension == 2 else 4)[1], return_inverse=True)
    order = np.argsort(numbers)
    arrays = {
        "points": coordinates.reshape(-1, 3)[order[np.searchsorted(numbers[order], used)], :dimension],
        "cells": cells.reshape(-1, dimension + 1),
    }
    for tag, arcs in enumerate(electrode_arcs, 1):
        edges = np.concatenate([mesh.getElementsByType(1, arc)[1] for arc in arcs])
        arrays[f"electrode_{tag}"] = np.searchsorted(used, edges).reshape(-1, 2)
    np.savez(output, **arrays)
    gmsh.finalize()


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]), sys.argv[5])
