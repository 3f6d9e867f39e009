"""The Taylor test and the inner-product test of a field-valued model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import ReducedFunctional, no_annotations

from ..core.array_types import Floats
from ..core.parallel import extremes, total
from ..mesh.fields import node_positions, owned_size
from ..tape.taped_map import TapedMap
from .model import Model, as_model
from .patterns import wave

_FIRST_STEP, _HALVINGS = 1e-2, 4
# Of the change, and of the output itself.
_ROUNDING, _ROUNDING_OF_OUTPUT = 1e-9, 1e-13


@dataclass(frozen=True)
class DerivativeCheck:
    """`taylor_rate` is 2 for a right tangent, 1 for a wrong one, and infinite for a linear model.

    `adjoint_error` is |<H'κ, ζ> - <κ, H'*ζ>| over |H'κ| |ζ|.
    """

    taylor_rate: float
    adjoint_error: float

    @property
    def passed(self) -> bool:
        return self.taylor_rate > 1.9 and self.adjoint_error < 1e-8


@no_annotations
def check_derivatives(model: Model | ReducedFunctional) -> DerivativeCheck:
    """Test a model's tangent and adjoint at its controls' current values, where the model is left.

    Args:
        model: a PowerDensity, another Model, or a ReducedFunctional whose output is a Function.

    Returns:
        `passed`, with the `taylor_rate` and the `adjoint_error` that it rests on. Neither has a unit.

    Example:
        >>> import aet_firedrake as aet
        >>> aet.check_derivatives(aet.simulate("shapes", size=0.3).model()).passed
        True
    """
    return derivative_check(TapedMap(as_model(model).functional))


def derivative_check(forward: TapedMap) -> DerivativeCheck:
    """Return both tests at the tape's present controls."""
    comm, control = forward.comm, forward.current_control()

    def norm(values: Floats) -> float:
        return float(np.sqrt(total(comm, values @ values)[0]))

    spaces = [part for space in forward.control_spaces for part in space]
    parts = np.split(control, np.cumsum([owned_size(space) for space in spaces])[:-1])
    directions: list[Floats] = []
    for space, values in zip(spaces, parts, strict=True):
        # Relative to the control where that is not zero, so that a positive one stays so.
        typical = np.full_like(values, norm(values) / space.dim() ** 0.5 or 1.0)
        sizes = values if extremes(comm, values[:, None])[0] > 0 else typical
        directions.append(sizes * _wave(space, 1 + len(directions)))
    direction, steps = np.concatenate(directions), _FIRST_STEP / 2.0 ** np.arange(_HALVINGS)
    try:
        moved = [np.concatenate(forward.evaluate(control + step * direction)) for step in steps]
    finally:
        value = np.concatenate(forward.evaluate(control))
    change = np.concatenate(forward.tangent(direction))
    remainders = np.array([norm(output - value - step * change) for output, step in zip(moved, steps, strict=True)])
    is_linear = remainders[0] <= _ROUNDING * steps[0] * norm(change) + _ROUNDING_OF_OUTPUT * norm(value)
    rate = np.inf if is_linear else np.log2(remainders[:-1] / remainders[1:]).min()

    seeds = [_wave(space, 2) for space in forward.output_spaces]
    for target, part in zip(forward.seeds(), seeds, strict=True):
        target[:] = part
    seed = np.concatenate(seeds)
    left, right = total(comm, change @ seed, direction @ forward.adjoint())
    return DerivativeCheck(float(rate), float(abs(left - right) / (norm(change) * norm(seed) or 1.0)))


def _wave(space: WithGeometry, number: int) -> Floats:
    return 0.3 + wave(space.comm, node_positions(space), space.block_size, number).ravel()
