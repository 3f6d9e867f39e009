"""Count the collective MPI calls in each iteration on two ranks: ours, Firedrake's, PETSc's and MUMPS's alike."""

import ctypes
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# Preloaded, these stand in front of the MPI library and count.
CALLS = {
    "Allreduce": "const void *a, void *b, int c, MPI_Datatype d, MPI_Op e, MPI_Comm f",
    "Iallreduce": "const void *a, void *b, int c, MPI_Datatype d, MPI_Op e, MPI_Comm f, MPI_Request *g",
    "Reduce": "const void *a, void *b, int c, MPI_Datatype d, MPI_Op e, int f, MPI_Comm g",
}
COUNTER = "#include <mpi.h>\nlong reductions;\n" + "".join(
    f"int MPI_{name}({given}) {{ reductions++; return PMPI_{name}({', '.join(p[-1] for p in given.split(','))}); }}\n"
    for name, given in CALLS.items()
)


def count(library):
    import aet_firedrake as aet

    counter = ctypes.c_long.in_dll(ctypes.CDLL(library), "reductions")
    for solver, phantom, size in (("MUMPS", "shapes", 0.0236), ("multigrid", "spheres", 0.05)):
        dataset, seen = aet.simulate(phantom, size=size, noise=0.01), []
        result = aet.reconstruct(
            dataset.model(), dataset.data, beta=0.035, callback=lambda *_, seen=seen: seen.append(counter.value)
        )
        if dataset.mesh.comm.rank == 0:
            steps = sum(row.cg_steps for row in result.history[2:]) / (result.iterations - 1)
            reductions = (seen[-1] - seen[1]) / (result.iterations - 1)
            print(f"{solver}: {reductions:.0f} reductions and {steps:.1f} CG steps an iteration")


if __name__ == "__main__":
    if library := os.environ.get("AET_COUNTER"):
        count(library)
    else:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "counter.so")
            subprocess.run(["mpicc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=COUNTER.encode(), check=True)
            preloaded = ["env", f"LD_PRELOAD={library}", f"AET_COUNTER={library}"]
            subprocess.run(["mpiexec", "-n", "2", *preloaded, sys.executable, __file__], check=True)
