"""Measured values, where they were taken, their weights, and why any is unused."""

from abc import ABC, abstractmethod
from copy import copy
from enum import IntEnum
from typing import Self

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from scipy.spatial import KDTree

from ...core.array_types import Floats, Mask
from ...core.errors import InputError
from ...core.parallel import total, unbounded
from ..objective.penalties import Misfit
from ..objective.terms import MisfitTerm

# A mean over this many sites leaves a third of independent noise.
_NEIGHBOURS = 8


class Use(IntEnum):
    USED = 0
    MISSING = 1
    OUTSIDE_WINDOW = 2
    LEFT_OUT = 3


class Observations(ABC):
    """This rank's data. A residual is multiplied by any `weights` before the misfit sees it. `has_std`: they are 1/std.

    Attributes:
        positions, values, used: Arrays with a row for each site.
        leave_out, weigh: The methods by which a model's `screen` changes them.
    """

    #: Where the values belong to the nodes of a vector space, that space.
    space: WithGeometry = None
    #: Whether the values oscillate about zero even if the output is positive.
    oscillates = False
    #: If not zero, halving the first β must predict held-out data better by this factor, and roughness is not scored.
    least_gain = 0.0
    #: Reasons not to trust a fit to these data, the same on every rank.
    doubts: tuple[str, ...] = ()

    def __init__(self, comm: MPI.Comm, positions: Floats, values: Floats) -> None:
        self.comm, self.positions, self.values = comm, positions, values
        self.use = np.where(np.isnan(values), Use.MISSING, Use.USED).astype(np.uint8)
        self.weights: Floats | None = None
        self.has_std = False

    @abstractmethod
    def term(self, space: WithGeometry, penalty: Misfit) -> MisfitTerm:
        """The misfit against an output in `space`."""

    @abstractmethod
    def refined(self, mesh: MeshGeometry) -> "Observations":
        """The same data for the next refinement of the mesh."""

    def shown(self, values: Floats) -> Function | Floats:
        """An array like `values`, in the form in which a Result holds it."""
        return np.concatenate(unbounded(self.comm).allgather(values))

    def shown_fit(self, measured: Floats, space: WithGeometry) -> Function | Floats:
        """Likewise, what the term for `space` measures of an output."""
        return self.shown(measured.reshape(self.values.shape))

    def shown_use(self) -> Function | Floats | None:
        """Likewise `use`, with NaN for what is used. None if nothing was set aside."""
        set_aside = total(self.comm, (self.use > Use.MISSING).sum())[0]
        return self.shown(np.where(self.used, np.nan, self.use)) if set_aside else None

    @property
    def used(self) -> Mask:
        return self.use == Use.USED

    def count(self) -> int:
        return int(total(self.comm, self.used.sum())[0])

    def used_values(self) -> Floats:
        return np.where(self.used, self.values, np.nan)

    def with_values(self, values: Floats) -> Self:
        """Other values at the same sites. Those that are NaN are missing."""
        other = copy(self)
        other.values, other.use = values, self.use.copy()
        other.leave_out(np.isnan(values), Use.MISSING)
        return other

    def leave_out(self, entries: Mask, reason: Use = Use.LEFT_OUT) -> None:
        """`entries` is like `values`, or has one column for all components."""
        self.use[self.used & entries] = reason

    def weigh(self, weights: Floats | float) -> None:
        self.weights = np.broadcast_to(weights, self.values.shape) * (1.0 if self.weights is None else self.weights)

    def set_std(self, std: Floats | float) -> None:
        std = np.broadcast_to(std, self.values.shape)
        valid = (std > 0) & (std < np.inf)
        if total(self.comm, (self.used & ~valid).sum())[0]:
            raise InputError("`std=` must be finite and above zero wherever there is a datum; correct it")
        self.weigh(1 / np.where(valid, std, np.inf))
        self.has_std = True

    def volumes(self) -> Floats:
        """How much each site counts in a mean."""
        return np.ones(len(self.positions))

    def smoothed(self, values: Floats) -> Floats:
        """The mean over each site's neighbours, in which noise averages out and a wrong model does not."""
        positions, everything = map(np.concatenate, map(unbounded(self.comm).allgather, (self.positions, values)))
        if len(positions) < 4 * _NEIGHBOURS:
            return np.zeros_like(values)
        # Each axis by a slightly different factor, so that the ties of a lattice break alike on any ranks.
        stretch = 1 + 1e-4 * np.arange(positions.shape[1])
        tree = KDTree(positions * stretch)
        return everything[tree.query(self.positions * stretch * (1 + 1e-8), _NEIGHBOURS)[1]].mean(axis=1)
