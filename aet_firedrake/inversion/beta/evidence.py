"""β for a model that smooths, or for few data. There, held-out data are predicted as well by a ruined control.

MacKay's evidence is greatest where the regulariser's share of J, for each degree of freedom that the data fix, equals
the misfit's share for each datum that is left. That β suits a truth as rough as the regulariser expects. A smoother
one shows in a control that moves ever faster as β falls, since only noise is left to fit; then a larger β is better.
"""

from dataclasses import dataclass, field

import numpy as np

from ...core.array_types import Floats
from ...core.parallel import total
from ..methods.gauss_newton import GaussNewton
from ..objective.terms import sizes
from ..run import Run
from ..state import Trial, like_control
from .rule import Rule, span


@dataclass
class EvidenceMemory:
    #: For each trial: the effective degrees of freedom, and how far the control moved from the trial before.
    degrees_of_freedom: list[float] = field(default_factory=list)
    moves: list[float] = field(default_factory=list)
    trial_control: Floats | None = like_control()


@dataclass
class Evidence(Rule):
    """A trial's score is the balance of the two shares."""

    #: β falls by this factor a trial, and by up to the second while the control is nearly flat,
    ratio: float = 3.0
    longest_stride: float = 100.0
    #: which it is with fewer degrees of freedom than this. The balance then says nothing.
    fewest_degrees: float = 8.0
    #: The descent starts from a balance of at least this, so that it passes the βs that may be chosen.
    first_balance: float = 5.0
    #: Random probes of the degrees of freedom: enough for so many values in all, up to a limit.
    probed_values: int = 300
    most_probes: int = 3
    #: Fitted to examples, as benchmarks/evidence_fit.py does. log(β / the evidence's) is this much, plus so much times
    #: the growth of the control's speed over this range of log β,
    log_factor: float = 0.9
    per_growth: float = 4.8
    log_range: float = 1.65
    #: but β keeps at least this share of the degrees of freedom.
    kept_degrees: float = 0.4
    #: Two unknowns can trade noise: for absorption and diffusion, the best β was one to four times larger.
    for_several: float = 1.7
    memory: EvidenceMemory = field(default_factory=EvidenceMemory)

    name, score_label, target = "evidence", "balance of regulariser and misfit", 1.0
    caption = "The evidence is greatest where it is 1. A larger β is chosen if, near there, only noise is left to fit."
    max_trials, needs_thorough_steps = 18, True

    def score(self, run: Run, earlier: list[Trial], method: GaussNewton) -> float:
        problem, point, betas, memory = run.problem, run.point, run.state.betas, self.memory
        self._count = count = sum(term.observations.count() for term in problem.data_terms)
        degrees = self._degrees_of_freedom(run, method)
        near, factors = problem.reweight(point, method.memory.epsilons), problem.factors(betas)
        shares = {}
        for term in problem.terms:
            squares = near[term.name].weight * sizes(point.values[term.name]) ** 2
            shares[term.name] = factors[term.name] * total(problem.comm, term.quadrature_weights @ squares)[0]
        per_degree = {name: share / degrees[name] for name, share in problem.by_unknown(shares).items()}
        first, *others = (unknown.name for unknown in problem.automatic)
        # Each further unknown's β moves most of the way to the balance that the first one has.
        for name in (name for name in others if min(degrees[first], degrees[name]) > self.fewest_degrees):
            betas[name] *= float(np.clip(per_degree[first] / per_degree[name], 1 / self.ratio, self.ratio) ** 0.8)
        memory.degrees_of_freedom.append(in_all := sum(degrees.values()))
        memory.moves.append(self._move(run))
        memory.trial_control = point.control
        # A fit that follows nearly all the data leaves no residual to judge by.
        left = count - in_all if in_all < 0.95 * count else 0.0
        misfit = sum(shares[term.name] for term in problem.data_terms)
        return float(max(per_degree[first] * left / (misfit or 1.0), 1e-3))

    def next_beta(self, trials: list[Trial]) -> float | None:
        beta, balance = trials[-1].beta, trials[-1].score
        if len(trials) == self.max_trials:
            return None
        if (enough := self.memory.degrees_of_freedom[-1] / min(self.fewest_degrees, self._count / 4)) < 1:
            return beta / float(np.clip(enough**-1.5, self.ratio, self.longest_stride))
        if beta == max(trial.beta for trial in trials) and balance < self.first_balance:
            return beta * self.ratio**3
        return beta / self.ratio ** (1.5 if balance > 10 * self.first_balance else 1) if balance > 1 else None

    def best_beta(self, run: Run, trials: list[Trial]) -> float:
        return self.for_one_unknown(trials) * (self.for_several if sum(map(bool, run.state.betas.values())) > 1 else 1)

    def for_one_unknown(self, trials: list[Trial]) -> float:
        """Return the evidence's β, raised as far as the control's speed and its degrees of freedom allow."""
        top, memory = int(np.argmax([trial.beta for trial in trials])), self.memory
        # From here on in logarithms, with β rising.
        betas, balances = np.log([[trial.beta, trial.score] for trial in trials[top:]])[::-1].T
        degrees, moves = np.log(np.maximum([memory.degrees_of_freedom[top:], memory.moves[top:]], 1e-300))[:, ::-1]
        if len(betas) == 1:
            return trials[top].beta
        balanced = np.interp(0, balances[:2], betas[:2]) if balances[0] < 0 < balances[1] else betas[0]
        middles, speeds = (betas[1:] + betas[:-1]) / 2, moves[:-1] - np.log(np.diff(betas))
        near, further = np.interp([balanced, balanced + self.log_range], middles, speeds)
        fewest = np.interp(balanced, betas, degrees) + np.log(self.kept_degrees)
        largest = np.interp(-fewest, np.maximum.accumulate(-degrees), betas)
        chosen = min(balanced + max(self.log_factor + self.per_growth * (near - further) / self.log_range, 0), largest)
        return float(np.exp(chosen))

    def end(self) -> None:
        self.memory.trial_control = None

    def reason(self, trials: list[Trial]) -> str:
        return f"It follows from the evidence for it in the data, judged from {span(trials)}."

    def has_failed(self, trials: list[Trial]) -> bool:
        return len(trials) == self.max_trials and trials[-1].score > 1

    def _move(self, run: Run) -> float:
        """Return the root mean square change since the last trial, over the scale, summed over the open unknowns."""
        if self.memory.trial_control is None:
            return 0.0
        change, unknowns = run.point.control - self.memory.trial_control, run.problem.automatic
        squares = [unknown.volumes @ change[unknown.entries] ** 2 / unknown.volume for unknown in unknowns]
        scales = [run.state.scales.unknowns[unknown.name] for unknown in unknowns]
        return float(np.sum(np.sqrt(total(run.problem.comm, *squares)) / scales))

    def _degrees_of_freedom(self, run: Run, method: GaussNewton) -> dict[str, float]:
        """Return each unknown's share of the trace of the map from the data to their fit, by Hutchinson's estimate."""
        problem, point, unknowns = run.problem, run.point, run.problem.unknowns
        hessian = method.set_curvature(run, problem, unknowns.on_bound(point.control))
        roots, traces = {name: np.sqrt(weights) for name, weights in hessian.weights.items()}, []
        for signs in problem.random_signs(min(1 + self.probed_values // self._count, self.most_probes)):
            load = hessian.linearisation.adjoint(roots, signs)
            step, _ = method.solve_thoroughly(run, load, lambda gains: len(gains) > 2 and gains[-3] > 0.99 * gains[-1])
            traces.append(total(problem.comm, *(load[unknown.entries] @ step[unknown.entries] for unknown in unknowns)))
        means = np.maximum(np.mean(traces, axis=0), 1e-6)
        return {unknown.name: float(mean) for unknown, mean in zip(unknowns, means, strict=True)}
