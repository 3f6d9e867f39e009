"""From the unknowns that are sought to the model's controls, where those are not the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ...core.array_types import Floats
from ...core.parallel import total
from .penalties import Regulariser
from .unknowns import Identity, Logarithm, Numbers, Unknown, Unknowns


class Parametrisation:
    """`controls` are the model's, as unknowns. In this one they are also what is sought.

    The flat array of `unknowns` has the `numbers` last, which the model's tape does not know. Rank 0 owns them.
    """

    def __init__(self, controls: Sequence[Unknown], numbers: Sequence[Numbers] = ()) -> None:
        self.controls, self.unknowns = Unknowns(controls), Unknowns([*self.sought(list(controls)), *numbers])
        self.comm = self.controls.comm
        self.numbers = [unknown for unknown in self.unknowns if isinstance(unknown, Numbers)]
        self._own = slice(0, self.numbers[0].entries.start if self.numbers else None)

    def sought(self, controls: list[Unknown]) -> list[Unknown]:
        """Return the unknowns that stand for the controls."""
        return controls

    def values_of(self, control: Floats) -> dict[str, Floats]:
        """Return on every rank the entries of each of the `numbers`, by name."""
        return self.comm.bcast({part.name: control[part.entries] for part in self.numbers}) if self.numbers else {}

    def to_model(self, control: Floats) -> Floats:
        return control[self._own] if self.numbers else control

    def from_model(self, model_control: Floats, numbers: dict[str, Floats]) -> Floats:
        """Return the unknowns for the model's controls and these `numbers`. Those that are not given start afresh."""
        control = np.empty(self.unknowns.size)
        for part in self.numbers:
            control[part.entries] = numbers.get(part.name, part.first_values)[: len(part.volumes)]
        self._set_from_model(control, model_control, numbers)
        return self.unknowns.clip(control)

    def admissible(self, model_control: Floats, numbers: dict[str, Floats]) -> Floats:
        """Return the model's controls within their bounds, and with any values that the `numbers` dictate."""
        return self.controls.clip(model_control)

    def perturbed(self, numbers: dict[str, Floats], spread: float, random: np.random.Generator) -> dict[str, Floats]:
        """Return the `numbers`, with a relative `spread` in those that stand for a control."""
        return numbers

    def tangent(self, control: Floats, direction: Floats) -> Floats:
        """Return the change of the model's controls."""
        return direction[self._own]

    def adjoint(self, control: Floats, duals: Floats) -> Floats:
        """Return the transpose of `tangent` applied to a vector, or to each row of a matrix."""
        padding = self.unknowns.size - duals.shape[-1]
        return np.concatenate([duals, np.zeros((*duals.shape[:-1], padding))], axis=-1) if padding else duals

    def _set_from_model(self, control: Floats, model_control: Floats, numbers: dict[str, Floats]) -> None:
        control[self._own] = model_control


@dataclass(frozen=True, eq=False)
class Background:
    """A positive control as a `level` that may drift, with objects in it. `held` are values for the other controls."""

    level: float
    regulariser: Regulariser
    held: dict[str, float]
    radius: float
    #: The most by which the level may be multiplied or divided.
    drift: float = np.inf
    #: The contrast of an insulator is -1 and that of a conductor 1. It stays within this.
    most_contrast: float = 0.95


class Contrast(Parametrisation):
    """The first control is b (1 + c) / (1 - c), where the number b is the background and the field c is sought.

    A small object changes smoothed data in proportion to c times its volume, whatever its own value.
    """

    def __init__(self, controls: Sequence[Unknown], numbers: Sequence[Numbers], background: Background) -> None:
        self.background, self._field = background, controls[0]
        super().__init__(controls, numbers)
        self._level = next(part for part in self.numbers if part.name == "background")

    def sought(self, controls: list[Unknown]) -> list[Unknown]:
        (field, *others), background = controls, self.background
        with np.errstate(invalid="ignore"):
            ends = [np.nan_to_num(_contrast(np.maximum(end, 0), background.level), nan=1.0) for end in field.bounds]
        low, high = (np.clip(end, -background.most_contrast, background.most_contrast) for end in ends)
        # A change of the contrast by one half is about one of the control by its own size.
        contrast = replace(field, transform=Identity(), bounds=(low, high), least_size=0.5)
        held = [
            replace(part, bounds=(background.held[part.name],) * 2) if part.name in background.held else part
            for part in others
        ]
        levels = background.level / background.drift, background.level * background.drift
        level = Numbers.starting_at("background", field.space, np.array([background.level]), levels, Logarithm())
        return [replace(contrast, regulariser=background.regulariser), *held, level]

    def to_model(self, control: Floats) -> Floats:
        model_control, contrast = control[self._own].copy(), control[self._field.entries]
        model_control[self._field.entries] = self._level_of(control) * (1 + contrast) / (1 - contrast)
        return self.controls.clip(model_control)

    def tangent(self, control: Floats, direction: Floats) -> Floats:
        change, entries = direction[self._own].copy(), self._field.entries
        in_contrast, in_level = self._slopes(control)
        change[entries] = in_contrast * direction[entries] + in_level * self._level_of(direction)
        return change

    def adjoint(self, control: Floats, duals: Floats) -> Floats:
        entries, (in_contrast, in_level) = self._field.entries, self._slopes(control)
        result = np.empty((*duals.shape[:-1], self.unknowns.size))
        result[..., entries.stop :] = 0
        result[..., entries.stop : duals.shape[-1]] = duals[..., entries.stop :]
        result[..., self._level.entries] = total(self.comm, duals[..., entries] @ in_level)[0][..., None]
        np.multiply(duals[..., entries], in_contrast, out=result[..., entries])
        return result

    def _set_from_model(self, control: Floats, model_control: Floats, numbers: dict[str, Floats]) -> None:
        control[self._own] = model_control
        control[self._field.entries] = _contrast(model_control[self._field.entries], self._level_of(control))

    def _level_of(self, control: Floats) -> float:
        return float(self.values_of(control)["background"][0])

    def _slopes(self, control: Floats) -> tuple[Floats, Floats]:
        contrast = control[self._field.entries]
        return 2 * self._level_of(control) / (1 - contrast) ** 2, (1 + contrast) / (1 - contrast)


class ByRegion(Parametrisation):
    """The first control has one value in each region. `shares` are [owned node, region], and sum to one at a node."""

    def __init__(self, controls: Sequence[Unknown], numbers: Sequence[Numbers], shares: csr_array) -> None:
        self._field, self._shares = controls[0], shares
        super().__init__(controls, numbers)
        self._values = next(part for part in self.numbers if part.name == self._field.name)
        self._others = slice(self._field.entries.stop, None)

    def sought(self, controls: list[Unknown]) -> list[Unknown]:
        (field, *others), count, inside = controls, self._shares.shape[1], self._shares.toarray() > 0.5
        low, high = (np.where(inside, np.broadcast_to(end, len(inside))[:, None], np.nan) for end in field.bounds)
        ends = np.fmax.reduce(low, initial=-np.inf), np.fmin.reduce(high, initial=np.inf)
        lows, highs = zip(*field.space.comm.allgather(ends), strict=True)
        bounds = np.max(lows, axis=0), np.min(highs, axis=0)
        values = Numbers.starting_at(field.name, field.space, np.ones(count), bounds, field.transform)
        return [*others, replace(values, control=field.control)]

    def to_model(self, control: Floats) -> Floats:
        return self.tangent(control, control)

    def admissible(self, model_control: Floats, numbers: dict[str, Floats]) -> Floats:
        return self.to_model(self.from_model(model_control, numbers))

    def perturbed(self, numbers: dict[str, Floats], spread: float, random: np.random.Generator) -> dict[str, Floats]:
        values = numbers[self._values.name]
        change = spread * random.normal(size=len(values))
        moved = values * np.exp(change) if self._field.is_positive else values + change * values.std()
        return numbers | {self._values.name: moved}

    def tangent(self, control: Floats, direction: Floats) -> Floats:
        return np.concatenate([self._shares @ self.values_of(direction)[self._values.name], direction[self._own]])

    def adjoint(self, control: Floats, duals: Floats) -> Floats:
        result = super().adjoint(control, duals[..., self._others])
        sums = total(self.comm, duals[..., self._field.entries] @ self._shares)[0]
        result[..., self._values.entries] = sums[..., : len(self._values.volumes)]
        return result

    def _set_from_model(self, control: Floats, model_control: Floats, numbers: dict[str, Floats]) -> None:
        control[self._own], volumes = model_control[self._others], self._field.volumes
        if self._values.name not in numbers:
            sums = total(
                self.comm, (volumes * model_control[self._field.entries]) @ self._shares, volumes @ self._shares
            )
            control[self._values.entries] = np.divide(*sums)[: len(self._values.volumes)]


def _contrast(values: Floats | float, level: float) -> Floats:
    return np.asarray((values - level) / (values + level))
