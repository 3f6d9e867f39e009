"""The forward map of acousto-electric tomography."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from statistics import geometric_mean
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry, VectorFunctionSpace, assemble
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import Control, ReducedFunctional, continue_annotation, no_annotations, set_working_tape
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..core.array_types import Floats
from ..core.errors import InputError
from ..core.parallel import extremes, total
from ..inversion.data.observations import Observations
from ..inversion.model import Fit, Model
from ..mesh.fields import fill, owned
from ..mesh.refinement import on_finer_mesh
from ..mesh.symbolic import symbolic
from ..tape.internals import hierarchy_set_aside
from ..tape.observe import observe
from ..tape.solver_options import Options
from ..tape.transfer import CopyBlock
from .blur import blurred
from .boundary import BoundaryPart
from .conduction import conduction, power_densities
from .coverage import check_signs, warnings_about_fields
from .drive_faults import explain_residual
from .electrodes.contacts import Electrodes
from .electrodes.singularities import leave_out_singularities, weigh_relatively
from .electrodes.voltages import ElectrodeVoltages, Table, VoltageData, as_table
from .electrodes.voltmeter import Channels, Voltmeter
from .experiment import Voltage
from .first_guess import best_factor
from .setups import Currents, Voltages, density_loads

T = TypeVar("T")
#: A current density, a Voltage, or the amperes into each electrode.
Drive: TypeAlias = str | Expr | Voltage | Mapping[int, float]
# Contact impedances bend the power law in the level of σ, so with electrodes it is applied again at the better level.
_PASSES_WITH_ELECTRODES = 3


class PowerDensity(Model):
    """σ ↦ (σ |grad u_j|²), with a potential u_j for each drive.

    `Dataset.model` makes one from text in a file's own length unit. Here all lengths are the mesh's: metres.

    Args:
        mesh: A Firedrake mesh of triangles or tetrahedra.
        drives: For each, a current density on the boundary in A/m², as UFL or as text such as "(x+y)/sqrt(2)";
            a `Voltage`; or a dict from electrodes' boundary tags to amperes.
        boundary: Tags or a condition that confine current densities and voltages to a part; the rest is insulated.
        electrodes: The tags of all electrodes, driven or not; by default, those that the drives name.
        contact_impedance: That of the electrodes, in Ω·m².
        blur: The full width at half maximum of the ultrasound focus, in metres.
        electrode_voltages: Measured voltages to fit too, in volts against any reference: an array with a row for each
            drive and a column for each of `electrodes`, or a dict from tags to columns. NaN was not measured. With
            them, a contact impedance that is not given is estimated.
        reference_voltages: The same for a uniform body. Then only the change from them is fitted.
        voltages_only: Whether there are no other data. `reconstruct` then takes None as its data.
        unknown_scale: Whether the data are an unknown factor times the power densities. It is estimated.
        boundary_conductivity: σ on the boundary, in S/m, if that is known.
        solver_parameters: PETSc's options for the PDE.

    Attributes:
        mesh, drives, electrodes: As they were understood: the drives as UFL, and the electrodes' tags in order.

    Example:
        >>> model = aet.PowerDensity(dataset.mesh, ["x", "y", aet.Voltage("x*y")])
        >>> power_densities = model(dataset.truth)  # W/m³, a component for each drive
    """

    positive = owns_tape = True

    @no_annotations
    def __init__(
        self,
        mesh: MeshGeometry,
        drives: Sequence[Drive],
        *,
        boundary: str | int | Sequence[int] | Expr | None = None,
        electrodes: Sequence[int] | None = None,
        contact_impedance: float | None = None,
        blur: float | None = None,
        electrode_voltages: Table | None = None,
        reference_voltages: Table | None = None,
        voltages_only: bool = False,
        unknown_scale: bool = False,
        boundary_conductivity: float | None = None,
        solver_parameters: Options | None = None,
    ) -> None:
        _check(mesh, drives, blur)
        self.mesh = mesh
        self._space = space = FunctionSpace(mesh, "CG", 1)
        self.drives = [_as_ufl(drive, mesh) for drive in drives]
        typed = [boundary, *(drive.expression if isinstance(drive, Voltage) else drive for drive in drives)]
        self.texts = [text for text in typed if isinstance(text, str)]
        self._boundary = symbolic(boundary, mesh) if isinstance(boundary, str | Expr) else boundary
        self._settings: dict[str, Any] = {
            "electrodes": electrodes,
            "contact_impedance": contact_impedance,
            "blur": blur,
            "electrode_voltages": electrode_voltages,
            "reference_voltages": reference_voltages,
            "voltages_only": voltages_only,
            "unknown_scale": unknown_scale,
            "boundary_conductivity": boundary_conductivity,
            "solver_parameters": solver_parameters,
        }
        numbered = dict(enumerate(self.drives, 1))
        currents = {number: drive for number, drive in numbered.items() if isinstance(drive, Expr)}
        voltages = {number: drive.expression for number, drive in numbered.items() if isinstance(drive, Voltage)}
        patterns = {number: drive for number, drive in numbered.items() if isinstance(drive, Mapping)}
        part = BoundaryPart(space, self._boundary)
        self._doubts: list[str] = []
        loads, self.notes = density_loads(part, currents)
        _check_level(self._settings, has_voltages=bool(voltages), has_currents=bool(currents or patterns))
        named = [*patterns.values(), *([electrode_voltages] if isinstance(electrode_voltages, Mapping) else [])]
        self.electrodes = tags = list(dict.fromkeys(electrodes or sorted(tag for one in named for tag in one)))
        unknown_contacts = contact_impedance is None and electrode_voltages is not None
        self.parameters = ("scale",) * bool(unknown_scale) + ("contact_impedance",) * unknown_contacts
        self._electrodes = Electrodes(space, tags, 1.0 if unknown_contacts else contact_impedance) if tags else None
        if self._electrodes:
            loads |= {number: self._electrodes.load(number, pattern) for number, pattern in patterns.items()}
        self._setups: list[tuple[list[int], Currents | Voltages]] = []
        if loads:
            self._setups.append((list(loads), Currents(space, list(loads.values()))))
        if voltages:
            self._setups.append((list(voltages), Voltages(space, part, voltages)))
        if boundary_conductivity is not None:
            fixed = BoundaryPart(space).nodes()
            self.bounds = tuple(
                fill(Function(space), np.where(fixed, boundary_conductivity, free)) for free in (0.0, np.inf)
            )
        self._tables = [
            as_table(self._settings[name], tags, len(drives), name) if self._settings[name] is not None else None
            for name in ("electrode_voltages", "reference_voltages")
        ]
        self._meter: Voltmeter | None = None
        if self._electrodes and electrode_voltages is not None:
            measured = ~np.isnan(sum(table for table in self._tables if table is not None))
            self._meter = self._voltmeter(Channels(self._electrodes, measured))

    def __repr__(self) -> str:
        return f"<PowerDensity: {len(self.drives)} drive{'s' * (len(self.drives) > 1)}, {self._space.dim():,} nodes>"

    def __call__(self, conductivity: Function) -> Function:
        """The power densities, as the components of one field. Taped, if annotation is on.

        With `voltages_only`, it is what `measurements` holds: the differences between successive electrodes.
        """
        return self._forward(conductivity, self._first_numbers())[0][0]

    @cached_property
    def functional(self) -> ReducedFunctional:
        """The forward map on a tape of its own."""
        if self._tables[1] is not None:
            self._first_numbers()  # so that the reference has offset the meter
        return self._taped[0]

    @property
    def measurements(self) -> dict[str, Observations]:  # type: ignore[override]
        """The electrode voltages, if there are any."""
        return {"electrode_voltages": self._voltage_data.observations} if self._voltage_data else {}

    @no_annotations
    def voltages(self, conductivity: Function) -> Floats:
        """The electrodes' voltages against their mean, in volts, with a row for each drive. Drives must be currents."""
        if not self._electrodes or any(isinstance(drive, Voltage) for drive in self.drives):
            raise InputError("electrode voltages need electrodes, and drives that are currents; give those")
        numbers = self._first_numbers()
        means = self._electrodes.means @ np.column_stack([owned(u) for u in self._solved(conductivity, numbers)[0]])
        voltages = total(self.mesh.comm, *means) @ self._setups[0][1].superposition.factors.T
        voltages += self._electrodes.impedance * self._amperes() / self._electrodes.areas[:, None]
        return float(numbers.get("contact_impedance", 1.0)) * (voltages - voltages.mean(axis=0)).T

    @no_annotations
    def potentials(self, conductivity: Function) -> list[Function]:
        """The potential of each drive. That of a current has zero mean on the boundary."""
        numbers = self._first_numbers()
        combined = self._potentials(self._solved(conductivity, numbers), numbers)
        potentials = [Function(self._space).interpolate(u) for u in combined]
        area = assemble(1 * ufl.ds(domain=self.mesh))
        for drive, u in zip(self.drives, potentials, strict=True):
            if not isinstance(drive, Voltage):
                u.assign(u - assemble(u * ufl.ds) / area)
        return potentials

    def refined(self, mesh: MeshGeometry) -> "PowerDensity":
        """The same experiment on the next refinement, `mesh`."""

        def moved(item: T) -> T:
            if isinstance(item, Voltage):
                return cast(T, Voltage(moved(item.expression)))
            return on_finer_mesh(item, mesh) if isinstance(item, Expr) else item

        drives = [moved(drive) for drive in self.drives]
        finer = PowerDensity(mesh, drives, boundary=moved(self._boundary), **self._settings)
        finer._doubts = self._doubts
        finer._meter = self._meter and finer._voltmeter(self._meter.channels)
        return finer

    def screen(self, observations: list[Observations]) -> None:
        """Refuse `observations` that are negative, leave out those that the mesh cannot follow, and weigh the rest."""
        if self._settings["voltages_only"]:
            return
        densities = observations[0]
        check_signs(densities)
        if self._electrodes and densities.space is not None:
            controls = self.first_guess(observations, None)
            uniform = self._outputs(controls)[0]
            scaled = fill(
                Function(self._space),
                owned(controls[0]) * (float(controls[1]) if self._settings["unknown_scale"] else 1),
            )
            doubts = leave_out_singularities(densities, scaled, self._taped_potentials())
            self._doubts = [] if self._meter else doubts
            if not densities.has_std:
                self._doubts += weigh_relatively(densities, uniform)
        if self._meter:
            cast(ElectrodeVoltages, observations[-1]).balance(densities, self._density_space)

    def first_guess(self, observations: list[Observations], given: list[Function] | None) -> list[Function]:
        """The multiple of the `given` conductivity, or else the constant, that best explains the `observations`."""
        numbers, settings = self._first_numbers(), self._settings
        known = settings["boundary_conductivity"] or (self._voltage_data and self._voltage_data.level)
        conductivity = fill(Function(self._space), known or (1.0 if given is None else owned(given[0])))
        exponents = np.array([1.0 if isinstance(drive, Voltage) else -1.0 for drive in self.drives])

        def factor(exponents: Floats) -> float:
            chosen = observations[0].with_values(np.where(exponents, observations[0].values, np.nan))
            return best_factor(chosen, self._outputs([conductivity, *numbers.values()])[0], exponents)

        for _ in range(0 if known else _PASSES_WITH_ELECTRODES if self._electrodes else 1):
            # With an unknown scale, the level lies midway between what the currents and the voltages ask for.
            kinds = [exponents * (exponents == one) for one in (-1, 1)] if settings["unknown_scale"] else [exponents]
            conductivity = fill(Function(self._space), geometric_mean([*map(factor, kinds)]) * owned(conductivity))
        if settings["unknown_scale"]:
            numbers["scale"] = self._number(factor(abs(exponents)))
        return [conductivity, *numbers.values()]

    def explain_residual(self, fit: Fit) -> str:
        """Which drive the `fit` fails on, and whether a swap or a factor would cure it."""
        is_pinned = self._meter or self._settings["boundary_conductivity"]
        hint = " If the data have an unknown factor, give `unknown_scale=True`."
        return explain_residual(fit) + (hint if is_pinned and not self._settings["unknown_scale"] else "")

    def warnings(self, fit: Fit) -> list[str]:
        """Whether the drives can determine the conductivity of this `fit`, and whether it explains any voltages."""
        is_alone, warnings = self._settings["voltages_only"], list(self._doubts)
        if self._meter:
            may_scale = not (is_alone or self._settings["unknown_scale"])
            remedy = "; if the other data have an unknown factor, give `unknown_scale=True`" * may_scale
            warnings += cast(ElectrodeVoltages, fit.observations[-1]).warnings(fit.residuals[-1], remedy)
            if "contact_impedance" in self.parameters and not self._meter.densities.any():
                warnings.append("No driven electrode was measured, so the contact impedance is a guess; give it.")
        conductivity = self._taped[0].controls[0].tape_value()
        return warnings if is_alone else warnings_about_fields(conductivity, self._taped_potentials()) + warnings

    def _amperes(self) -> Floats:
        patterns = [drive if isinstance(drive, Mapping) else {} for drive in self.drives]
        return np.array([[pattern.get(tag, 0.0) for pattern in patterns] for tag in self.electrodes])

    def _voltmeter(self, channels: Channels) -> Voltmeter:
        assert self._electrodes is not None
        return Voltmeter(self._electrodes, channels, self._amperes(), self._setups[0][1].superposition.factors)

    @cached_property
    @no_annotations
    def _voltage_data(self) -> VoltageData | None:
        def read(level: float, impedance: float) -> Function:
            numbers = [self._number(1.0 if name == "scale" else impedance) for name in self.parameters]
            return self._outputs([fill(Function(self._space), level), *numbers])[-1]

        voltages, reference = self._tables
        if self._meter is None or voltages is None:
            return None
        return VoltageData(self._meter, voltages, reference, self._settings["contact_impedance"], read)

    def _number(self, value: float) -> Function:
        return Function(FunctionSpace(self.mesh, "R", 0), val=value)

    def _first_numbers(self) -> dict[str, Function]:
        """A scale of one, and the contact impedance of the best uniform body."""
        values = {"scale": 1.0, "contact_impedance": self._voltage_data and self._voltage_data.impedance}
        return {name: self._number(values[name]) for name in self.parameters}

    def _outputs(self, controls: list[Function]) -> list[Function]:
        """The parts of the functional's output."""
        functional = self._taped[0]
        output = functional(functional.controls.delist(controls))
        parts = zip(output.function_space(), output.subfunctions, strict=True)
        return (
            [fill(Function(space.collapse()), owned(part)) for space, part in parts]
            if len(output.dat) > 1
            else [output]
        )

    def _taped_potentials(self) -> list[Expr]:
        """The potentials of the functional's last evaluation."""
        fields = {field for potential in self._taped[1] for field in extract_coefficients(potential)}
        return [ufl.replace(u, {field: field.block_variable.saved_output for field in fields}) for u in self._taped[1]]

    @cached_property
    @no_annotations
    def _taped(self) -> tuple[ReducedFunctional, list[Expr]]:
        conductivity, numbers = fill(Function(self._space), 1.0), {name: self._number(1.0) for name in self.parameters}
        with set_working_tape() as tape:
            continue_annotation()
            controls = [Control(one) for one in (conductivity, *numbers.values())]
            (output, *others), potentials = self._forward(conductivity, numbers)
            if others:
                with hierarchy_set_aside(self.mesh):  # Firedrake mixes no refined mesh with points
                    parts, output = [output, *others], Function(output.function_space() * others[0].function_space())
                CopyBlock(parts, output).run([output])
        return ReducedFunctional(output, controls if numbers else controls[0], tape=tape), potentials

    def _solved(self, conductivity: Function, numbers: Mapping[str, Function]) -> list[list[Function]]:
        """For each kind of drive, the independent potentials.

        An unknown contact impedance z goes into the body, so that the contacts' matrix stays constant: with the
        conductivity zσ and contacts of impedance one, the potential is u/z.
        """
        if not isinstance(conductivity, Function) or conductivity.function_space() != self._space:
            raise InputError("the conductivity must be a Function of continuous degree 1 on the model's mesh")
        if not extremes(self.mesh.comm, owned(conductivity)[:, None])[0] > 0:
            raise InputError("the conductivity must be positive everywhere")
        if "contact_impedance" in numbers:
            conductivity = observe(numbers["contact_impedance"] * conductivity, self._space)
        operator = (
            conduction(conductivity) + self._electrodes.contacts if self._electrodes else conduction(conductivity)
        )
        return [setup.solve(operator, self._settings["solver_parameters"]) for _, setup in self._setups]

    def _potentials(self, solved: list[list[Function]], numbers: Mapping[str, Function]) -> list[Expr]:
        numbered: dict[int, Expr] = {}
        for (drives, setup), independent in zip(self._setups, solved, strict=True):
            numbered |= zip(drives, setup.superposition.combine(independent), strict=True)
        return [numbers.get("contact_impedance", 1) * numbered[drive] for drive in sorted(numbered)]

    @cached_property
    def _density_space(self) -> WithGeometry:
        if self._settings["blur"]:
            return VectorFunctionSpace(self.mesh, "CG", 1, dim=len(self.drives))
        return VectorFunctionSpace(self.mesh, "DG", 1, dim=len(self.drives), variant="equispaced")

    def _forward(self, conductivity: Function, numbers: Mapping[str, Function]) -> tuple[list[Function], list[Expr]]:
        """The power densities and the electrodes' channels, where there are such data; and the potentials."""
        solved = self._solved(conductivity, numbers)
        readings = [self._meter.read(solved[0], numbers.get("contact_impedance"))] if self._meter else []
        if self._settings["voltages_only"]:
            return readings, []
        potentials = self._potentials(solved, numbers)
        densities = power_densities(conductivity, potentials)
        if blur := self._settings["blur"]:
            densities = blurred(densities, self._space, blur)
        return [observe(numbers.get("scale", 1) * densities, self._density_space), *readings], potentials


def _check_level(settings: Mapping[str, Any], *, has_voltages: bool, has_currents: bool) -> None:
    """Of the arguments that bear on the level of σ. `has_voltages` and `has_currents` speak of the drives."""
    is_measured, known = settings["electrode_voltages"] is not None, settings["boundary_conductivity"]
    if known is not None and not (isinstance(known, Real) and 0 < float(known) < np.inf):
        raise InputError(f"`boundary_conductivity=` is {known}; give a number above zero, in S/m")
    if not is_measured and (settings["voltages_only"] or settings["reference_voltages"] is not None):
        raise InputError("without power densities, or with `reference_voltages=`, give `electrode_voltages=` too")
    if is_measured and has_voltages:
        raise InputError("`electrode_voltages=` suits drives that are currents; leave out those that are voltages")
    if settings["unknown_scale"] and settings["voltages_only"]:
        raise InputError("`unknown_scale=` is a factor of the power densities, and there are none; leave it out")
    if settings["unknown_scale"] and not (is_measured or known or (has_voltages and has_currents)):
        raise InputError(
            "with these drives alone, an unknown scale cannot be told from the level of σ; give "
            "`electrode_voltages=` or `boundary_conductivity=`"
        )


def _as_ufl(drive: Drive, mesh: MeshGeometry) -> Drive:
    if isinstance(drive, Mapping):
        return dict(drive)
    return Voltage(symbolic(drive.expression, mesh)) if isinstance(drive, Voltage) else symbolic(drive, mesh)


def _check(mesh: MeshGeometry, drives: Sequence[Drive], blur: float | None) -> None:
    flat = isinstance(mesh, ufl.Mesh) and mesh.geometric_dimension == mesh.topological_dimension
    if not flat or mesh.ufl_cell().cellname not in ("triangle", "tetrahedron"):
        raise InputError("the mesh must be a Firedrake mesh of triangles in the plane or of tetrahedra")
    if not isinstance(drives, list | tuple) or not drives:
        raise InputError('the drives must be a list of at least one, such as ["x", "y"]')
    if blur is not None and not 0 <= blur < np.inf:
        raise InputError(f"the blur is {blur}; give a width that is finite and not negative")
