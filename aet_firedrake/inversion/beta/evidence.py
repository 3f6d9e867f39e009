"""β for a model that smooths, or for few data. There, held-out data are predicted as well by a ruined control.

MacKay's evidence is greatest where the regulariser's share of J, for each degree of freedom that the data fix, equals
the misfit's share for each datum that is left. That β suits a truth as rough as the regulariser expects. A smoother
one shows in a control that moves ever faster as β falls, since only noise is left to fit; then a larger β is better.
"""

import numpy as np

from ...core.array_types import Floats
from ...core.parallel import total
from ..methods.gauss_newton import GaussNewtonSteps
from ..objective.problem import Point, Problem
from ..objective.terms import sizes
from ..state import State
from .search import span

_MAX_TRIALS, _RATIO, _LONGEST_STRIDE = 18, 3.0, 100.0
# With fewer degrees of freedom than this the control is nearly flat, and the balance says nothing.
_FEWEST_FREEDOMS = 8.0
# The descent starts from a balance of at least this, so that it passes the βs that may be chosen.
_FIRST_BALANCE = 5.0
# Random probes of the degrees of freedom: few data need several.
_PROBED_VALUES, _MOST_PROBES = 300, 3
# Fitted to the best βs of 55 sweeps, over sources and coefficients, from smooth to rough, with L1, L2, TV and H1:
# log(β / the evidence's) is this much, plus so much times the growth of the control's speed over this range of log β,
_LOG_FACTOR, _PER_GROWTH, _RANGE = 0.9, 4.8, 1.65
# but β keeps at least this share of the degrees of freedom.
_KEPT_FREEDOMS = 0.4
# Two unknowns can trade noise: for absorption and diffusion, the best β was one to four times larger.
_FOR_SEVERAL = 1.7


class Evidence:
    """A trial's score is the balance of the two shares. Its notes are the degrees of freedom, those over the least
    that count, and how far the control moved from the trial before."""

    name, first_trial_iterations, trial_iterations = "evidence", 6, 3

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem = problem
        self._count = sum(observations.count() for observations in problem.observations)

    def begin(self, state: State) -> None:
        pass

    def score(self, state: State, point: Point, steps: GaussNewtonSteps) -> float:
        problem, each_freedoms = self._problem, self._degrees_of_freedom(state, point, steps)
        freedoms = float(each_freedoms.sum())
        each = zip(problem.terms, problem.reweight(point, state.epsilons), point.values, strict=True)
        shares = total(problem.comm, *(term.masses @ (near.weight * sizes(values) ** 2) for term, near, values in each))
        misfits, regularisers = np.split(problem.factors(state.betas) * shares, [len(problem.misfits)])
        per_freedom = np.bincount(problem.owners, regularisers, len(problem.unknowns)) / each_freedoms
        first, *others = problem.automatic
        # Each further unknown's β moves most of the way to the balance that the first one has.
        for index in (index for index in others if each_freedoms[[first, index]].min() > _FEWEST_FREEDOMS):
            state.betas[index] *= float(np.clip(per_freedom[first] / per_freedom[index], 1 / _RATIO, _RATIO) ** 0.8)
        change = point.control - (point.control if state.trial_control is None else state.trial_control)
        squares = [one.volumes @ change[one.entries] ** 2 / one.volume for one in problem.unknowns]
        moved = np.sqrt(total(problem.comm, *squares) / np.square(state.scales.controls))[problem.automatic].sum()
        state.trial_control = point.control
        state.trial_notes.append([freedoms, freedoms / min(_FEWEST_FREEDOMS, self._count / 4), float(moved)])
        # A fit that follows nearly all the data leaves no residual to judge by.
        left = max(self._count - freedoms, 0.0) * (freedoms < 0.95 * self._count)
        return float(max(per_freedom[first] * left / (misfits.sum() or 1.0), 1e-3))

    @staticmethod
    def next_beta(state: State) -> float | None:
        beta, balance, enough = state.trials[-1].beta, state.trials[-1].score, state.trial_notes[-1][1]
        if len(state.trials) == _MAX_TRIALS:
            return None
        if enough < 1:
            return beta / float(np.clip(enough**-1.5, _RATIO, _LONGEST_STRIDE))
        if beta == max(trial.beta for trial in state.trials) and balance < _FIRST_BALANCE:
            return beta * _RATIO**3
        return beta / _RATIO ** (1.5 if balance > 10 * _FIRST_BALANCE else 1) if balance > 1 else None

    @staticmethod
    def best_beta(state: State) -> float:
        top = int(np.argmax([trial.beta for trial in state.trials]))
        # From here on in logarithms, with β rising.
        betas, balances = np.log([[trial.beta, trial.score] for trial in state.trials[top:]])[::-1].T
        freedoms, _, moves = np.log(np.maximum(state.trial_notes[top:], 1e-300))[::-1].T
        if len(betas) == 1:
            return state.trials[top].beta
        balanced = np.interp(0, balances[:2], betas[:2]) if balances[0] < 0 < balances[1] else betas[0]
        middles, speeds = (betas[1:] + betas[:-1]) / 2, moves[:-1] - np.log(np.diff(betas))
        growth = (np.interp(balanced, middles, speeds) - np.interp(balanced + _RANGE, middles, speeds)) / _RANGE
        fewest = np.interp(balanced, betas, freedoms) + np.log(_KEPT_FREEDOMS)
        largest = np.interp(-fewest, np.maximum.accumulate(-freedoms), betas)
        chosen = min(balanced + max(_LOG_FACTOR + _PER_GROWTH * growth, 0), largest)
        return float(np.exp(chosen)) * (_FOR_SEVERAL if np.count_nonzero(state.betas) > 1 else 1.0)

    @staticmethod
    def reason(state: State) -> str:
        return f"It follows from the evidence for it in the data, judged from {span(state.trials)}."

    @staticmethod
    def has_failed(state: State) -> bool:
        return len(state.trials) == _MAX_TRIALS and state.trials[-1].score > 1

    def _degrees_of_freedom(self, state: State, point: Point, steps: GaussNewtonSteps) -> Floats:
        """Each unknown's share of the trace of the map from the data to their fit, by Hutchinson's estimate."""
        problem, controls = self._problem, self._problem.controls
        on_bound = (point.control <= controls.low) | (point.control >= controls.high)
        steps.set_curvature(state, problem.reweight(point, state.epsilons), on_bound if controls.are_bounded else None)
        roots, traces = [np.sqrt(weights) for weights in steps.equations.weights], []
        for signs in problem.random_signs(min(1 + _PROBED_VALUES // self._count, _MOST_PROBES)):
            load = problem.adjoint(roots, signs)
            step, _ = steps.solve_thoroughly(state, load, lambda gains: len(gains) > 2 and gains[-3] > 0.99 * gains[-1])
            traces.append(total(problem.comm, *(load[one.entries] @ step[one.entries] for one in problem.unknowns)))
        return np.maximum(np.mean(traces, axis=0), 1e-6)
