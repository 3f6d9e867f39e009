"""Sums that change with a run's inputs, and only by rounding with the number of ranks."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ..core.array_types import Floats
from ..core.parallel import blocks, total
from .objective.problem import Problem
from .objective.terms import Point, Term
from .patterns import wave

#: The tolerance, and then numbers that may differ by that share of the largest. So a sum of zeros needs no luck.
Signature = list[float]
_ROUNDING = 1e-9
# What an output may move between numbers of ranks: after a factorisation, and after an iterative solve.
_DIRECT, _ITERATIVE = 1e-6, 2e-3


class Signatures:
    """Each is a list, with an entry for every term or unknown, since those need share no unit."""

    def __init__(self, problem: Problem, guess: Floats | None, controls: int) -> None:
        """`guess` is the caller's first guess, if any, for the first so many `controls`."""
        self._problem, unknowns, terms = problem, problem.unknowns, problem.data_terms
        self._probes = probes = {term.name: _Probe(problem.comm, term.keys) for term in problem.terms}
        self._of_data = {term.name: probes[term.name](term.weighted(term.data), term) for term in terms}
        gaps = [probes[term.name](term.weighted(term.quadrature_weights)) for term in terms]
        # A model's own weights come from its solves.
        tolerance = _ROUNDING if all(term.observations.weights is None for term in terms) else _DIRECT
        self.of_inputs = {"data or window": [[tolerance, *sums] for sums in (*self._of_data.values(), *gaps)]}
        at_nodes = {unknown: _Probe(problem.comm, unknown.keys) for unknown in unknowns}
        bounds = [np.nan_to_num(bound, posinf=0, neginf=0) for bound in (unknowns.low, unknowns.high)]
        self.of_inputs["bounds"] = [
            [_ROUNDING, *probe(bound[unknown.entries])] for unknown, probe in at_nodes.items() for bound in bounds
        ]
        if guess is not None:
            guessed = [unknown for unknown in unknowns if unknown.control < controls]
            self.of_inputs["first guess"] = [[_ROUNDING, *at_nodes[part](guess[part.entries])] for part in guessed]

    def at(self, point: Point, scales: Mapping[str, float]) -> dict[str, list[Signature]]:
        """Return those of the model and the penalties where the run stands: they cost no solve, and nothing hides."""
        problem, probes = self._problem, self._probes
        tolerance = _DIRECT if problem.forward.solves_directly else _ITERATIVE

        def of_penalty(term: Term) -> Signature:
            return [_ROUNDING, *term.penalty.value(scales[term.name] * np.array([0.1, 1, 10]), 0.0).tolist()]

        used = {term.name: probes[term.name](point.values[term.name], term) for term in problem.data_terms}
        operands = [
            [1e-6, *probes[term.name](point.values[term.name]), scales[term.name] * probes[term.name].size]
            for term in problem.regularisers
        ]
        return {
            "model": [[tolerance, *sums, *self._of_data[name]] for name, sums in used.items()],
            "misfit": [*map(of_penalty, problem.data_terms)],
            "regulariser": [*map(of_penalty, problem.regularisers), *operands],
        }


def changed(saved: dict[str, list[Signature]], current: dict[str, list[Signature]]) -> list[str]:
    """Return the names of the signatures that differ by more than their tolerance."""

    def alike(old: Signature, new: Signature) -> bool:
        return len(old) == len(new) and np.abs(np.subtract(old, new)[1:]).max() <= old[0] * np.abs(old[1:]).max()

    names = [name for name in saved | current if len(saved.get(name, ())) != len(current.get(name, ()))]
    return names or [name for name in saved if not all(map(alike, saved[name], current[name]))]


class _Probe:
    def __init__(self, comm: MPI.Comm, keys: Floats) -> None:
        self._comm, self._weights = comm, (np.array([0.0, 1.5]) + wave(comm, keys, 2, 7)).T
        self.size = total(comm, self._weights[1].sum())[0]

    def __call__(self, values: Floats, term: Term | None = None) -> list[float]:
        """Return for each component, two weighted sums and one of the sizes. What `term` ignores counts as 0."""
        sites = self._weights.shape[1]
        width = self._comm.allreduce(values.size // max(sites, 1), MPI.MAX)
        values, sums = values.reshape(sites, width), np.zeros((3, width))
        for rows in blocks(sites):
            columns, weights = values[rows], self._weights[:, rows]
            if term is not None:
                columns = columns * (term.quadrature_weights.reshape(sites, width)[rows] > 0)
            sums += [*weights @ columns, weights[1] @ np.abs(columns)]
        return total(self._comm, *sums).ravel().tolist()
