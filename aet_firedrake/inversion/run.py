"""A run: a list of stages, each of which takes steps until it is done. The loop names no stage, method or rule."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Protocol, TypeVar

import numpy as np
from firedrake.petsc import PETSc

from ..core.array_types import Floats, Json
from ..core.errors import SolverError
from ..core.outputs import Outputs
from .levels import Levels
from .objective.problem import Problem
from .objective.terms import Point
from .state import FIT, Iteration, State, Step

T = TypeVar("T")


class Part(Protocol):
    """A method or a rule. `memory` is its dataclass, or None; `solves` are those that no tape counts."""

    name: str
    memory: Any

    @property
    def solves(self) -> int: ...


class Stage:
    """A stage overrides `step`, and whatever else it needs. It changes the run's `point`, `problem` and `state`."""

    #: Its key in the restart file, unique in the run.
    name: str
    #: What its rows of the history have as their `stage`, the words for that, and what a reader should know of them.
    code, label, caption = FIT, "fit", ""
    #: Its own dataclass, or None.
    memory: Any = None
    #: The methods and rules that it uses. Stages may share one, and so its memory.
    parts: Sequence[Part] = ()

    @property
    def solves(self) -> int:
        """Those that neither a tape nor one of its parts counts."""
        return 0

    @classmethod
    def description(cls) -> Json:
        """Return its entry in the summary's `stages`."""
        return {"stage": cls.code, "label": cls.label, "caption": cls.caption}

    def check(self, run: "Run") -> None:
        """Refuse, before any work, a problem that this stage cannot serve."""

    def begin(self, run: "Run") -> None:
        """Prepare for the steps. A run that resumes within the stage calls this again, with the memory restored."""

    def step(self, run: "Run") -> Step | None:
        """Take a step and return what it did, or return None if the stage is done."""
        raise NotImplementedError

    def progress(self, run: "Run") -> str:
        """Return the words for the progress display."""
        return "" if self.code == FIT else self.label

    def outputs(self, run: "Run") -> Outputs:
        """Return what the stage adds to the result, and `warn` of what it doubts. The run has finished."""
        return {}


class Run:
    """`problem` is the objective on the present mesh, and `point` is where the run stands on it."""

    point: Point

    def __init__(self, levels: Levels, stages: Sequence[Stage], level: int = 0) -> None:
        self.levels, self.stages, self.state = levels, stages, State(level=level)
        self.problem: Problem = levels.problem_on(level)
        self._parts = list({part.name: part for stage in stages for part in stage.parts}.values())
        self._clock, self._solves_before = perf_counter(), 0
        self.extra_seconds, self.extra_solves = 0.0, 0
        #: Shows a line of progress.
        self.show: Callable[[str], None] = lambda line: None
        self._found: dict[Callable, tuple[Floats, Any]] = {}
        for stage in stages:
            stage.check(self)

    @property
    def memories(self) -> dict[str, Any]:
        """All that the run remembers, by the name of its owner."""
        owners: list[Stage | Part] = [*self.stages, *self._parts]
        return {"run": self.state} | {owner.name: owner.memory for owner in owners if owner.memory is not None}

    @property
    def solves(self) -> int:
        return self._solves_before + self.levels.solves + sum(part.solves for part in (*self.stages, *self._parts))

    @property
    def seconds(self) -> float:
        return perf_counter() - self._clock

    @property
    def leading_beta(self) -> float:
        """The β that the history shows: the first that is being chosen, or else the first."""
        unknowns = [*self.problem.automatic, *(term.unknown for term in self.problem.regularisers)]
        return self.state.betas[unknowns[0].name] if unknowns else 0.0

    @contextmanager
    def counting(self, methods: Sequence[Part]) -> Iterator[None]:
        """Count what is done meanwhile, on this run's tapes and with other `methods`, as extra to the history's."""
        seconds, solves = self.seconds, self.solves + sum(method.solves for method in methods)
        yield
        self.extra_seconds += self.seconds - seconds
        self.extra_solves += self.solves + sum(method.solves for method in methods) - solves

    def once(self, find: Callable[["Run"], T]) -> T:
        """Return what a costly function finds where the run stands. It is called again only if the run has moved."""
        if find not in self._found or self._found[find][0] is not self.point.control:
            self._found[find] = self.point.control, find(self)
        return self._found[find][1]

    def resume(self) -> None:
        """Go on from restored memories."""
        last = self.state.history[-1]
        self._clock, self._solves_before = perf_counter() - last.seconds, last.pde_solves
        self.point = self.problem.evaluate(self.state.control)

    def finish(self, after_step: Callable[[Stage], None] = lambda stage: None) -> None:
        """Run the stages that are left. `after_step` is off the clock."""
        state = self.state
        for stage in (stage for stage in self.stages if stage.name not in state.finished):
            stage.begin(self)
            while (step := stage.step(self)) is not None:
                state.control, state.steps, state.step_reason = self.point.control, state.steps + 1, step.stop_reason
                # On several ranks, PETSc frees what this run or an earlier one dropped only when all ask it to.
                PETSc.garbage_cleanup(self.problem.comm)
                state.history.append(self._row(stage, step))
                paused = perf_counter()
                after_step(stage)
                self._clock += perf_counter() - paused
            state.finished.append(stage.name)
            state.steps, state.step_reason = 0, None

    def _row(self, stage: Stage, step: Step) -> Iteration:
        state, beta = self.state, self.leading_beta
        misfit, regularisers = self.problem.totals(self.point)
        penalty = float(sum(state.betas[name] * value for name, value in regularisers.items()))
        if not np.isfinite(misfit + penalty):
            raise SolverError(f"the objective is not finite after iteration {state.iteration}; set bounds")
        return Iteration(
            iteration=state.iteration,
            level=state.level,
            beta=beta,
            objective=misfit + penalty,
            misfit=misfit,
            regulariser=penalty / (beta or 1.0),
            step=float(step.size),
            cg_steps=step.cg_steps,
            pde_solves=self.solves,
            seconds=self.seconds,
            stage=stage.code,
        )
