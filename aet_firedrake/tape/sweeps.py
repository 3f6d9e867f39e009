"""Tangent and adjoint sweeps of a tape that pass arrays from block to block, and drop each after its last use.

Most of Firedrake's assignments, solves and interpolations get one of our blocks as a stand-in. Its own work out their
forms anew in every sweep. And the tangent of its solve picks another quadrature than the adjoint does, so that the two
are not each other's transpose, which conjugate gradients need. Replays are left to Firedrake.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from functools import cached_property

import ufl
from firedrake import Cofunction, DirichletBC, Function, MeshGeometry
from firedrake.adjoint_utils.blocks import AssembleBlock, FunctionAssignBlock, GenericSolveBlock, ProjectBlock
from pyadjoint import Block, ReducedFunctional, no_annotations
from ufl.algorithms.analysis import extract_arguments, extract_base_form_operators

from ..core.array_types import Floats
from ..core.errors import InputError
from ..mesh.fields import is_number
from .caching_block import CachingBlock, make_fields, values_like
from .linear_steps import FactorisedStep, WeightedSum
from .observe import ObservationBlock, is_one_kernel
from .pde.equations import terms_of
from .pde.solve_block import SolveBlock
from .sharing import Store, Versions
from .solver_options import SolverChoice

_OURS = FactorisedStep, WeightedSum, CachingBlock


class Sweeps:
    """A `local` sweep leaves out the solves for the state. Filters and projections stay."""

    def __init__(self, functional: ReducedFunctional) -> None:
        self._tape, self._functional = functional.tape, functional
        self._controls, self._output = list(functional.controls), functional.functional.block_variable
        self._is_current = True
        # How many matrices had been updated when the last whole sweep began, and the steps that hold for as long.
        self._updates = -1
        self._settled: list[Block] | None = None

    def expire(self) -> None:
        """Note that the tape is replayed."""
        self._is_current, self._updates = False, -1

    def steps(self, *, local: bool = False) -> list[Block]:
        """Return the blocks that lead from the controls to the output, or their stand-ins."""
        if not self._is_current:
            for block, step, _ in self._plan:
                if step is not block and isinstance(step, CachingBlock):
                    step.follow_replay()
            self._is_current = True
        return [step for _, step, solves_for_state in self._plan if not (local and solves_for_state)]

    @no_annotations
    def forward(self, directions: Sequence[Function], *, local: bool) -> Floats | None:
        """Return the change of the output, or None if no direction reaches it."""
        steps = self._quickest_steps(local)
        last_uses = {variable: step for step in steps for variable in step.get_dependencies()} | {self._output: None}
        self._tape.reset_tlm_values()
        for control, direction in zip(self._controls, directions, strict=True):
            control.tlm_value = direction
        with self._tape.marked_control_dependents(self._controls):
            for step in steps:
                if isinstance(step, _OURS):
                    step.push()
                else:
                    make_fields(step.get_dependencies() + step.get_outputs(), "tlm_value")
                    step.evaluate_tlm(markings=True)
                for variable in step.get_dependencies():
                    if last_uses[variable] is step:
                        variable.tlm_value = None
        change, self._output.tlm_value = self._output.tlm_value, None
        return None if change is None else values_like(change, self._output.output)

    @no_annotations
    def back(self, seed: Cofunction, *, local: bool) -> list[Floats]:
        """Return the dual vector of each control."""
        steps = self._quickest_steps(local)
        self._tape.reset_variables()
        self._output.adj_value = seed
        with (
            self._tape.marked_control_dependents(self._controls),
            self._tape.marked_functional_dependencies(self._functional.functional),
            self._functional.marked_controls(),
        ):
            for step in reversed(steps):
                if isinstance(step, _OURS):
                    step.pull()
                else:
                    make_fields(step.get_dependencies() + step.get_outputs(), "adj_value")
                    step.evaluate_adj(markings=True)
                for variable in step.get_outputs():
                    if not variable.is_control:
                        variable.adj_value = None
        duals = [values_like(control.adj_value, control.control) for control in self._controls]
        for control in self._controls:
            control.adj_value = None
        return duals

    def _quickest_steps(self, local: bool) -> list[Block]:
        """Once a whole sweep has found all its matrices up to date, solves need no longer look for theirs."""
        if local:
            return self.steps(local=True)
        if self._updates != Versions.updates:
            self._updates, self._settled = Versions.updates, None
            return self.steps()
        if self._settled is None:
            with self._tape.marked_control_dependents(self._controls):
                settled = [isinstance(step, SolveBlock) and step.settled() or step for step in self.steps()]
            self._settled = settled if self._updates == Versions.updates else None
        return self._settled or self.steps()

    @cached_property
    @no_annotations
    def _plan(self) -> list[tuple[Block, Block, bool]]:
        """For each block that matters: itself, what is swept in its place, and whether it solves for the state."""
        plan, store, blocks = [], Store(), self._tape.get_blocks()
        # Firedrake's blocks put a moving mesh back where each of them had it, and ours do not.
        mesh_moves = any(isinstance(output.output, MeshGeometry) for block in blocks for output in block.get_outputs())
        with (
            self._tape.marked_control_dependents(self._controls),
            self._tape.marked_functional_dependencies(self._functional.functional),
        ):
            for block in blocks:
                moves = any(variable.is_control_dependent for variable in block.get_dependencies())
                if moves and any(variable.is_functional_dependency for variable in block.get_outputs()):
                    is_solve = isinstance(block, GenericSolveBlock) and not isinstance(block, ProjectBlock)
                    solves_for_state = block.operator_varies() if isinstance(block, SolveBlock) else is_solve
                    plan.append((block, block if mesh_moves else _stand_in(block, store) or block, solves_for_state))
        return plan


def _stand_in(block: Block, store: Store) -> Block | None:
    """Return a block of ours with the derivatives of one of Firedrake's, if there is one."""
    result = block.get_outputs()[0].output
    moving = [variable for variable in block.get_dependencies() if variable.is_control_dependent]
    if not isinstance(result, Function) or not all(isinstance(entry.output, Function | Cofunction) for entry in moving):
        return None
    space, ours = result.function_space(), None
    if type(block) is FunctionAssignBlock:
        is_sum = not is_number(space) and all(variable.output.function_space() == space for variable in moving)
        return WeightedSum(block, moving) if is_sum else None
    if type(block) is AssembleBlock and isinstance(block.form, ufl.Interpolate):
        (operand,), options = block.form.ufl_operands, block.form.options
        has_options = options.subset is not None or options.access is not None or options.allow_missing_dofs
        has_operators = extract_arguments(operand) or extract_base_form_operators(operand)
        if not has_options and not has_operators and is_one_kernel(operand, space):
            ours = ObservationBlock(operand, result, store)
    with suppress(InputError):
        # A subclass from elsewhere may have derivatives of its own.
        if type(block).__module__ == GenericSolveBlock.__module__ and isinstance(block, GenericSolveBlock):
            ours = _solve_like(block, store)
    return ours if ours and ours.stand_in_for(block) else None


def _solve_like(block: GenericSolveBlock, store: Store) -> CachingBlock | None:
    options = {name: value for name, value in block.forward_kwargs.items() if value is not None and name != "bcs"}
    compiler_parameters = options.pop("form_compiler_parameters", None)
    is_ordinary = options.keys() <= {field.name for field in fields(SolverChoice)} and not block.forward_args
    has_callbacks = block.adj_cb or block.adj_bdy_cb
    if not is_ordinary or has_callbacks or not all(isinstance(condition, DirichletBC) for condition in block.bcs):
        return None
    conditions = [copy.copy(condition) for condition in block.bcs]
    for condition in conditions:
        condition.set_value(0)
    terms = terms_of(ufl.equation.Equation(block.lhs, block.rhs), block.func, compiler_parameters)
    return SolveBlock([terms], [conditions], SolverChoice(**options), store)
