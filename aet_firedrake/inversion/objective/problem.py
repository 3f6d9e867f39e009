"""The objective J = Σ misfits + Σ β · regulariser of a taped model, on one mesh."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...core.array_types import Floats, Mask
from ...core.limits import MAX_JACOBIAN_ENTRIES
from ...core.parallel import total
from ...tape.taped_map import TapedMap
from ..data.operators import Operator
from ..patterns import noises
from .jacobian import Jacobian, jacobian_of
from .linearisation import Linearisation
from .parametrisations import Parametrisation
from .regularisation import RegulariserTerm
from .terms import ByTerm, DataTerm, Point, Reweighting, Term
from .unknowns import Unknown, Unknowns


@dataclass(frozen=True, eq=False)
class Problem:
    """A value that nothing changes. There is a data term for each part of the forward map's output, in order.

    βs go by the names of the unknowns, and all else by the names of the terms.
    """

    forward: TapedMap
    parametrisation: Parametrisation
    data_terms: list[DataTerm]
    regularisers: list[RegulariserTerm]
    #: The model's own way to the derivative of its output, where its tape stands. It may return None.
    output_jacobian: Callable[[], Floats | None]

    @property
    def comm(self) -> MPI.Comm:
        return self.forward.comm

    @property
    def unknowns(self) -> Unknowns:
        return self.parametrisation.unknowns

    @cached_property
    def terms(self) -> list[Term]:
        return [*self.data_terms, *self.regularisers]

    @cached_property
    def automatic(self) -> list[Unknown]:
        """The unknowns whose β is to be chosen."""
        return list(dict.fromkeys(term.unknown for term in self.regularisers if term.unknown.beta is None))

    def reweighted(self, factors: Mapping[str, Floats | Mask]) -> "Problem":
        """Return the problem in which each site of some terms counts so many times as much. It has the same points."""

        def changed(terms: list) -> list:
            return [term.reweighted(factors[term.name]) if term.name in factors else term for term in terms]

        return replace(self, data_terms=changed(self.data_terms), regularisers=changed(self.regularisers))

    @PETSc.Log.EventDecorator("AET evaluate")
    def evaluate(self, control: Floats) -> Point:
        model_control = self.parametrisation.to_model(control)
        numbers, residuals, operators = self.parametrisation.values_of(control), {}, {}
        for term, output in zip(self.data_terms, self.forward.evaluate(model_control), strict=True):
            operators[term.name], measured = term.operator.at(numbers, output)
            residuals[term.name] = term.residual(measured)
        return Point(control, residuals | self.operands(control), model_control, operators)

    def linearised(self, point: Point) -> Linearisation:
        """Return the derivatives at a point. They stay right wherever the problem is evaluated afterwards."""
        data_terms = [term.at(point) for term in self.data_terms]
        return Linearisation(self.forward, self.parametrisation, data_terms, self.regularisers, point)

    def jacobian(self, point: Point, most_adjoints: int) -> Jacobian | None:
        """Return the derivatives as a matrix, if the model gives that or it takes at most so many adjoints."""
        if "jacobian" not in point.cache:
            linearisation, of_output = self.linearised(point), None
            entries = total(self.comm, sum(term.data.size for term in self.data_terms))[0]
            if entries * total(self.comm, self.unknowns.size)[0] <= MAX_JACOBIAN_ENTRIES:
                if all(type(term.operator).apply is Operator.apply for term in self.data_terms):
                    linearisation.replay()
                    of_output = self.output_jacobian()
                if of_output is not None or entries <= most_adjoints:
                    found = jacobian_of(linearisation, of_output)
                    point.cache["jacobian"] = {"matrix": found.matrix, "rows": found.rows}
        return Jacobian(**vars(self.linearised(point)), **point.cache["jacobian"]) if point.cache else None

    def operands(self, control: Floats) -> ByTerm:
        return {term.name: term.operand(control[term.unknown.entries]) for term in self.regularisers}

    def factors(self, betas: Mapping[str, float]) -> dict[str, float]:
        """Return what each term is multiplied by in J."""
        of_data = dict.fromkeys((term.name for term in self.data_terms), 1.0)
        return of_data | {term.name: betas[term.unknown.name] for term in self.regularisers}

    def term_values(self, point: Point, epsilons: Mapping[str, float]) -> dict[str, float]:
        """Return each term without its β, smoothed over any ε that it has."""
        sums = [term.local_sum(point.values[term.name], epsilons.get(term.name, 0.0)) for term in self.terms]
        return {term.name: float(value) for term, value in zip(self.terms, total(self.comm, *sums), strict=True)}

    def combined(self, values: Mapping[str, float], betas: Mapping[str, float]) -> float:
        """Return J for these values of its terms."""
        return sum(factor * values[name] for name, factor in self.factors(betas).items())

    def totals(self, point: Point) -> tuple[float, dict[str, float]]:
        """Return the misfit of all the data, and the regulariser of each unknown. Neither is smoothed."""
        values = self.term_values(point, {})
        return sum(values[term.name] for term in self.data_terms), self.by_unknown(values)

    def by_unknown(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return for each unknown the sum of the values of its regulariser's terms."""
        return {
            unknown.name: sum((values[term.name] for term in self.regularisers if term.unknown is unknown), 0.0)
            for unknown in self.unknowns
        }

    def reweight(self, point: Point, epsilons: Mapping[str, float]) -> dict[str, Reweighting]:
        return {term.name: term.reweight(point.values[term.name], epsilons[term.name]) for term in self.terms}

    def slopes(self, point: Point, epsilons: Mapping[str, float]) -> ByTerm:
        return {term.name: term.slope(point.values[term.name], epsilons[term.name]) for term in self.terms}

    def chi_squared(self, point: Point) -> float | None:
        """Return the mean square of residual over standard deviation, for the data that have one."""
        squares = [
            (term.data_residuals(point.values[term.name]) * term.observations.inverse_std).ravel() ** 2
            for term in self.data_terms
            if term.observations.inverse_std is not None
        ]
        if not squares:
            return None
        return float(np.divide(*total(self.comm, sum(map(np.nansum, squares)), np.isfinite(np.hstack(squares)).sum())))

    def random_signs(self, draws: int) -> Iterator[ByTerm]:
        """Yield so many sets of arrays like the residuals, whose entries are 1 or -1."""
        sources = {term.name: noises(self.comm, term.keys, term.components) for term in self.data_terms}
        return ({name: np.sign(next(source)).ravel() for name, source in sources.items()} for _ in range(draws))
