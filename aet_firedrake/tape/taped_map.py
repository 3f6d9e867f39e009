"""A field-valued ReducedFunctional as three calls on arrays: evaluate, tangent and adjoint."""

from collections.abc import Sequence
from inspect import signature
from itertools import product

import numpy as np
from firedrake import Cofunction, ConvergenceError, Function
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import ReducedFunctional, set_working_tape
from pyadjoint.enlisting import Enlist

from ..core.array_types import Floats
from ..core.errors import InputError, SolverError
from ..core.messages import warn
from ..core.parallel import total
from ..mesh.fields import fill, flat, owned, unflatten, writable
from .caching_block import constants_as_taped
from .internals import count_replay, has_checkpoint_schedule
from .pde.solve_block import SolveBlock
from .solver_options import families_of
from .sweeps import Sweeps

_NODAL_FAMILIES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Kong-Mulder-Veldhuizen")
# A replay may differ from the taped run by what a loose iterative solver leaves.
_REPLAY_TOLERANCE = 1e-3
# Beside an offset, as of temperatures in kelvin, far less can matter. Up to this share it is rounding.
_EXACT_REPLAY = 1e-7


class TapedMap:
    """The controls are one flat array, and the output is an array for each part of its space.

    A result stays valid only until the next call of the same kind. Derivatives are taken at `control`, which is the
    very array that was last evaluated.
    """

    def __init__(self, functional: ReducedFunctional) -> None:
        _check_supported(functional)
        self._functional, self._controls = functional, list(functional.controls)
        self.control_spaces = [control.control.function_space() for control in self._controls]
        whole_output = functional.functional.function_space()
        self.output_spaces = [part.collapse() for part in whole_output] if len(whole_output) > 1 else [whole_output]
        self.comm = whole_output.comm
        self._directions, self._duals = self.new_controls(), self.new_controls()
        self._seed = Cofunction(whole_output.dual())
        self._part_starts = np.cumsum([seed.size for seed in self.seeds()[:-1]], dtype=int)
        self._blocks = functional.tape.get_blocks()
        self._replays_plainly = _is_plain(functional, ("eval_cb",))
        self._plain, self._sweeps = _is_plain(functional, ("tlm_cb", "derivative_cb")), Sweeps(functional)
        self._caching = [block for block in self._blocks if isinstance(block, SolveBlock)]
        self._uncached = sum(isinstance(block, GenericSolveBlock) for block in self._blocks)
        self._other_solves = -sum(block.solves for block in self._caching)
        self._replayed: tuple[Floats, list[Floats]] | None = None
        self.control: Floats | None = None
        self.outputs: list[Floats] = []

    @property
    def solves(self) -> int:
        """Right-hand sides solved so far. One of Firedrake's own blocks counts one for each sweep."""
        return self._other_solves + sum(block.solves for block in self._caching)

    @property
    def solves_directly(self) -> bool:
        """Whether no solve on the tape is one whose tolerance we loosen."""
        return all(step.is_direct for step in self._sweeps.steps() if isinstance(step, SolveBlock))

    def new_controls(self) -> list[Function]:
        return [Function(space, name="control") for space in self.control_spaces]

    def current_control(self) -> Floats:
        return flat([control.tape_value() for control in self._controls])

    def check_replay(self) -> None:
        """Refuse a tape that does not give again what it recorded, or `warn` if it is off only beside its variation.

        The next evaluation at that point is free.
        """
        variable = self._functional.functional.block_variable
        taped, least = owned(variable.saved_output).copy(), np.inf
        size, variation = total(self.comm, np.nansum(abs(taped)), _variation(variable.saved_output))
        allowed = np.clip(_REPLAY_TOLERANCE * variation, _EXACT_REPLAY * size, _REPLAY_TOLERANCE * size)
        # Control.update moves a control's value on the tape, and leaves the output where it was.
        controls = self.current_control(), flat([control.control for control in self._controls])
        # A Constant may have been changed since, which is harmless if it had one value all along the tape.
        for is_undone, control in product((False, True), controls):
            with constants_as_taped(self._blocks if is_undone else ()):
                outputs = self.evaluate(control)
            with np.errstate(invalid="ignore"):
                off = total(self.comm, np.nansum(abs(owned(variable.saved_output) - taped)))[0]
            if not off > allowed or not size and off < np.finfo(float).eps:
                self._replayed = None if is_undone else (control, outputs)
                return
            least = min(least, off)
        if least <= _REPLAY_TOLERANCE * size:
            return warn(
                f"The tape does not replay exactly: its output moves by {least / max(variation, least):.1%} of its "
                "variation. If a Constant was reassigned, or a Function changed off the tape, use a new one for each "
                "value. Otherwise tighten the model's solvers."
            )
        fill(variable.saved_output, taped)
        raise InputError(
            f"replaying the model's tape gives an output that is {off / (size or off):.1%} off the taped one; if a "
            "Constant was reassigned, or a Function changed off the tape, use a new one for each value. If you "
            "changed the model on purpose, call it once first"
        )

    def evaluate(self, control: Floats) -> list[Floats]:
        """Replay the tape, and return each part of the output."""
        self.control = None  # a replay that fails leaves the tape nowhere
        self.outputs, self.control = self._replay(control), control
        return self.outputs

    def _replay(self, control: Floats) -> list[Floats]:
        replayed, self._replayed = self._replayed, None
        if replayed and not total(self.comm, not np.array_equal(control, replayed[0]))[0]:
            return replayed[1]
        self._other_solves += self._uncached
        values = unflatten(control, self.new_controls())
        self._sweeps.expire()
        try:
            # Firedrake's solver objects ask the working tape whether a constant Jacobian is out of date.
            with set_working_tape(self._functional.tape):
                return self._recompute(values) if self._replays_plainly else self._call(values)
        except ConvergenceError as error:
            raise SolverError(f"the model's solver failed: {' '.join(str(error).split())}") from error

    def _recompute(self, values: list[Function]) -> list[Floats]:
        for control, value in zip(self._controls, values, strict=True):
            control.block_variable.checkpoint = value
        self._functional.tape.reset_blocks()
        count_replay(self._functional.tape)
        with self._functional.marked_controls():
            for block in self._blocks:
                block.recompute()
        return _parts(self._functional.functional.block_variable.saved_output)

    def tangent(self, direction: Floats) -> list[Floats]:
        self._other_solves += self._uncached
        if not self._plain:
            # Of pyadjoint's three calls, this one alone leaves out the scale.
            change = self._functional.tlm(self._functional.controls.delist(unflatten(direction, self._directions)))
            return [self._functional.scale * part for part in _parts(change)]
        changes = self._sweep_forward(direction, local=False)
        assert changes is not None
        return changes

    def seeds(self) -> list[Floats]:
        """The arrays to overwrite before an adjoint sweep. Writing straight into them saves a copy."""
        return [writable(part) for part in self._seed.subfunctions]

    def adjoint(self) -> Floats:
        self._other_solves += self._uncached
        if self._plain:
            return self._sweep_back(local=False)
        duals = self._functional.derivative(adj_input=self._seed)
        return flat(Enlist(duals))

    def second_derivative(self, direction: Floats) -> Floats:
        """Return how `adjoint` changes, for the present seeds, as the control moves along `direction`."""
        functional = self._functional
        functional.derivative(adj_input=self._seed)
        moving = functional.controls.delist(unflatten(direction, self._directions))
        return flat(Enlist(functional.hessian(moving, hessian_input=Cofunction(self._seed.function_space()))))

    def local_tangent(self, direction: Floats) -> list[Floats] | None:
        """C·direction, C being the derivative at fixed state. None if the output has no such part."""
        changes = self._sweep_forward(direction, local=True)
        scale = self._functional.scale
        return changes if changes is None or scale == 1 else [scale * change for change in changes]

    def local_adjoint(self) -> Floats:
        return self._functional.scale * self._sweep_back(local=True)

    def _call(self, controls: list[Function]) -> list[Floats]:
        output = self._functional(self._functional.controls.delist(controls))
        values = [part.copy() for part in _parts(output)]
        if self._functional.scale != 1:
            # pyadjoint scales the tape's own copy, at which Firedrake's blocks would then linearise.
            fill(output, np.concatenate(values) / self._functional.scale)
        return values

    def _sweep_forward(self, direction: Floats, *, local: bool) -> list[Floats] | None:
        change = self._sweeps.forward(unflatten(direction, self._directions), local=local)
        return None if change is None else np.split(change, self._part_starts)

    def _sweep_back(self, *, local: bool) -> Floats:
        pairs = zip(self._duals, self._sweeps.back(self._seed, local=local), strict=True)
        return flat([fill(field, dual) for field, dual in pairs])


def _parts(field: Function) -> list[Floats]:
    """Not by `subfunctions`, whose reference cycle would keep the output of every replay until Python collects it."""
    return [part.data_ro.reshape(-1) for part in field.dat]


def _variation(field: Function) -> float:
    """Return this rank's share of the sum of all values' distances from their own part's mean."""
    means = [np.divide(*total(field.comm, np.nansum(part), part.size)) for part in _parts(field)]
    return sum(np.nansum(abs(part - mean)) for part, mean in zip(_parts(field), means, strict=True))


def _is_plain(functional: ReducedFunctional, callbacks: tuple[str, ...]) -> bool:
    """Return whether the calls with these callbacks only sweep the tape, which we then do without their copies."""
    defaults = signature(ReducedFunctional).parameters
    hooks = [name for name in defaults if name.startswith(callbacks)] + ["scale"]
    unchanged = all(getattr(functional, name) == defaults[name].default for name in hooks)
    return type(functional) is ReducedFunctional and unchanged and not has_checkpoint_schedule(functional.tape)


def _check_supported(functional: ReducedFunctional) -> None:
    if not isinstance(functional, ReducedFunctional):
        raise InputError(f"the model must be a PowerDensity or a ReducedFunctional, not {type(functional).__name__}")
    output, controls = functional.functional, [control.control for control in functional.controls]
    for control in controls:
        if not isinstance(control, Function):
            raise InputError(f"a control must be a Function, in R for a number, not {type(control).__name__}")
        _check_nodal(control, "a control must be in R or", (*_NODAL_FAMILIES, "Real"))
    if not isinstance(output, Function):
        raise InputError(f"the model's output must be a Function, the field observed, not {type(output).__name__}")
    _check_nodal(output, "the model's output must be", _NODAL_FAMILIES)
    if not functional.scale:
        raise InputError("the model's scale is zero, so its output does not depend on its control")
    if functional.derivative_components is not None:
        raise InputError("the model has `derivative_components`; give it only the controls to be found")
    for number, control in enumerate(functional.controls, 1):
        with functional.tape.marked_control_dependents([control]):
            if output is not control.control and not output.block_variable.is_control_dependent:
                which = f"control {number}" if len(controls) > 1 else "its control"
                raise InputError(f"the model's output does not depend on {which}; was annotation on while it ran?")


def _check_nodal(field: Function, subject: str, families: Sequence[str]) -> None:
    for space in field.function_space():
        if not families_of(space).issubset(families):
            raise InputError(f"{subject} in a Lagrange space, continuous or not, not {space.ufl_element()}")
