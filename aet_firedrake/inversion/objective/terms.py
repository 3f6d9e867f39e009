"""A term of the objective, Σ quadrature weight · penalty(size of a value), and the misfit of data as one of them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ...core.array_types import Floats, Mask
from ...core.parallel import blocks, capped_mean, total, typical_size
from ..data.observations import Observations
from ..data.operators import Operator
from .penalties import Misfit

#: An array for each of some terms, by name.
ByTerm: TypeAlias = dict[str, Floats]


def sizes(values: Floats) -> Floats:
    """Return the absolute values of numbers, or the lengths of an array's rows."""
    return np.abs(values) if values.ndim == 1 else np.sqrt(np.einsum("ij,ij->i", values, values))


def _numbers(values: Floats) -> Floats:
    """Return `sizes` but for their signs, which spares a copy."""
    return values if values.ndim == 1 else sizes(values)


@dataclass(frozen=True)
class Point:
    """A value of the unknowns, and each term's values there: residuals for data, and operands for regularisers."""

    control: Floats
    values: ByTerm
    #: The model's controls there.
    model_control: Floats = field(default_factory=lambda: np.zeros(0))
    #: By term, the operator there, if it has parameters.
    operators: dict[str, Operator] = field(default_factory=dict)
    #: What is costly to find at this point, and is asked for again.
    cache: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Reweighting:
    """A penalty near given values. `slope` is its derivative, and `weight` is slope over value."""

    weight: Floats
    slope: Floats


class Term:
    name: str
    #: A point for each site, by which its values are found again on other ranks.
    keys: Floats
    #: What `reweighted` has multiplied the quadrature weights by.
    factors: np.ndarray | float = 1.0

    def __init__(self, penalty: Misfit, comm: MPI.Comm, quadrature_weights: Floats) -> None:
        self.penalty, self.comm, self.quadrature_weights = penalty, comm, quadrature_weights
        self.total_weight = total(comm, quadrature_weights.sum())[0]

    def reweighted(self, factors: Floats | Mask | float) -> Self:
        """Return a copy in which each site counts so many times as much."""
        other = copy(self)
        Term.__init__(other, self.penalty, self.comm, self.quadrature_weights * factors)
        other.factors = self.factors * factors
        return other

    def local_sum(self, values: Floats, epsilon: float = 0.0) -> float:
        """Return this rank's share of the term, smoothed over `epsilon`."""
        weights, value = self.quadrature_weights, self.penalty.value
        return float(sum(weights[rows] @ value(sizes(values[rows]), epsilon) for rows in blocks(len(values))))

    def at_size(self, size: float, epsilon: float = 0.0) -> float:
        """Return the whole term if all its values had this size."""
        return self.total_weight * float(self.penalty.value(np.array([size]), epsilon)[0])

    def reweight(self, values: Floats, epsilon: float) -> Reweighting:
        weight = np.broadcast_to(self.penalty.weight(sizes(values), epsilon), len(values))
        return Reweighting(weight, (weight if values.ndim == 1 else weight[:, None]) * values)

    def reweight_in_blocks(self, values: Floats, epsilon: float) -> Iterator[tuple[slice, Reweighting]]:
        """Yield it for a few rows at a time. On a large mesh, whole arrays would cost time and memory."""
        return ((rows, self.reweight(values[rows], epsilon)) for rows in blocks(len(values)))

    def slope(self, values: Floats, epsilon: float) -> Floats:
        """Return the penalty's derivative at each value."""
        slope = np.empty_like(values)
        for rows, near in self.reweight_in_blocks(values, epsilon):
            slope[rows] = near.slope
        return slope

    def capped_mean(self, values: Floats, typical: float = np.inf) -> float:
        """Return the mean size of values, each capped at a few times `typical` so that outliers count little."""
        return float(capped_mean(self.comm, _numbers(values), self.quadrature_weights, typical))

    def typical(self, values: Floats) -> float:
        """Return the mean size of values without their outliers."""
        return float(typical_size(self.comm, _numbers(values), self.quadrature_weights))


class DataTerm(Term):
    """The misfit of one set of observations, against the part of the model's output that lies in `space`.

    Its values are weights · (operator(output) - data) / std. They are its entries, of which a datum may have several.
    Data that are not used have no quadrature weight.
    """

    is_likelihood = False

    def __init__(self, observations: Observations, space: WithGeometry, misfit: Misfit) -> None:
        self.name, self.observations, self.components = observations.name, observations, observations.values.shape[1]
        self.space, self.operator = space, (operator := observations.operator(space))
        data, weights = operator.to_entries(observations.used_values()), observations.residual_weights()
        is_missing, quadrature = np.isnan(data), operator.quadrature_weights
        has_gaps = is_missing.any()  # without any, a large mesh is spared two copies
        super().__init__(misfit, space.comm, quadrature * ~is_missing if has_gaps else quadrature)
        self.data = np.where(is_missing, 0.0, data) if has_gaps else data
        self._weights = None if weights is None else operator.to_entries(weights)
        self.coverage = self.total_weight / total(self.comm, operator.quadrature_weights.sum())[0]

    @property
    def keys(self) -> Floats:  # type: ignore[override]
        return self.operator.keys

    def as_likelihood(self, count: int) -> "DataTerm":
        """Return the term in which each datum with a deviation counts once.

        On a refined mesh, `count` is the given's.
        """
        if self.observations.inverse_std is None or not self.total_weight:
            return self
        weights = self.weights_of_data.reshape(self.observations.values.shape)
        factors = np.divide(count / self.observations.count(), weights, out=np.zeros_like(weights), where=weights > 0)
        other = self.reweighted(self.operator.to_entries(factors))
        other.is_likelihood, other.weights_of_data = True, (factors * weights).ravel()
        other.operator = self.operator.by_datum()
        return other

    def weighted(self, values: Floats) -> Floats:
        return values if self._weights is None else self._weights * values

    def at(self, point: Point) -> "DataTerm":
        """Return the term with its operator's parameters as they are at a point."""
        if not self.operator.parameters:
            return self
        other = copy(self)
        other.operator = point.operators[self.name]
        return other

    def residual(self, measured: Floats) -> Floats:
        """Return its values for what the operator has made of an output."""
        return self.weighted(measured - self.data)

    def change(self, output_change: Floats) -> Floats:
        """Return the change of the residual for a change of the output."""
        return self.weighted(self.operator.apply(output_change))

    def apply_transpose(self, weights: Floats, values: Floats, out: Floats) -> None:
        """Apply the transpose of `change` to the product of two arrays."""
        self.operator.apply_transpose(self.weighted(weights), values, out)

    def output_weights(self, weights: Floats) -> Floats:
        """Return the diagonal of changeᵀ · weights · change."""
        return self.operator.squared_columns(self.weighted(self.weighted(weights)))

    def mean_at_data(self, values: Floats) -> Floats:
        """Return for each datum the mean of the entries that it has a share in, or NaN if there are none."""
        sums, weights = self.operator.sum_to_data(self.quadrature_weights * values), self.weights_of_data
        return np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > 0)

    def data_residuals(self, values: Floats) -> Floats:
        """Return model less data in the data's own unit, like the observations' values, and NaN where unused."""
        observations, weights = self.observations, self.observations.residual_weights()
        weighted = self.mean_at_data(values).reshape(observations.values.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(observations.used, weighted if weights is None else weighted / weights, np.nan)

    @cached_property
    def weights_of_data(self) -> Floats:
        """The quadrature weight that falls to each datum."""
        weights = self.operator.sum_to_data(self.quadrature_weights)
        return np.where(weights > 1e-9 * np.divide(*total(self.comm, weights.sum(), weights.size)), weights, 0.0)
