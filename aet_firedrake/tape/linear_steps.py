"""Blocks whose derivatives are a sum of products and at most one solve, with nothing left to look up.

On a mesh of a few thousand nodes, a general block's bookkeeping takes as long as its solve.
"""

from collections.abc import Callable

import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import FunctionAssignBlock
from firedrake.assign import CoefficientCollector
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.corealg.map_dag import map_expr_dag

from ..core.array_types import Floats
from .caching_block import accumulate, values_like
from .form_matrix import FormMatrix

#: It takes a load and whether to transpose. Its result lasts until its next call.
Solve = Callable[[Floats, bool], Floats]


class WeightedSum(Block):
    """The derivatives of an assignment from fields of one space, whose weights no control moves."""

    def __init__(self, block: FunctionAssignBlock, moving: list[BlockVariable]) -> None:
        super().__init__()
        self.get_dependencies().extend(moving)
        self.get_outputs().extend(block.get_outputs())
        self._weights: list = [1.0]
        if block.expr is not None:
            fixed = {other.output: other.saved_output for other in block.get_dependencies() if other not in moving}
            terms = map_expr_dag(CoefficientCollector(), ufl.replace(block.expr, fixed))
            self._weights = [np.sum(sum(weight for term, weight in terms if term is field.output)) for field in moving]

    def push(self) -> None:
        output = self.get_outputs()[0]
        for weight, variable in zip(self._weights, self.get_dependencies(), strict=True):
            if variable.tlm_value is not None:
                accumulate(output, "tlm_value", weight * values_like(variable.tlm_value, variable.output))

    def pull(self) -> None:
        if (output := self.get_outputs()[0]).adj_value is not None:
            for weight, variable in zip(self._weights, self.get_dependencies(), strict=True):
                accumulate(variable, "adj_value", weight * values_like(output.adj_value, output.output))


class FactorisedStep(Block):
    """The derivatives of a solve `block` whose residual has these `partials`, while no matrix changes."""

    def __init__(self, block: Block, partials: list[tuple[BlockVariable, FormMatrix]], solve: Solve) -> None:
        super().__init__()
        self.get_dependencies().extend(block.get_dependencies())
        self.get_outputs().extend(block.get_outputs())
        self._block, (self._output,), self._partials, self._solve = block, block.get_outputs(), partials, solve

    def push(self) -> None:
        load = None
        for variable, matrix in self._partials:
            if variable.tlm_value is not None:
                part = matrix.mult(values_like(variable.tlm_value, variable.output))
                load = -part if load is None else load - part
        if load is not None:
            self._block.solves += 1
            accumulate(self._output, "tlm_value", self._solve(load, False).copy())

    def pull(self) -> None:
        if self._output.adj_value is not None:
            self._block.solves += 1
            multiplier = self._solve(values_like(self._output.adj_value, self._output.output), True)
            for variable, matrix in self._partials:
                accumulate(variable, "adj_value", -matrix.mult(multiplier, transpose=True))
