"""What must be settled before a run starts. Nothing here imports Firedrake."""

import os
from importlib.util import find_spec

from .errors import InputError

# Set by the mpiexec of Open MPI and of MPICH, and by `srun --pty` for a shell that is the only live task.
_NOT_STARTED_BY_SRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "SLURM_PTY_PORT")


def require_firedrake() -> None:
    if find_spec("firedrake") is None:
        raise ModuleNotFoundError(
            "Firedrake is not installed in this Python. Install 2026.10 from "
            "https://www.firedrakeproject.org/install.html, "
            "or let ./run in a clone of aet_firedrake install it",
            name="firedrake",
        )


def require_connected_tasks() -> None:
    """Refuse to be one of several tasks of `srun` that MPI has not connected, each of which would do the whole job.

    A batch script has SLURM_NTASKS too, but only the tasks of a step have SLURM_STEP_NUM_TASKS.
    """
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    is_farm = os.environ.get("AET_TASK_FARM", "").lower() not in ("", "0", "false", "no", "off")
    if not tasks.isdecimal() or int(tasks) < 2 or is_farm or any(map(os.environ.get, _NOT_STARTED_BY_SRUN)):
        return
    from mpi4py import MPI  # importing it starts MPI

    if int(tasks) > MPI.COMM_WORLD.size:
        raise InputError(
            f"Slurm started {tasks} tasks, but MPI knows of {MPI.COMM_WORLD.size}, so each would do the whole job; "
            "start them with mpiexec or with srun --mpi=pmix, or set AET_TASK_FARM=1 if they are meant to run apart"
        )
