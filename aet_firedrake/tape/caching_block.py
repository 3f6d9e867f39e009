"""What the tape blocks that keep their linearisation have in common."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import Block, annotate_tape, get_working_tape, no_annotations, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..core.array_types import Floats
from ..core.errors import InputError
from ..core.parallel import total
from ..mesh.fields import fill, is_points, owned
from .internals import coordinate_checksum, has_checkpoint_schedule, kept_with
from .sharing import Store, Structure, Workspace, substituted, values_of

T = TypeVar("T")
# A vector for each of some of a block's `copies`.
Vectors = dict[Function, Floats]


class CachingBlock(Block):
    """A block whose UFL is written in private copies of its inputs, so that its kernels are bound only once.

    Subclasses work on arrays, and may return the same ones each time. If `inputs` is a Structure, the copies are
    shared with all blocks of that structure, and a derivative that reads them must call `load` first.
    """

    #: Functions in which a subclass's derivatives expect its outputs. `load` fills them too.
    states: Sequence[Function] = ()
    _is_stand_in = False

    def __init__(
        self,
        mesh: MeshGeometry,
        inputs: Iterable[Function] | Structure,
        results: Sequence[Function],
        store: Store | None = None,
    ) -> None:
        super().__init__()
        self.comm, self.store = mesh.comm, store or _current_store(mesh)
        structure = inputs if isinstance(inputs, Structure) else Structure(*inputs)
        shared = self.store if structure is inputs else Store()
        self._workspace = workspace = shared.get((type(self), structure.key), lambda: Workspace(structure))
        self.copies = dict(zip(structure.fields, workspace.fields, strict=True))
        self._constants = dict(zip(structure.constants, workspace.constants, strict=True))
        self._constant_values = {copy: values_of(constant).copy() for constant, copy in self._constants.items()}
        # What `load` puts in each copy and each state.
        self._sources = dict(zip(workspace.fields, structure.fields, strict=True))
        meshes = [*mesh, *(part for field in self.copies for part in field.function_space().mesh())]
        self._meshes = [part for part in dict.fromkeys(meshes) if not is_points(part)]
        self._spaces = [result.function_space() for result in results]
        workspace.calls += 1
        # It stands for this block in what is shared, where a reference would keep a dropped tape alive.
        self.call_number = workspace.calls

    def compute(self) -> Sequence[Floats]:
        """Return the values of the outputs for the values in `copies`."""
        raise NotImplementedError

    def tangent(self, directions: Vectors) -> Sequence[Floats | Function]:
        """Return the change of each output, given that of some of `copies`."""
        raise NotImplementedError

    def adjoint(self, seeds: Sequence[Floats], wanted: Sequence[Function]) -> Vectors:
        """Return the dual vector of each wanted one of `copies`, given those of the outputs."""
        raise NotImplementedError

    def curvature(
        self, seeds: Sequence[Floats], directions: Vectors, changes: Sequence[Floats], wanted: Sequence[Function]
    ) -> tuple[Sequence[Floats], Vectors]:
        """Return how `adjoint` changes at fixed seeds, as the inputs move in `directions`, the outputs by `changes`.

        The answer has two parts: seeds that have yet to go through `adjoint`, and dual vectors.
        """
        raise NotImplementedError(f"{type(self).__name__} has no second derivatives")

    def expire(self) -> None:
        """Forget what was worked out from the inputs, whose values are new."""

    def private(self, item: T) -> T:
        """Return forms or expressions written in this block's copies of their inputs."""
        return substituted(item, self.copies | self._constants)

    def shared(self, make: Callable[[], T]) -> T:
        """Return the kernels of this block's structure, which its first block makes."""
        if self._workspace.kernels is None:
            self.load()
            with stop_annotating():
                self._workspace.kernels = make()
        return self._workspace.kernels

    def load(self) -> None:
        """Put this block's values into the copies, if another block has used them since."""
        if self._workspace.holder != self.call_number:
            for copy, source in self._sources.items():
                fill(copy, values_like(source, copy))
            for copy, values in self._constant_values.items():
                copy.dat.data_wo.flat = values
            self._workspace.holder = self.call_number

    def run(self, results: Sequence[Function]) -> None:
        """Compute into `results`, and go on the tape if annotation is on."""
        self.load()
        with stop_annotating():
            values = self.compute()
        if taping := annotate_tape():
            tape = get_working_tape()
            for dependency in (*self.copies, *self._meshes):
                self.add_dependency(dependency)
            self._attach(self.get_dependencies()[: len(self.copies)], has_checkpoint_schedule(tape))
            self._hold_inputs()
            tape.add_block(self)
        for result, value in zip(results, values, strict=True):
            fill(result, value)
            if taping:
                self.add_output(result.create_block_variable())
        for _, output in zip(self.states, self.get_outputs(), strict=False):
            output.save_output()
        self._hold_outputs()

    def stand_in_for(self, block: Block) -> bool:
        """Take the derivatives of one of Firedrake's blocks, if this has all its inputs. Return whether it has."""
        variables = {variable.output: variable for variable in block.get_dependencies()}
        if not self.copies.keys() <= variables.keys():
            return False
        self.get_dependencies().extend(variables[field] for field in self.copies)
        self.get_outputs().extend(block.get_outputs())
        self._attach(self.get_dependencies(), is_scheduled=False)
        self._is_stand_in = True
        self.follow_replay()
        return True

    def follow_replay(self) -> None:
        """Linearise at the values on the tape, which the block that this stands in for has replayed."""
        self._hold_inputs()
        self._hold_outputs()
        self._workspace.holder = None
        self.expire()

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        outputs = self.get_outputs()
        if all(output.is_control for output in outputs):
            return
        for output, space, value in zip(outputs, self._spaces, self._reload(), strict=True):
            output.checkpoint = maybe_disk_checkpoint(fill(Function(space), value))
        # pyadjoint scales a functional in place, so the last call keeps the copy that `_reload` made.
        if self.call_number < self._workspace.calls:
            self._hold_outputs()

    def push(self) -> None:
        """Apply the tangent to the values on the tape, and leave arrays there."""
        if directions := self._directions():
            self._catch_up()
            for output, change in zip(self.get_outputs(), self.tangent(directions), strict=True):
                self._add(output, "tlm_value", owned(change) if isinstance(change, Function) else change)

    def pull(self, markings: bool = True) -> None:
        """Apply the adjoint to the values on the tape, and leave arrays there."""
        if self._has("adj_value") and (wanted := self._wanted(markings)):
            self._catch_up()
            duals = self.adjoint(self._of_outputs("adj_value"), wanted)
            for copy in wanted:
                self._add(self._variables[copy], "adj_value", duals[copy])

    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        self.push()
        make_fields(self.get_outputs(), "tlm_value")

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        self.pull(markings)
        make_fields(self.get_dependencies(), "adj_value")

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
            direct = {copy: dual.copy() for copy, dual in direct.items()}
        duals = self.adjoint(seeds, wanted)
        for copy in wanted:
            self._add(self._variables[copy], "hessian_value", duals[copy] + direct.get(copy, 0.0))
        make_fields(self.get_dependencies(), "hessian_value")

    def _attach(self, variables: Sequence[BlockVariable], is_scheduled: bool) -> None:
        self._variables = dict(zip(self.copies.values(), variables, strict=True))
        self._is_scheduled = is_scheduled
        self._shapes = [coordinate_checksum(mesh) for mesh in self._meshes]
        for constant in (constant for constant in self._constants if isinstance(constant, Constant)):
            self.store.taped_values.setdefault(constant, set()).add(tuple(constant.values()))

    def _hold_inputs(self) -> None:
        self._checkpoints = [variable.checkpoint for variable in self._variables.values()]
        self._sources = {copy: self._lasting(variable, copy) for copy, variable in self._variables.items()}
        # A Constant that changed while taping, such as the time, stands for the value that it had in each place.
        for constant, copy in self._constants.items():
            if len(self.store.taped_values.get(constant, ())) == 1:
                self._constant_values[copy] = owned(constant).copy()

    def _hold_outputs(self) -> None:
        pairs = zip(self.states, self.get_outputs(), strict=False)
        self._sources |= {state: self._lasting(output, state) for state, output in pairs}

    def _lasting(self, variable: BlockVariable, like: Function) -> Function | Floats:
        """Return a variable's value, copied only if a checkpoint schedule may take it off the tape."""
        return values_like(variable.saved_output, like).copy() if self._is_scheduled else variable.saved_output

    def _reload(self) -> Sequence[Floats]:
        self._refuse_shape(total(self.comm, self._shapes != list(map(coordinate_checksum, self._meshes)))[0] > 0)
        self._hold_inputs()
        self._workspace.holder = None
        self.load()
        self.expire()
        values = self.compute()
        self._sources |= {state: owned(state).copy() for state in self.states}
        return values

    def _catch_up(self) -> None:
        """Linearise anew if the tape's values were replaced with no replay. A schedule changes none."""
        pairs = zip(self._variables.values(), self._checkpoints, strict=True)
        if not self._is_scheduled and any(variable.checkpoint is not checkpoint for variable, checkpoint in pairs):
            (self.follow_replay if self._is_stand_in else self._reload)()

    def _directions(self) -> Vectors:
        self._refuse_shape(any(mesh.tlm_value is not None for mesh in self.get_dependencies()[len(self.copies) :]))
        changes = {copy: variable.tlm_value for copy, variable in self._variables.items()}
        return {copy: values_like(change, copy) for copy, change in changes.items() if change is not None}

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
        return [values_like(*pair) for pair in values]

    def _add(self, variable: BlockVariable, kind: str, values: Floats) -> None:
        if getattr(variable, kind) is None and self._workspace.calls > 1:
            values = values.copy()  # the next call overwrites the kernels' result
        accumulate(variable, kind, values)

    @staticmethod
    def _refuse_shape(moving: bool) -> None:
        if moving:
            raise InputError(
                "solve and observe have no shape derivative, and their mesh must not move once they are taped; "
                "tape with Firedrake's own operations"
            )


def make_fields(variables: Iterable[BlockVariable], kind: str) -> None:
    """Turn the arrays that `push` and `pull` left on some variables into the fields that pyadjoint expects."""
    for variable in variables:
        if isinstance(values := getattr(variable, kind), np.ndarray):
            space = variable.output.function_space()
            setattr(variable, kind, fill(Function(space if kind == "tlm_value" else space.dual()), values))


@contextmanager
def constants_as_taped(blocks: Iterable[Block]) -> Iterator[None]:
    """Meanwhile, each Constant that had one value in all our blocks has that value again."""
    taped = (_store_of(blocks) or Store()).taped_values
    latest = {constant: constant.dat.data_ro.copy() for constant, values in taped.items() if len(values) == 1}
    try:
        for constant in latest:
            constant.dat.data_wo.flat = next(iter(taped[constant]))
        yield
    finally:
        for constant, values in latest.items():
            constant.dat.data_wo[:] = values


def _current_store(mesh: MeshGeometry) -> Store:
    if annotate_tape():
        return _store_of(reversed(get_working_tape().get_blocks())) or Store()
    return kept_with(next(iter(mesh)), ("store",), lambda: Store(is_taped=False))


def _store_of(blocks: Iterable[Block]) -> Store | None:
    return next((block.store for block in blocks if isinstance(block, CachingBlock)), None)


def accumulate(variable: BlockVariable, kind: str, values: Floats) -> None:
    """Add to a variable's value of a `kind`, such as "adj_value". The first array is kept, not copied."""
    earlier = getattr(variable, kind)
    setattr(variable, kind, values if earlier is None else values + values_like(earlier, variable.output))


def values_like(value: Floats | Function | Constant | float | None, like: Function) -> Floats:
    """Firedrake's blocks hand on nothing as None or a zero, and a uniform field as one number."""
    if isinstance(value, np.ndarray):
        return value
    if hasattr(value, "dat"):
        values = owned(value)
    else:
        values = np.array([0.0 if value is None or isinstance(value, ufl.ZeroBaseForm) else float(value)])
    return np.full(owned(like).size, values[0]) if values.size == 1 else values
