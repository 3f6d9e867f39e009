"""The unknowns of an inversion, each with its space, bounds, regulariser and β, as slices of one flat array."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ...core.array_types import Floats, Mask
from ...core.parallel import total
from ...mesh.fields import is_number, node_keys, node_positions, node_volumes
from .penalties import Regulariser


class Identity:
    """The transform along which an unknown moves. This one is a straight line."""

    def moved(self, values: Floats, step: Floats, mean_size: float) -> Floats:
        """Return the values after a step, which is their change to first order."""
        return values + step


@dataclass(frozen=True)
class Logarithm(Identity):
    """Keeps an unknown positive, and suits high contrast."""

    #: The most that the logarithm moves in one step.
    longest_step: float = 1.5
    #: Noise can pull an unknown towards zero until the model is singular. It keeps this share of its mean.
    least_share: float = 1e-8

    def moved(self, values: Floats, step: Floats, mean_size: float) -> Floats:
        factors = np.exp(np.clip(step / values, -self.longest_step, self.longest_step))
        return np.maximum(values * factors, np.minimum(values, self.least_share * mean_size))


@dataclass(frozen=True, eq=False)
class Unknown:
    """A control, or one part of a mixed one. A `beta` of None is to be chosen, and a `regulariser` of None is TV."""

    name: str
    space: WithGeometry
    #: Which of the model's controls it is a part of, and where it lies in the flat array.
    control: int
    entries: slice
    transform: Identity = field(default_factory=Identity)
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf)
    regulariser: Regulariser | None = None
    beta: float | None = 0.0
    #: What its changes are measured against, if it may be zero.
    least_size: float = 0.0

    @property
    def is_positive(self) -> bool:
        return isinstance(self.transform, Logarithm)

    @property
    def is_field(self) -> bool:
        return not is_number(self.space)

    @property
    def components(self) -> int:
        return self.space.block_size

    @cached_property
    def volumes(self) -> Floats:
        """The lumped mass of each entry."""
        return np.repeat(node_volumes(self.space), self.components)

    @cached_property
    def volume(self) -> float:
        return total(self.space.comm, self.volumes.sum())[0]

    @cached_property
    def positions(self) -> Floats:
        return node_positions(self.space)

    @cached_property
    def keys(self) -> Floats:
        return node_keys(self.space)

    def mean_size(self, control: Floats) -> float:
        return total(self.space.comm, self.volumes @ np.abs(control[self.entries]))[0] / self.volume


@dataclass(frozen=True, eq=False)
class Numbers(Unknown):
    """A few numbers that belong to no control of the model. Rank 0 owns them, and `space` only says who shares them."""

    first_values: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def starting_at(
        cls,
        name: str,
        space: WithGeometry,
        values: Floats,
        bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
        transform: Identity | None = None,
    ) -> "Numbers":
        count = 0 if space.comm.rank else len(values)
        low, high = (np.broadcast_to(end, len(values))[:count] for end in bounds)
        span = 0.0 if transform else float(np.nan_to_num(np.subtract(*bounds[::-1]), posinf=0.0).max())
        entries = slice(0, count)
        return cls(name, space, -1, entries, transform or Identity(), (low, high), least_size=span, first_values=values)

    is_field, components = False, 1  # type: ignore[assignment]

    @cached_property
    def volumes(self) -> Floats:
        return np.ones(self.entries.stop - self.entries.start)

    @cached_property
    def positions(self) -> Floats:
        return np.arange(len(self.volumes), dtype=float)[:, None]

    @cached_property
    def keys(self) -> Floats:
        return self.positions


class Unknowns:
    """All of them, laid out one after another. A `control` is the flat array of this rank's entries."""

    def __init__(self, members: Sequence[Unknown]) -> None:
        self._members, self.comm, self.size = [], members[0].space.comm, 0
        for unknown in members:
            entries = slice(self.size, self.size + unknown.entries.stop - unknown.entries.start)
            self._members.append(unknown if entries == unknown.entries else replace(unknown, entries=entries))
            self.size = entries.stop
        self.low, self.high = np.empty(self.size), np.empty(self.size)
        for unknown in self._members:
            self.low[unknown.entries], self.high[unknown.entries] = unknown.bounds
        self.are_bounded = bool(total(self.comm, (np.isfinite(self.low) | np.isfinite(self.high)).sum())[0])

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._members)

    @property
    def first(self) -> Unknown:
        return self._members[0]

    def clip(self, control: Floats) -> Floats:
        return np.clip(control, self.low, self.high) if self.are_bounded else control

    def on_bound(self, control: Floats) -> Mask | None:
        """Return which entries lie on a bound, or None if there are no bounds."""
        return (control <= self.low) | (control >= self.high) if self.are_bounded else None

    def moved(self, control: Floats, step: Floats) -> Floats:
        """Return the control after a step along each unknown's transform, within the bounds."""
        parts = [
            unknown.transform.moved(control[unknown.entries], step[unknown.entries], unknown.mean_size(control))
            for unknown in self
        ]
        return self.clip(np.concatenate(parts))

    def alone(self, unknown: Unknown, values: Floats | float) -> Floats:
        """Return the flat array that is zero but for one unknown."""
        control = np.zeros(self.size)
        control[unknown.entries] = values
        return control

    def relative_change(self, old: Floats, new: Floats) -> float:
        """Return the mean change over the mean size, for the unknown that moved most."""
        sums = [unknown.volumes @ np.abs(values[unknown.entries]) for values in (new - old, new) for unknown in self]
        changes, sizes = total(self.comm, *sums).reshape(2, -1)
        sizes = np.maximum(sizes, [unknown.least_size * unknown.volume for unknown in self])
        return float(np.max(changes / np.where(sizes > 0, sizes, np.inf)))
