"""How the calls on one tape, such as its time steps, come to share their kernels and matrices.

Calls whose UFL differs only in its inputs have one `Structure`. They take turns in one `Workspace`, whose kernels are
bound to private copies of those inputs. A matrix is shared further among the calls that give it the same values.
"""

from collections.abc import Callable, Hashable, Iterable
from hashlib import sha1
from types import MethodType
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.classes import BaseFormOperator, BesselFunction, FixedIndex, FloatValue, Label, MultiIndex, Power
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..core.array_types import Floats
from ..core.parallel import total
from ..mesh.fields import fill, owned

T = TypeVar("T")
# With no tape to end their life, only so many things are remembered: enough for the stages of one time step.
_MOST_UNTAPED = 12


class Structure:
    """The inputs of some nested forms, expressions and settings, and a `key` that stands for all the rest.

    The inputs are `fields` and `constants`, in order of appearance. A float in UFL counts as a constant, since a form
    that is written anew in each step may hold the time as one.
    """

    def __init__(self, *items: object) -> None:
        self._numbers: dict[object, int] = {}
        self._labels: dict[object, int] = {}
        outline = self._describe(items)
        nodes = list(self._numbers)
        # The form compiler needs to know an exponent, and the order of a Bessel function.
        operands = (
            operand for node in nodes if isinstance(node, Power | BesselFunction) for operand in node.ufl_operands
        )
        self._literals = {operand for operand in operands if isinstance(operand, FloatValue)}
        self.fields = [node for node in nodes if isinstance(node, Function | Cofunction)]
        self.constants = [
            node for node in nodes if isinstance(node, Constant | FloatValue) and node not in self._literals
        ]
        self.key = outline, tuple(map(self._describe_node, nodes))

    def fingerprint(self, comm: MPI.Comm) -> tuple[float, ...]:
        """Return the fingerprint of the inputs' present values."""
        return fingerprint(comm, map(values_of, self.fields + self.constants))

    def _describe(self, item: Any) -> Hashable:
        if isinstance(item, Expr | Cofunction):
            # As `substituted` will, this expands derivatives, which folds floats.
            expanded = item if isinstance(item, Function | Cofunction) else ufl.replace(item, {})
            for node in [item] if isinstance(item, Cofunction) else unique_post_traversal(expanded):
                self._numbers.setdefault(node, len(self._numbers))
            return Expr, self._numbers[expanded]
        if isinstance(item, ufl.Form):
            return self._describe(ufl.replace(item, {}).integrals())
        if isinstance(item, ufl.Integral):
            place = item.ufl_domain(), item.integral_type(), item.subdomain_id(), item.extra_domain_integral_type_map()
            return self._describe([item.integrand(), place, item.metadata(), item.subdomain_data()])
        if type(item) in (dict, list, tuple):
            return tuple(map(self._describe, item.items() if type(item) is dict else item))
        # A bound method compares any object by identity, and keeps it alive.
        return item if isinstance(item, str | int | float | WithGeometry | None) else MethodType(id, item)

    def _describe_node(self, node: Any) -> object:
        if isinstance(node, Function | Cofunction):
            return node.function_space()
        if isinstance(node, Constant | FloatValue):
            return float(node) if node in self._literals else (Constant, node.ufl_shape)
        if isinstance(node, MultiIndex | Label):
            indices = node.indices() if isinstance(node, MultiIndex) else [node]
            return tuple(
                str(i) if isinstance(i, FixedIndex) else self._labels.setdefault(i, len(self._labels)) for i in indices
            )
        if isinstance(node, BaseFormOperator):
            return MethodType(id, node)
        return type(node), *(map(self._numbers.get, node.ufl_operands) if node.ufl_operands else [node])


class Workspace:
    """Private copies of a structure's inputs. `holder` says whose values they have, and `calls` how many use them."""

    kernels: Any = None

    def __init__(self, structure: Structure) -> None:
        self.fields = [fill(Function(field.function_space()), owned(field)) for field in structure.fields]
        self.constants = [Constant(values_of(constant).reshape(constant.ufl_shape)) for constant in structure.constants]
        self.holder: object = None
        self.calls = 0

    def load(self, structure: Structure) -> None:
        """Give the copies the values of a like structure's inputs."""
        for copy, field in zip(self.fields, structure.fields, strict=True):
            fill(copy, owned(field))
        for copy, constant in zip(self.constants, structure.constants, strict=True):
            copy.dat.data_wo.flat = values_of(constant)


class Store:
    """What the calls on one tape share, or else the untaped calls on one mesh."""

    def __init__(self, *, is_taped: bool = True) -> None:
        self.is_taped = is_taped
        self._kept: dict[Hashable, Any] = {}
        #: For each Constant, the values that it had in any call.
        self.taped_values: dict[Constant, set[tuple[float, ...]]] = {}

    def get(self, key: tuple, make: Callable[[], T]) -> T:
        """Return what is kept under a key, which must be new on all ranks or on none.

        Off the tape a thing is kept once it is asked for again, so that a lone solve leaves no factorisation behind.
        """
        is_repeated = key in self._kept
        if (thing := self._kept.pop(key, None)) is None:
            with stop_annotating():
                thing = make()
        self._kept[key] = thing if self.is_taped or is_repeated else None
        if not self.is_taped and len(self._kept) > _MOST_UNTAPED:
            del self._kept[next(iter(self._kept))]
        return thing


class Versions(Generic[T]):
    """One matrix, for each set of values that calls give it. Each of the first `limit` calls to need one owns one.

    Further calls take turns with a spare. Evicting would gain nothing, since every sweep visits all calls in order.
    """

    #: Counts the updates of any matrix.
    updates: ClassVar[int] = 0

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._owned: dict[object, tuple[T, Hashable]] = {}
        self._current: dict[Hashable, T] = {}

    def get(self, stamp: Hashable, owner: object, make: Callable[[bool], T], update: Callable[[T], object]) -> T:
        """Return the version for a `fingerprint` of the values. `make` is told whether it makes the spare."""
        if stamp not in self._current:
            if owner not in self._owned and len(self._owned) >= self._limit:
                owner = None
            version, outdated = self._owned.get(owner) or (make(owner is None), None)
            self._current.pop(outdated, None)
            self._owned[owner] = version, None  # in case the update fails
            Versions.updates += 1
            update(version)
            self._owned[owner], self._current[stamp] = (version, stamp), version
        return self._current[stamp]


def fingerprint(comm: MPI.Comm, arrays: Iterable[np.ndarray]) -> tuple[float, ...]:
    """Return numbers that are the same on all ranks, and change if any rank's arrays do."""
    digest = sha1(str(comm.rank).encode(), usedforsecurity=False)
    for array in arrays:
        digest.update(str(array.size).encode())
        digest.update(np.ascontiguousarray(array).data)
    return tuple(total(comm, *np.frombuffer(digest.digest(), np.uint32, 3)).tolist())


def values_of(source: Function | Constant | FloatValue) -> Floats:
    """Return this rank's values of an input, flat."""
    return np.array([float(source)]) if isinstance(source, FloatValue) else owned(source)


def substituted(item: Any, copies: dict) -> Any:
    """Return nested forms, expressions and settings, written in copies of their inputs."""
    if isinstance(item, Function | Cofunction):
        return copies.get(item, item)
    if isinstance(item, ufl.Form | Expr):
        return ufl.replace(item, {source: copy for source, copy in copies.items() if isinstance(source, Expr)})
    if type(item) is dict:
        return {key: substituted(value, copies) for key, value in item.items()}
    return type(item)(substituted(entry, copies) for entry in item) if type(item) in (list, tuple) else item
