"""Conductivity from interior power densities, by L1 fitting with total variation. docs/api.md lists the names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, because Firedrake takes seconds and `aet --help` must not wait for it.
_MODULE_OF = {
    "Dataset": "dataset",
    "H1": "inversion.penalties",
    "InputError": "core.errors",
    "L1": "inversion.penalties",
    "L2": "inversion.penalties",
    "PaperMethod": "inversion.paper",
    "PowerDensity": "physics.model",
    "Result": "result",
    "SolverError": "core.errors",
    "TV": "inversion.penalties",
    "Voltage": "physics.experiment",
    "check_derivatives": "inversion.derivative_check",
    "observe": "inversion.observe",
    "plot": "plotting",
    "read": "dataset",
    "reconstruct": "reconstruction",
    "simulate": "simulation",
    "solve": "inversion.solve",
}
__all__ = [
    "H1",
    "L1",
    "L2",
    "TV",
    "Dataset",
    "InputError",
    "PaperMethod",
    "PowerDensity",
    "Result",
    "SolverError",
    "Voltage",
    "check_derivatives",
    "observe",
    "plot",
    "read",
    "reconstruct",
    "simulate",
    "solve",
]

if TYPE_CHECKING:
    from .core.errors import InputError, SolverError
    from .dataset import Dataset, read
    from .inversion.derivative_check import check_derivatives
    from .inversion.observe import observe
    from .inversion.paper import PaperMethod
    from .inversion.penalties import H1, L1, L2, TV
    from .inversion.solve import solve
    from .physics.experiment import Voltage
    from .physics.model import PowerDensity
    from .plotting import plot
    from .reconstruction import reconstruct
    from .result import Result
    from .simulation import simulate


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in ("InputError", "SolverError", "Voltage"):
        import_module(".core.startup", __name__).require_firedrake()
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
