"""The one preparation of every call that runs a fit, and the run itself."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from firedrake import Function
from firedrake.mesh import MeshGeometry
from pyadjoint import ReducedFunctional, stop_annotating

from ..core.arguments import check_arguments
from ..core.array_types import Json
from ..core.errors import InputError
from ..core.messages import Messages, collecting_messages
from ..core.outputs import Output, Outputs, unlabelled
from ..core.parallel import collectively, from_root, on_root
from ..core.recording import Signals, check_patterns, has_own_waves
from ..core.startup import require_connected_tasks
from ..inversion import plan
from ..inversion.checks.verdict import naming_the_data_first
from ..inversion.data.given_data import Data, Deviations, Window
from ..inversion.findings import outputs_of
from ..inversion.levels import Levels
from ..inversion.model import Model, as_model
from ..inversion.objective.covariances import with_covariances
from ..inversion.run import Run, Stage
from ..inversion.settings import Field, Settings
from ..inversion.state import Iteration
from ..io.atomic import check_writable
from ..io.datasets.origins import Source, controls_of, model_mesh
from ..io.datasets.provenance import identity_of, in_metres, source_of
from ..io.global_mesh import global_mesh_of
from ..io.results.restart import RestartFile, began_in_format, saved_header
from ..physics.power_density import PowerDensity
from ..physics.signals.observations import CALIBRATED, SignalObservations
from ..physics.tailoring import calibrated_names, tailored, with_voltages_std
from ..report.progress import progress_display, progress_line
from .regions import NamedRegions
from .result import Result, result_of

Callback = Callable[[Iteration, Function | list[Function]], object]


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of `reconstruct`, checked. `identity` is all of them that can be put in words."""

    model: Model
    mesh: MeshGeometry
    data: Data | Signals
    std: Deviations
    window: Window
    first_guess: Field | Sequence[Field]
    settings: Settings
    callback: Callback | None
    progress: bool | str
    source: Source
    identity: Json
    messages: Messages
    #: What a restart file must have the same, besides its signatures. By default, the settings.
    compared: Json | None = None

    def run(self, restart: Path | None = None, *, afresh: bool = False) -> Result:
        """Fit, and keep any `restart` file up to date. The run continues from that file, unless `afresh`."""
        display = progress_display(self.progress, self.mesh.comm, "preparing the model")
        with display as show, stop_annotating(), ExitStack() as stack:
            with collecting_messages(pass_on=False) as messages, naming_the_data_first(messages):
                self.messages.repeat()
                if getattr(self.model, "frames", 1) > 1:
                    raise InputError("the voltages are a series of frames; give one, or call reconstruct_frames")
                levels = self._as_begun(restart, afresh).levels()
                stack.enter_context(levels.in_use())
            return replace(self, messages=messages).run_on(levels, show, restart, afresh)

    def levels(self) -> Levels:
        model, std = with_voltages_std(self.model, self.std, self.settings)
        model, settings = tailored(model, self.settings, self.data)
        return Levels(model, self._observed(self.data), std, self.window, settings)

    def run_on(
        self, levels: Levels, show: Callable[[str], None], restart: Path | None = None, afresh: bool = False
    ) -> Result:
        """Return the result for levels that are in use. `show` displays the progress."""
        with collecting_messages(pass_on=False) as messages, naming_the_data_first(messages):
            self.messages.repeat()
            run = self._finished_run(levels, restart, afresh, show)
            outputs = outputs_of(run) | self._inputs(levels)
        paths = {"input_files": self.source.files, "restart_file": restart and restart.absolute()}
        return result_of(outputs, run.state.history, messages, **paths)

    def _as_begun(self, restart: Path | None, afresh: bool) -> "Job":
        """Return the job as a run of an earlier release is to continue it: those knew no contrast and no likelihood."""
        if restart and not afresh and began_in_format(from_root(self.mesh.comm, lambda: saved_header(restart))) < 3:
            return replace(self, settings=replace(self.settings, is_of_earlier_release=True))
        return self

    def _finished_run(self, levels: Levels, restart: Path | None, afresh: bool, show: Callable[[str], None]) -> Run:
        guess, file = None if self.first_guess is None else levels.checked_guess(self.first_guess), None
        if restart:
            on_root(levels.comm, lambda: check_writable(restart.parent))
            file = RestartFile(restart, levels.comm, self.compared or self.settings.to_json(), guess)

        def after_step(stage: Stage) -> None:
            if file:
                file.save_if_due(run)
            if callback := self.callback:
                controls = levels.callers(levels.controls(run.point, run.state.level))
                collectively(levels.comm, lambda: callback(run.state.history[-1], controls))
            show(progress_line(stage.progress(run), run.state.history[-1], self.settings.refine))

        with closing(file) if file else nullcontext():
            is_resumed = bool(file and not afresh and file.read_header(levels))
            run = Run(levels, plan.stages_for(levels.settings, guess))
            run.show = show
            if file and is_resumed:
                file.restore(run)
            run.finish(after_step)
            if file:
                file.save(run, wait=True)
        return run

    def _observed(self, data: Data | Signals) -> Data:
        """Return the data with any `Signals` as observations."""
        if isinstance(data, list | tuple) and any(isinstance(part, Signals) for part in data):
            return [*map(self._observed, data)] if data[1:] else self._observed(data[0])
        if not isinstance(data, Signals):
            return data
        if isinstance(self.model, PowerDensity):
            check_patterns(data, len(self.model.drives), len(self.model.leads))
        in_file_order = None
        if has_own_waves(data):
            own = global_mesh_of(self.mesh)
            own.require_one_piece("fitting these signals")
            points = own.points_of(self.mesh)
            in_file_order = own.from_root(lambda arrays: replace(arrays, points=points * own.metres))
        numbers = [name for name in self.settings.calibrate if name in CALIBRATED]
        return SignalObservations(data, self.mesh, in_file_order, self.settings.refine, numbers)

    def _inputs(self, levels: Levels) -> Outputs:
        """Return what the result keeps of how it came about."""
        is_conductivity, truth = isinstance(self.model, PowerDensity), self.source.truth
        is_unlisted = is_conductivity and "drives" not in self.identity
        return unlabelled(
            sigma_unit="S/m" if is_conductivity else None,
            electrodes=[int(tag) for tag in self.model.electrodes] if isinstance(self.model, PowerDensity) else [],
            settings=self.identity,
            model_settings=cast(PowerDensity, self.model).stated if is_unlisted else {},
            input=dict(self.source.input),
        ) | ({} if truth is None else {"sigma_true": Output("field", truth)})


def prepare(
    model: Model | ReducedFunctional,
    data: Data | Signals,
    *,
    std: Deviations = None,
    window: Window = None,
    first_guess: Field | Sequence[Field] = None,
    length_unit: str | None = None,
    callback: Callback | None = None,
    progress: bool | str = False,
    calibrate: str | Sequence[str] | None = None,
    regions: Mapping[str, Window] | None = None,
    **options: Any,
) -> Job:
    """Return the job for the arguments of `reconstruct`, all but `restart`. An option that is None has its default."""
    check_arguments({"std": std, "first_guess": first_guess, "length_unit": length_unit, "callback": callback})
    check_arguments(options | {"progress": progress})
    if hasattr(data, "__array__") and not isinstance(data, Signals):
        raise InputError("the data are a bare array, which says nothing of their places; put them into a Function")
    require_connected_tasks()
    mesh = model_mesh(model)
    options["regulariser"] = with_covariances(options.get("regulariser"), controls_of(model))
    settings = Settings(
        calibrate=calibrated_names(calibrate, data),
        **{name: value for name, value in options.items() if value is not None},
    )
    with collecting_messages(pass_on=False) as messages:
        source = source_of(model, data)
        identity = settings.to_json() | identity_of(model, data, source, std, window, first_guess, length_unit)
    named = NamedRegions(mesh, regions, length_unit)
    identity |= {"regions": named.identity()}
    settings = named.applied(settings, controls_of(model)[0].function_space())
    window, first_guess = (in_metres(text, mesh, length_unit) for text in (named.window(window), first_guess))
    arguments = data, std, window, first_guess, settings, callback, progress
    return Job(as_model(model), mesh, *arguments, source, identity, messages)
