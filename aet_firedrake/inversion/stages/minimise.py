"""Minimising J at settled βs, on each mesh from the coarsest to the finest."""

from dataclasses import dataclass

from ...core.array_types import Floats
from ...core.messages import warn
from ...core.outputs import Output, Outputs
from ..methods.gauss_newton import GaussNewton
from ..methods.method import Method
from ..run import Run, Stage
from ..state import Step, StopReason, like_control


class Minimise(Stage):
    """Iterate until the method stops, or the run's count of iterations on this mesh reaches `limit`."""

    name = "fit"

    def __init__(self, method: Method, limit: int) -> None:
        self._method, self._limit, self.parts = method, limit, [method]

    def check(self, run: Run) -> None:
        self._method.equations_for(run.problem)  # refuses bad solver parameters

    def step(self, run: Run) -> Step | None:
        state = run.state
        if state.step_reason or state.iteration >= self._limit:
            state.stop_reason = state.step_reason or StopReason.ITERATION_LIMIT
            return None
        return self._method.step(run, run.problem)

    def outputs(self, run: Run) -> Outputs:
        reason, method = run.state.stop_reason, self._method
        has_run_its_course = not method.can_converge and self._limit == method.max_iterations
        if reason and not reason.converged and not has_run_its_course:
            warn(f"The run did not converge: {reason}.")
        return {}


class CoarseFit(Stage):
    """A few iterations on a mesh that only has to supply a first guess."""

    def __init__(self, level: int, method: Method, iterations: int = 6) -> None:
        self.name, self._method, self._iterations, self.parts = f"coarse fit {level}", method, iterations, [method]

    def step(self, run: Run) -> Step | None:
        is_done = run.state.step_reason or run.state.steps >= self._iterations
        return None if is_done else self._method.step(run, run.problem)


@dataclass
class Coarser:
    #: The fit of the mesh before, carried to the finest.
    carried: Floats | None = like_control()


class Refine(Stage):
    """Carry the control, and the default method's memory, to the next mesh. The last such stage keeps that control."""

    def __init__(self, level: int, method: GaussNewton) -> None:
        self.name, self._level, self._method, self.parts = f"refine {level}", level, method, [method]
        self.memory = Coarser()

    def step(self, run: Run) -> Step | None:
        if run.state.steps:
            return None
        run.state.level, run.state.iteration = self._level, 0
        run.problem = run.levels.problem_on(self._level)
        run.point = run.problem.evaluate(run.levels.carried(run.point, self._level))
        self._method.carry_to_finer_mesh()
        if self._level == run.levels.settings.refine:
            self.memory.carried = run.point.control
        return Step()


@dataclass
class Change:
    change: float | None = None


class CompareMeshes(Stage):
    """How much the first control changed from the last mesh but one to the last, before any later stage moves it."""

    name = "compare meshes"

    def __init__(self, refine: Refine) -> None:
        self._coarser, self.memory = refine.memory, Change()

    def step(self, run: Run) -> None:
        if self._coarser.carried is not None:
            parametrisation = run.problem.parametrisation
            first, fine = parametrisation.controls.first, run.point.model_control
            change = first.mean_size(fine - parametrisation.to_model(self._coarser.carried))
            self.memory.change, self._coarser.carried = change / (first.mean_size(fine) or 1.0), None

    def outputs(self, run: Run) -> Outputs:
        return {"refinement_change": Output("value", self.memory.change)}
