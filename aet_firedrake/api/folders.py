"""A reconstruction that keeps its work in a folder, and the way back from that folder."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TensorFunctionSpace, VectorFunctionSpace
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import ReducedFunctional, no_annotations

from ..core.array_types import Floats, Json
from ..core.errors import InputError
from ..core.parallel import from_root, on_root
from ..inversion.data.given_data import Data
from ..inversion.model import Model
from ..inversion.settings import Settings
from ..inversion.state import Iteration, StopReason, Trial
from ..io import result_folder
from ..io.data.array_names import TRUTH
from ..io.data.converted import is_converted, read_piece
from ..io.mesh_writers import write_vtu
from ..io.meshes.read_mesh import read_mesh
from ..io.restart import began_in_format, check_same_settings, saved_settings
from ..io.result_folder import RESTART, RESULT_FILES, SIGNALS, SUMMARY
from ..io.variables import load_variables
from ..mesh.fields import fill
from ..mesh.meshdata import MeshData
from ..report.record import DETERMINACY, UNSHARPENED, USE
from .dataset import hash_of, read
from .origins import GlobalMesh, Place, Source, controls_of, known_global_mesh, model_mesh, space_at
from .outputs import (
    Extras,
    check_extras,
    check_storable,
    claimed,
    component_names,
    record_of,
    write_extras,
    write_result,
)
from .provenance import OPAQUE, Provenance, Restart, trace
from .reconstruction import reconstruct
from .result import PLAIN, Result
from .simulation import simulate
from .split_mesh import SplitMesh

_DEMO_DATA, _DEMO_MARK = "data.vtu", {"demo": True}


def reconstruct_into(
    folder: str | Path,
    model: Model | ReducedFunctional,
    data: Data,
    *,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    xdmf: bool = False,
    pixels: int | None = None,
    **options: Any,
) -> Result:
    """What `aet reconstruct` does: check the folder, keep a restart file in it while running, and write the result.

    Args:
        folder: It is made if need be. A second run is refused while this one lasts.
        model, data: As for `reconstruct`.
        resume: Continue an interrupted run. A finished one is read back, and gains any files now asked for.
        overwrite: Start afresh, and replace the folder's result when the run ends.
        report, xdmf, pixels: As for `Result.write`.
        options: Any other arguments of `reconstruct`, but `restart`.

    Example:
        >>> result = aet.reconstruct_into("run", dataset.model(), dataset.data, beta=0.03, resume=True)
    """
    if resume and overwrite or "restart" in options:
        raise InputError("the folder keeps its own restart file; give `resume=True` or `overwrite=True`, and no more")
    folder, extras, mesh = Path(folder), Extras(report, xdmf, pixels), model_mesh(model)
    given, comm = _trace(model, data, options), mesh.comm
    if resume and from_root(comm, lambda: began_in_format(folder / RESTART)) == 1:
        # Such a run knew neither deviations nor samples, and continues as it began.
        data, options = given.source.spread or data, options | {"std": None}
        given = _trace(model, data, options)
    if resume:
        given = _with_saved_hash(given, folder, mesh)
    check_storable(controls_of(model))
    if known := known_global_mesh(mesh):
        check_extras(known, pixels)
        if options.get("refine"):
            known.require_one_piece("storing the result of `refine=`")
    is_ours = from_root(comm, lambda: any(os.path.exists(folder / name) for name in (SUMMARY, RESTART)))
    remedy = f"give {'`resume=True` or ' if is_ours else ''}`overwrite=True`, or choose another folder"
    names, may_replace = [*RESULT_FILES, RESTART], overwrite or (resume and is_ours)
    with claimed(folder, names, given.source.files, comm, may_replace=may_replace, remedy=remedy):
        if resume and (finished := from_root(comm, lambda: result_folder.finished_summary(folder))):
            check_same_settings(finished["settings"], given.settings, folder)
            if OPAQUE in finished["settings"].values():
                raise InputError(
                    f"cannot tell whether the finished result in {folder} is of this model and these data; "
                    "open it with read_result, or give `overwrite=True`"
                )
            return _completed(folder, extras, comm)
        restart = Restart(folder / RESTART, given.settings, afresh=overwrite)
        result = reconstruct(model, data, restart=restart, **options)
        record, stored = record_of(result)
        write_result(folder, record, stored, extras)
        return result


def demo(folder: str | Path = "aet-demo", *, progress: bool = False, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """What `aet demo` does: simulate three power densities with 1% noise, reconstruct them, and write a report.

    Args:
        folder: It gets data.vtu and the result. An earlier demo there is replaced, and nothing else.
        progress: Whether to show the progress.
        comm: The ranks that share the work.

    Example:
        >>> aet.demo("aet-demo").converged  # doctest: +SKIP
        True
    """
    folder, remedy = Path(folder), "choose another folder with `folder=`"
    path, names, is_own = folder / _DEMO_DATA, [*RESULT_FILES, RESTART, _DEMO_DATA], _is_demo(folder, comm)
    with claimed(folder, names, [], comm, may_replace=is_own, remedy=remedy):
        dataset = simulate("shapes", noise=0.01, progress=progress, comm=comm)
        on_root(comm, lambda: result_folder.remove(folder, RESULT_FILES))
        dataset.write(path)
        on_root(comm, lambda: write_vtu(path, replace(found := read_mesh(path), metadata=found.metadata | _DEMO_MARK)))
    dataset = read(path, comm=comm)
    return reconstruct_into(folder, dataset.model(), dataset.data, overwrite=True, progress=progress)


@no_annotations
def read_result(folder: str | Path, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Open a folder that `aet reconstruct` or `Result.write` wrote. The result has a mesh of its own, in metres.

    Args:
        folder: The folder of a finished run.
        comm: The ranks that share the mesh.

    Example:
        >>> result.write("saved", report=False)
        >>> bool((aet.read_result("saved").to_numpy() == result.to_numpy()).all())
        True
    """
    folder = Path(folder)
    summary, rows = from_root(comm, lambda: result_folder.read_finished(folder))
    try:
        unit = summary["settings"].get("length_unit")
        stored = _StoredFields(folder / from_root(comm, lambda: _main_file(folder)), unit, comm)
        controls = [stored.control(**one) for one in stored.metadata.get("controls", [{"name": "sigma", "shape": ()}])]
        refined = folder / "sigma_refined.vtu"
        fine = _StoredFields(refined, unit, comm) if from_root(comm, refined.exists) else None
        source, shapes = Source(summary["input"], truth=stored.field(TRUTH, ())), stored.metadata.get("shapes", {})
        signals = from_root(comm, lambda: load_variables(folder / SIGNALS) if (folder / SIGNALS).exists() else {})
        return Result(
            control=controls if stored.metadata.get("control_is_list") else controls[0],
            refined=fine and fine.control("sigma", ()),
            unsharpened=stored.field(UNSHARPENED, controls[0].ufl_shape),
            determinacy=stored.field(DETERMINACY, ()),
            data=signals["measured"] if signals else stored.field("data", shapes.get("data", ())),
            fit=signals["fit"] if signals else stored.field("fit", shapes.get("fit", ())),
            **{name: summary[name] for name in PLAIN},
            beta_trials=tuple(Trial(**trial) for trial in summary["beta_trials"]),
            stop_reason=StopReason(summary["stop_reason"]),
            history=tuple(Iteration(**row) for row in rows),
            warnings=tuple(summary["warnings"]),
            notes=tuple(summary["notes"]),
            parameters=summary.get("parameters", {}),
            measurements={
                name: {kind: np.array(values, dtype=float) for kind, values in pair.items()}
                for name, pair in summary.get("measurements", {}).items()
            },
            chi_squared=summary.get("chi_squared"),
            provenance=Provenance(
                source,
                summary["settings"],
                bool(summary.get("sigma_unit", True)),
                summary=summary,
                signal_axes=signals,
                electrodes=stored.metadata.get("electrodes", ()),
                use=stored.field(USE, shapes.get("data", ())),
            ),
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the result in {folder} is damaged ({error}); restore it, or reconstruct again") from error


def _main_file(folder: Path) -> str:
    return "sigma.h5" if not (folder / "sigma.vtu").exists() and is_converted(folder / "sigma.h5") else "sigma.vtu"


class _StoredFields:
    """The arrays of one of a result's files, as Functions."""

    def __init__(self, path: Path, length_unit: str | None, comm: MPI.Comm) -> None:
        def load() -> MeshData:
            arrays = read_mesh(path)
            nodes = arrays.metadata.pop("input_nodes", None)
            return replace(arrays, joined_nodes=None if nodes is None else np.array(nodes))

        if path.suffix == SplitMesh.suffix:
            self._global_mesh: GlobalMesh = SplitMesh(path, read_piece(path, comm), length_unit, comm)
        else:
            self._global_mesh = GlobalMesh(on_root(comm, load), length_unit, comm)
        self._mesh: MeshGeometry = self._global_mesh.distribute()
        self.metadata = self._global_mesh.from_root(lambda arrays: arrays.metadata)
        names = self._global_mesh.from_root(lambda arrays: (list(arrays.cell_arrays), list(arrays.point_arrays)))
        self._places: dict[str, Place] = dict.fromkeys(names[0], "cells")
        self._places.update(dict.fromkeys(names[1], "nodes"))

    def control(self, name: str, shape: Sequence[int], value: float | list[float] | None = None) -> Function:
        if value is not None:
            return Function(FunctionSpace(self._mesh, "R", 0), val=np.ravel(value), name="control")
        if (field := self.field(name, shape)) is None:
            raise KeyError(name)
        return field

    def field(self, name: str, shape: Sequence[int]) -> Function | None:
        names = component_names(name, shape)
        if (place := self._places.get(names[0])) is None:
            return None

        def stacked(arrays: MeshData) -> Floats:
            return np.column_stack([(arrays.cell_arrays | arrays.point_arrays)[one] for one in names])

        rows, space = self._global_mesh.scatter(self._mesh, place, stacked), space_at(self._mesh, place)
        if len(shape) == 1:
            space = VectorFunctionSpace(self._mesh, space.ufl_element(), dim=shape[0])
        elif shape:
            space = TensorFunctionSpace(self._mesh, space.ufl_element(), shape=tuple(shape))
        return fill(Function(space, name=name), rows.ravel())


def _trace(model: object, data: object, options: Mapping[str, Any]) -> Provenance:
    """What `reconstruct` would make of these arguments."""
    given = {name: value for name, value in options.items() if value is not None}
    settings = Settings(**{field.name: given[field.name] for field in fields(Settings) if field.name in given})
    texts = {name: given.get(name) for name in ("window", "first_guess", "length_unit", "std")}
    return trace(model, data, settings.to_json(), **texts)


def _saved_settings(folder: Path, comm: MPI.Comm) -> Json:
    """Those of the folder's run, finished or not; none if it has none."""
    summary = from_root(comm, lambda: result_folder.finished_summary(folder))
    return summary["settings"] if summary else from_root(comm, lambda: saved_settings(folder / RESTART))


def _with_saved_hash(given: Provenance, folder: Path, mesh: MeshGeometry) -> Provenance:
    """Version 0.1.0 read no boundaries from some formats, and so knew the same data by another hash."""
    saved, known = _saved_settings(folder, mesh.comm).get("data"), known_global_mesh(mesh)
    differs = saved and given.settings["data"] == given.source.content_hash != saved
    if differs and known and saved == known.digest(lambda arrays: hash_of(replace(arrays, boundaries={}))):
        return replace(given, settings={**given.settings, "data": saved})
    return given


def _completed(folder: Path, asked: Extras, comm: MPI.Comm) -> Result:
    """A finished result, with the files added that are asked for and missing."""
    result = read_result(folder, comm=comm)
    missing = from_root(comm, lambda: result_folder.missing_extras(folder, asked.report, asked.xdmf, asked.pixels))
    if missing:
        record, stored = record_of(result)
        extras = Extras(
            "report.html" in missing, "sigma.xdmf" in missing, asked.pixels if "sigma.npz" in missing else None
        )
        on_root(comm, lambda: write_extras(folder, record, extras, stored.suffix))
    outcome = f"now has {' and '.join(missing)} too" if missing else "is left as it is"
    return replace(result, notes=(*result.notes, f"The result in {folder} was finished already, and {outcome}."))


def _is_demo(folder: Path, comm: MPI.Comm) -> bool:
    """Whether the folder holds the demo's data, and no run, finished or not, of other data or settings."""
    try:
        if not from_root(comm, lambda: read_mesh(folder / _DEMO_DATA).metadata.items() >= _DEMO_MARK.items()):
            return False
        dataset, saved = read(folder / _DEMO_DATA, comm=comm), _saved_settings(folder, comm)
        check_same_settings(saved, _trace(dataset.model(), dataset.data, {}).settings, folder)
    except InputError:
        return False
    return True
