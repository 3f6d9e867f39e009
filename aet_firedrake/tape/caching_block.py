"""What the tape blocks that keep their linearisation have in common."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import Block, annotate_tape, get_working_tape, no_annotations, stop_annotating

from ..core.array_types import Floats
from ..core.errors import InputError
from ..core.parallel import total
from ..mesh.fields import fill, is_points, owned
from .internals import constants_in, coordinate_checksum, has_checkpoint_schedule

Symbolic = TypeVar("Symbolic", ufl.Form, ufl.core.expr.Expr)
# A vector for each of some of a block's `copies`.
Vectors = dict[Function, Floats]


class CachingBlock(Block):
    """A block whose UFL is written in private copies of its inputs, so that its kernels are bound only once.

    Subclasses work on arrays. Tangent and adjoint values go into fields that the next sweep reuses;
    a ReducedFunctional copies them before a caller sees them.
    """

    def __init__(self, mesh: MeshGeometry, inputs: Iterable[Function], results: Sequence[Function]) -> None:
        super().__init__()
        self.comm = mesh.comm
        self.copies = {field: fill(Function(field.function_space()), owned(field)) for field in inputs}
        meshes = [*mesh, *(one for field in self.copies for one in field.function_space().mesh())]
        self._meshes = [one for one in dict.fromkeys(meshes) if not is_points(one)]
        self._spaces = [result.function_space() for result in results]
        self._constants: dict[Constant, Constant] = {}
        # For each Constant, the values that it had in any block of the tape. The blocks share these sets.
        self.taped_values: dict[Constant, set[tuple[float, ...]]] = {}
        self._buffers: dict[tuple[int, str], Function] = {}

    def compute(self) -> Sequence[Floats]:
        """The values of the outputs for the values in `copies`."""
        raise NotImplementedError

    def tangent(self, directions: Vectors) -> Sequence[Floats | Function]:
        """The change of each output, given that of some of `copies`."""
        raise NotImplementedError

    def adjoint(self, seeds: Sequence[Floats], wanted: Sequence[Function]) -> Vectors:
        """The dual vector of each wanted one of `copies`, given those of the outputs."""
        raise NotImplementedError

    def curvature(
        self, seeds: Sequence[Floats], directions: Vectors, changes: Sequence[Floats], wanted: Sequence[Function]
    ) -> tuple[Sequence[Floats], Vectors]:
        """How `adjoint` changes at fixed seeds, as the inputs move in `directions` and the outputs by `changes`.

        The answer has two parts: seeds that have yet to go through `adjoint`, and dual vectors.
        """
        raise NotImplementedError(f"{type(self).__name__} has no second derivatives")

    def private(self, symbolic: Symbolic) -> Symbolic:
        """A form or an expression written in this block's copies of its Functions and Constants."""
        for constant in constants_in(symbolic):
            if constant not in self._constants:
                self._constants[constant] = Constant(constant.values().reshape(constant.ufl_shape))
        functions = {field: copy for field, copy in self.copies.items() if isinstance(field, Function)}
        return ufl.replace(symbolic, functions | self._constants)

    def run(self, results: Sequence[Function]) -> None:
        """Compute into `results`, and go on the tape if annotation is on."""
        with stop_annotating():
            values = self.compute()
        taping = annotate_tape()
        if taping:
            self._join_tape()
        for result, value in zip(results, values, strict=True):
            fill(result, value)
            if taping:
                self.add_output(result.create_block_variable())

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        outputs = self.get_outputs()
        if all(output.is_control for output in outputs):
            return
        for output, space, value in zip(outputs, self._spaces, self._reload(), strict=True):
            output.checkpoint = maybe_disk_checkpoint(fill(Function(space), value))

    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        if not (directions := self._directions()):
            return
        self._catch_up()
        for index, (output, change) in enumerate(zip(self.get_outputs(), self.tangent(directions), strict=True)):
            if not isinstance(change, Function):
                change = fill(self._buffer(index, "tlm_value", self._spaces[index]), change)
            output.add_tlm_output(change)

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        if self._has("adj_value") and (wanted := self._wanted(markings)):
            self._catch_up()
            self._add("adj_value", wanted, self.adjoint(self._of_outputs("adj_value"), wanted))

    @no_annotations
    def evaluate_hessian(self, markings: bool = False) -> None:
        if not (self._has("adj_value") or self._has("hessian_value")) or not (wanted := self._wanted(markings)):
            return
        self._catch_up()
        seeds = self._of_outputs("hessian_value")
        direct: Vectors = {}
        if self._has("adj_value") and (directions := self._directions()):
            more, direct = self.curvature(
                self._of_outputs("adj_value"), directions, self._of_outputs("tlm_value"), wanted
            )
            seeds = [seed + extra for seed, extra in zip(seeds, more, strict=True)]
        duals = self.adjoint(seeds, wanted)
        self._add("hessian_value", wanted, {copy: duals[copy] + direct.get(copy, 0.0) for copy in wanted})

    def _join_tape(self) -> None:
        tape = get_working_tape()
        for dependency in (*self.copies, *self._meshes):
            self.add_dependency(dependency)
        self._variables = dict(zip(self.copies.values(), self.get_dependencies(), strict=False))
        self._checkpoints = [variable.checkpoint for variable in self._variables.values()]
        self._is_scheduled = has_checkpoint_schedule(tape)
        self._shapes = [coordinate_checksum(mesh) for mesh in self._meshes]
        for constant in self._constants:
            earlier = (block.taped_values for block in reversed(tape.get_blocks()) if isinstance(block, CachingBlock))
            self.taped_values[constant] = next((one[constant] for one in earlier if constant in one), set())
            self.taped_values[constant].add(tuple(constant.values()))
        tape.add_block(self)

    def _reload(self) -> Sequence[Floats]:
        self._refuse_shape(total(self.comm, self._shapes != [coordinate_checksum(one) for one in self._meshes])[0] > 0)
        self._checkpoints = [variable.checkpoint for variable in self._variables.values()]
        for copy, variable in self._variables.items():
            fill(copy, _values(variable.saved_output, copy))
        # A Constant that changed while taping, such as the time, stands for the value that it had in each place.
        for constant, copy in self._constants.items():
            if len(self.taped_values[constant]) == 1:
                copy.dat.data_wo[:] = constant.dat.data_ro
        return self.compute()

    def _catch_up(self) -> None:
        """Linearise anew if the tape's values were replaced with no replay. A schedule changes none."""
        pairs = zip(self._variables.values(), self._checkpoints, strict=True)
        if not self._is_scheduled and any(variable.checkpoint is not checkpoint for variable, checkpoint in pairs):
            self._reload()

    def _directions(self) -> Vectors:
        self._refuse_shape(any(mesh.tlm_value is not None for mesh in self.get_dependencies()[len(self.copies) :]))
        changes = {copy: variable.tlm_value for copy, variable in self._variables.items()}
        return {copy: _values(change, copy) for copy, change in changes.items() if change is not None}

    def _wanted(self, markings: bool) -> list[Function]:
        self._refuse_shape(any(mesh.is_control_dependent for mesh in self.get_dependencies()[len(self.copies) :]))
        return [copy for copy, variable in self._variables.items() if variable.is_control_dependent or not markings]

    def _has(self, kind: str) -> bool:
        return any(getattr(output, kind) is not None for output in self.get_outputs())

    def _of_outputs(self, kind: str) -> list[Floats]:
        values = [(getattr(output, kind), output.output) for output in self.get_outputs()]
        if kind == "adj_value" and any(isinstance(value, float) and value for value, _ in values):
            raise InputError(
                "the derivative of a field needs a Cofunction as `adj_input=`; pyadjoint's taylor_test is for scalar "
                "functionals, and aet_firedrake.check_derivatives for fields"
            )
        return [_values(*pair) for pair in values]

    def _add(self, kind: str, wanted: Sequence[Function], duals: Vectors) -> None:
        for copy in wanted:
            variable = self._variables[copy]
            earlier = getattr(variable, kind)
            dual = duals[copy] if earlier is None else duals[copy] + _values(earlier, copy)
            setattr(variable, kind, fill(self._buffer(id(copy), kind, copy.function_space()), dual))

    def _buffer(self, key: int, kind: str, space: WithGeometry) -> Function:
        if (key, kind) not in self._buffers:
            self._buffers[key, kind] = Function(space if kind == "tlm_value" else space.dual())
        return self._buffers[key, kind]

    @staticmethod
    def _refuse_shape(moving: bool) -> None:
        if moving:
            raise InputError(
                "solve and observe have no shape derivative, and their mesh must not move once they are taped; "
                "tape with Firedrake's own operations"
            )


@contextmanager
def constants_as_taped(blocks: Iterable[Block]) -> Iterator[None]:
    """Meanwhile, each Constant that had one value in all our blocks has that value again."""
    taped = {
        c: values for block in blocks if isinstance(block, CachingBlock) for c, values in block.taped_values.items()
    }
    latest = {constant: constant.dat.data_ro.copy() for constant, values in taped.items() if len(values) == 1}
    try:
        for constant in latest:
            constant.dat.data_wo.flat = next(iter(taped[constant]))
        yield
    finally:
        for constant, values in latest.items():
            constant.dat.data_wo[:] = values


def _values(value: Function | Constant | float | None, like: Function) -> Floats:
    """Firedrake's blocks hand on nothing as None or a zero, and a uniform field as one number."""
    if hasattr(value, "dat"):
        values = owned(value)
    else:
        values = np.array([0.0 if value is None or isinstance(value, ufl.ZeroBaseForm) else float(value)])
    return np.full(owned(like).size, values[0]) if values.size == 1 else values
