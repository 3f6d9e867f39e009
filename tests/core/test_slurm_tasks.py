"""The variables are those that Slurm 22.05 sets for each way to start a program."""

import os

import pytest

from aet_firedrake import InputError
from aet_firedrake.core.startup import require_connected_tasks

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}
LEGITIMATE = {
    "no Slurm": {},
    "a batch script": BATCH,
    "srun -n 1": STEP | {"SLURM_STEP_NUM_TASKS": "1"},
    "mpiexec, whose daemons are a step": STEP | {"OMPI_COMM_WORLD_SIZE": "1"},
    "srun --pty bash": STEP | {"SLURM_PTY_PORT": "40000"},
    "a task farm": STEP | {"AET_TASK_FARM": "1"},
}


def set_variables(monkeypatch, variables):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMPI_COMM_", "MPI_LOCAL", "AET_TASK"))]:
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize("start", LEGITIMATE)
def test_legitimate_starts_pass(monkeypatch, start):
    set_variables(monkeypatch, LEGITIMATE[start])
    require_connected_tasks()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("farm", [{}, {"AET_TASK_FARM": "0"}, {"AET_TASK_FARM": "False"}])
def test_more_tasks_than_ranks_are_refused(monkeypatch, farm):
    set_variables(monkeypatch, STEP | farm)
    with pytest.raises(InputError, match="4 tasks.*--mpi=pmix"):
        require_connected_tasks()


@pytest.mark.parallel(2)
def test_connected_tasks_pass(monkeypatch):
    set_variables(monkeypatch, STEP | {"SLURM_STEP_NUM_TASKS": "2"})
    require_connected_tasks()
