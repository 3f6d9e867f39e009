"""What a reconstruction returns."""

from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Function, assemble, dx, grad, inner, sqrt
from pyadjoint import no_annotations

from ..core.array_types import Floats
from ..core.errors import InputError, worded
from ..core.parallel import extremes, total
from ..inversion.settings import as_list
from ..inversion.state import Iteration, StopReason, Trial
from ..io import result_folder
from ..mesh.fields import fill, node_volumes, owned
from .origins import known_global_mesh, place_of
from .outputs import Extras, claimed, in_input_order, record_of, versions, write_result
from .plotting import plot_veiled
from .provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

#: The attributes that summary.json holds as they are.
PLAIN = ("beta", "beta_reason", "objective", "misfit", "regulariser", "iterations", "pde_solves", "seconds")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """What `reconstruct` and `read_result` return. Call its methods on every rank.

    Attributes:
        control, conductivity: The solution on the model's mesh, under two names; for AET, σ in S/m. For several
            controls it is a list, and so are `beta` and `regulariser`.
        refined: The solution on the refined mesh, or None.
        unsharpened: With `sharpen`, the first stage's solution on the model's mesh; otherwise None.
        determinacy: A field from 0 to 1: how strongly the data, rather than the regulariser, determine the solution
            at each place. Below 0.5 the regulariser decides. It is no error bar.
        data, fit: The data that were used and the model's output, with a component for each drive; for AET, in W/m³,
            at the vertices or at the samples' points. None if read from a folder that does not hold them.
        objective, misfit, regulariser: J = misfit + β · regulariser, not smoothed.
        chi_squared: The reduced χ², which is near 1 for a fit within the standard deviations; None without them.
        parameters: The numbers that the model found besides its control, by name.
        measurements: The `data` and the `fit` of what the model brought itself, by name. "electrode_voltages" have a
            row for each drive, in volts against the row's mean.
        beta, beta_reason, beta_trials: β, a sentence on why, and the `beta` and `score` of each one tried.
        converged, stop_reason, warnings: Read these before you trust the result.
        notes: Sentences on what was chosen or left out on the way.
        iterations: Those on the finest mesh.
        pde_solves, seconds: Right-hand sides solved, and the time of the optimisation, on all meshes.
        history: A row for each iteration.

    Example:
        >>> result = aet.reconstruct(dataset.model(), dataset.data, beta=0.03)
        >>> result.converged
        True
    """

    control: Function | list[Function]
    refined: Function | list[Function] | None
    data: Function
    fit: Function
    beta: float | list[float]
    beta_reason: str
    beta_trials: tuple[Trial, ...]
    objective: float
    misfit: float
    regulariser: float | list[float]
    iterations: int
    pde_solves: int
    seconds: float
    stop_reason: StopReason
    history: tuple[Iteration, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    chi_squared: float | None = None
    unsharpened: Function | None = None
    determinacy: Function | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    measurements: dict[str, dict[str, Floats]] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance, metadata={"public": False})

    def __repr__(self) -> str:
        state = f"{'converged' if self.converged else 'not converged'} after {self.iterations} iterations"
        beta, warnings = ", ".join(f"{one:.3g}" for one in np.ravel(self.beta)), len(self.warnings)
        return f"<Result: {state}, J = {self.objective:.6g}, β = {beta}, {warnings} warning{'s' * (warnings != 1)}>"

    @property
    def conductivity(self) -> Function | list[Function]:
        """The control, by its name in AET."""
        return self.control

    @property
    def converged(self) -> bool:
        return self.stop_reason.converged

    def to_numpy(self) -> Floats | list[Floats]:
        """The solution in the order of the input's nodes, on every rank; for several controls, a list.

        A node that no cell uses gets NaN. On a mesh that you made in Firedrake, the order is that of
        `mesh.coordinates`, one rank after another. A control in DG0 has a row for each cell instead, one in R is
        its value alone, and any other is taken at the nodes. The parts of a mixed control count as controls.

        Example:
            >>> sigma = result.to_numpy()  # S/m
        """
        controls = as_list(self.control)
        parts = [part for control in controls for part in (control.subfunctions if len(control.dat) > 1 else [control])]
        return [in_input_order(part) for part in parts] if len(parts) > 1 else in_input_order(parts[0])

    def errors(self, truth: Function) -> dict[str, float]:
        """`relative_l1` with the lumped mass, and the paper's `e_L1`, `e_TV` and `d_BV`.

        Args:
            truth: The true control, in the control's space and unit. Where it is NaN, nothing is compared.

        Example:
            >>> result.errors(dataset.truth)["relative_l1"] < 0.3
            True
        """
        return _errors(self._single("errors"), truth)

    def plot(self, axes: "Axes | None" = None, *, limits: tuple[float, float] | None = None) -> "AxesImage | None":
        """Draw the control, or in 3D its central slice. Rank 0 draws and gets the image; the others get None.

        It is drawn on the finest mesh, and is pale and hatched where `determinacy` is below 0.5.

        Args:
            axes: Matplotlib's axes; by default the current ones.
            limits: The ends of the colour scale, in the control's unit; by default its range.

        Example:
            >>> bar = plt.colorbar(result.plot(limits=(0, 1)), label="σ (S/m)")
        """
        control = self._single("plot")
        finest = control if self.refined is None else as_list(self.refined)[0]
        return plot_veiled(finest, as_list(self.determinacy)[0], axes, limits=limits)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json, which docs/file-formats.md describes.

        Example:
            >>> result.summary()["sigma_unit"]
            'S/m'
        """
        given, controls = self.provenance, as_list(self.control)
        low, high = extremes(controls[0].comm, owned(controls[0])[:, None])
        truth, errors = given.source.truth, None
        if given.is_conductivity and truth is not None and truth.function_space() == controls[0].function_space():
            errors = self.errors(truth)
        known = known_global_mesh(controls[0].subfunctions[0].function_space().mesh())
        summary = {
            "format": result_folder.FORMAT_VERSION,
            **{name: getattr(self, name) for name in PLAIN},
            "beta_rule": given.beta_rule,
            "beta_trials": [asdict(trial) for trial in self.beta_trials],
            "chi_squared": self.chi_squared,
            "parameters": self.parameters,
            "scale": self.parameters.get("scale"),
            "contact_impedance": self.parameters.get("contact_impedance", given.settings.get("contact_impedance")),
            "measurements": {
                name: {kind: np.ma.masked_invalid(values).tolist() for kind, values in pair.items()}
                for name, pair in self.measurements.items()
            },
            "converged": self.converged,
            "stop_reason": str(self.stop_reason),
            "sigma_range": [float(low[0]), float(high[0])],
            "sigma_unit": "S/m" if given.is_conductivity else None,
            "length_unit": (known and known.length_unit) or ("m" if known or given.is_conductivity else None),
            "errors": errors if errors and np.isfinite(list(errors.values())).all() else None,
            "ranks": controls[0].comm.size,
            "settings": dict(given.settings),
            "input": dict(given.source.input),
            "versions": versions(),
        }
        return summary | dict(given.summary or {}) | {"warnings": list(self.warnings), "notes": list(self.notes)}

    def write(
        self,
        folder: str | Path,
        *,
        overwrite: bool = False,
        report: bool = True,
        xdmf: bool = False,
        pixels: int | None = None,
    ) -> None:
        """Write the folder that `aet reconstruct` writes, in the input's node order and length unit.

        The controls must be in P1, DG0 or R, on triangles or tetrahedra. `read_result` opens the folder again.

        Args:
            folder: It is made if need be. Files of other names in it are left alone.
            overwrite: Whether to replace a result that is there.
            report: Whether to write report.html.
            xdmf: Whether to write sigma.xdmf too.
            pixels: If given, also write sigma.npz, with so many pixels or voxels across.

        Example:
            >>> result.write("out", pixels=64)
        """
        folder, extras, given = Path(folder), Extras(report, xdmf, pixels), self.provenance
        record, stored = record_of(self)
        names = list(result_folder.RESULT_FILES)
        if given.restart != (folder / result_folder.RESTART).absolute():
            names.append(result_folder.RESTART)
        with claimed(folder, names, given.source.files, stored.comm, may_replace=overwrite):
            write_result(folder, record, stored, extras)

    def _single(self, purpose: str) -> Function:
        if len(as_list(self.control)) > 1:
            raise InputError(f"`{purpose}` suits one control, but there are several; work on each result.control[i]")
        return as_list(self.control)[0]


def traced(result: Result, provenance: Provenance, restart: PathLike[str] | None) -> Result:
    """The result, knowing where it came from, and with what there is to say of that."""
    return replace(
        result,
        notes=worded(*provenance.notes, *result.notes),
        warnings=worded(*provenance.warnings, *result.warnings),
        provenance=replace(provenance, restart=None if restart is None else Path(restart).absolute()),
    )


@no_annotations
def _errors(control: Function, truth: Function) -> dict[str, float]:
    space = control.function_space()
    if control.ufl_shape or place_of(control) != "nodes":
        raise InputError("errors are measured for a scalar control in P1 only; for others, use Firedrake's errornorm")
    reference = _on_mesh_of(control, truth)
    known = ~np.isnan(reference)
    values = np.where(known, reference, owned(control))
    masses = node_volumes(space) * known
    distance, size = total(control.comm, masses @ np.abs(owned(control) - values), masses @ np.abs(values))
    variations = [assemble(sqrt(inner(grad(f), grad(f))) * dx) for f in (control, fill(Function(space), values))]
    e_tv = abs(variations[0] - variations[1])
    measures = {
        "relative_l1": distance / size if size else np.inf,
        "e_L1": distance,
        "e_TV": e_tv,
        "d_BV": distance + e_tv,
    }
    return {name: float(value) for name, value in measures.items()}


def _on_mesh_of(control: Function, truth: Function) -> Floats:
    """The truth's values at this rank's nodes. A result that was read back has its own copy of the dataset's mesh."""
    if isinstance(truth, Function) and truth.function_space() == control.function_space():
        return owned(truth)
    if isinstance(truth, Function) and not truth.ufl_shape and place_of(truth) == "nodes":
        mesh = control.function_space().mesh()
        ours, theirs = known_global_mesh(mesh), known_global_mesh(truth.function_space().mesh())
        if ours and theirs:
            points, values = theirs.apply(lambda arrays: arrays.points), theirs.gather(truth)
            if not total(mesh.comm, bool(ours.apply(lambda arrays: not np.array_equal(arrays.points, points))))[0]:
                return ours.scatter(mesh, "nodes", lambda _: values.ravel())
    raise InputError("the truth must be a Function of continuous degree 1 on the result's mesh")
