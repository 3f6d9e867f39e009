"""What a caller may choose about an inversion, checked once."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import ufl
from petsctools import flatten_parameters

from ..core.array_types import Json
from ..core.errors import InputError
from ..tape.solver_options import Options
from .objective.penalties import L1, Misfit, Regulariser

if TYPE_CHECKING:
    from .methods.paper import PaperMethod

#: A number, text such as "1 + x", a UFL expression or a Function.
Field: TypeAlias = float | str | ufl.core.expr.Expr | None
Bounds: TypeAlias = tuple[Field, Field] | None
Beta: TypeAlias = float | Literal["discrepancy"] | Sequence[float | None] | None


def each_control(given: object, count: int, name: str) -> list:
    """One value for all controls, or a list with one for each, as that list."""
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise InputError(f"`{name}=` has {len(given)} entries but the model has {count} controls; give one for each")
    return list(given)


def as_list(given: object) -> list:
    return list(given) if isinstance(given, list | tuple) else [given]


@dataclass(frozen=True, kw_only=True)
class Settings:
    beta: Beta = None
    bounds: Bounds | Sequence[Bounds] = None
    misfit: Misfit = field(default_factory=L1)
    regulariser: Regulariser | Sequence[Regulariser | None] | None = None
    method: "PaperMethod | None" = None
    iterations: int | None = None
    refine: int = 0
    sharpen: bool = False
    solver_parameters: Options | None = None
    options_prefix: str = "aet_"

    def __post_init__(self) -> None:
        for beta in [] if isinstance(self.beta, str) and self.beta == "discrepancy" else as_list(self.beta):
            if beta is not None and not (isinstance(beta, Real) and 0 <= float(beta) < np.inf):
                raise InputError(
                    f'β is {beta}; give a finite value that is not negative, "discrepancy", or none to have it chosen'
                )
        for pair in self._pairs():
            numbers = [float(one) for one in pair if isinstance(one, Real)] if np.iterable(pair) else [np.nan]
            if np.isnan(numbers).any() or len(pair) != 2 or (len(numbers) == 2 and not numbers[0] < numbers[1]):
                raise InputError(f"the bounds are {pair}; give a lower one and then a higher one")
        if self.iterations is not None and not (isinstance(self.iterations, Integral) and self.iterations >= 0):
            raise InputError(f"the number of iterations is {self.iterations}; give a whole number, zero or more")
        if not _is_penalty(self.misfit):
            raise InputError("the misfit must be an object with `value` and `weight`, such as L1() or L2()")
        for one in as_list(self.regulariser):
            if one is not None and not (_is_penalty(one) and (hasattr(one, "operand") or hasattr(one, "weak_operand"))):
                raise InputError("the regulariser must be an object with `operand`, `value` and `weight`, such as TV()")
        if self.method is not None and not hasattr(self.method, "warm_start"):
            raise InputError(f"the method is {self.method!r}; give PaperMethod(), or None for the default")

    def _pairs(self) -> list:
        several = isinstance(self.bounds, list | tuple) and any(isinstance(one, list | tuple) for one in self.bounds)
        return [pair for pair in (as_list(self.bounds) if several else [self.bounds]) if pair is not None]

    def to_json(self) -> Json:
        """All that decides the result, but for the values of fields."""
        parameters = flatten_parameters(self.solver_parameters or {})
        return {
            "beta": _described(self.beta),
            "bounds": _described([None, None] if self.bounds is None else list(self.bounds)),
            "misfit": _described(self.misfit),
            "regulariser": "TV" if self.regulariser is None else _described(self.regulariser),
            "method": "default" if self.method is None else "paper",
            **({} if self.method is None else asdict(self.method)),
            "iterations": None if self.iterations is None else int(self.iterations),
            "refine": int(self.refine),
            "sharpen": bool(self.sharpen),
            "solver_parameters": {key: str(value) for key, value in parameters.items()},
        }


def _is_penalty(given: object) -> bool:
    return isinstance(given, Misfit) and not isinstance(given, type)


def _described(given: object) -> object:
    if isinstance(given, list | tuple):
        return [_described(one) for one in given]
    if isinstance(given, Real):
        return float(given) if np.isfinite(float(given)) else None
    if given is None or isinstance(given, str):
        return given
    if isinstance(given, ufl.core.expr.Expr):
        return "a field"
    numbers = [f"{key}={value}" for key, value in getattr(given, "__dict__", {}).items() if isinstance(value, Real)]
    return type(given).__name__ + (f"({', '.join(numbers)})" if numbers else "")
