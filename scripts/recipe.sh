# The pinned Firedrake, on conda-forge's PETSc, Open MPI and compilers. Sourced by scripts/install.
# The environment's folder is named after a hash of this file, so any edit here means a new install.

CONDA_PACKAGES=(
    python=3.12 'petsc=3.26.0=real*' petsc4py=3.26.0 openmpi=5.0 mpi4py=4.1.2 numpy=2.5.4 scipy=1.18.1 cython=3.3.0
    make=4.4 pkg-config=0.29 pkgconfig=1.6 pybind11=3.1 rtree=1.4 pip=26.2 setuptools=84 wheel=0.48
    # GCC 14. With GCC 15, kernels are right only with less optimisation, and a reconstruction takes a tenth longer.
    c-compiler=1.11 cxx-compiler=1.11 fortran-compiler=1.11
    # PyPI's Gmsh needs system libraries, which need root. Open CASCADE would bring Qt along with VTK.
    python-gmsh=4.15.2 'occt=*=novtk*'
)

PINS=(
    numpy==2.5.4 scipy==1.18.1 mpi4py==4.1.2 petsc4py==3.26.0 h5py==3.16.0 petsctools==2026.1
    pyadjoint-ad==2026.10.0 firedrake==2026.10.0
)

pinned_pip() {
    "$ENVIRONMENT/venv/bin/python" -m pip "$@" --constraint "$ENVIRONMENT/pins.txt"
}

fetch_petsc() {
    rm -rf "$ENVIRONMENT/venv"
    create_conda_environment "$ENVIRONMENT/venv" "${CONDA_PACKAGES[@]}"
    printf '%s\n' "${PINS[@]}" >"$ENVIRONMENT/pins.txt"
    pinned_pip install hatchling petsctools firedrake-rtree libsupermesh
}

# conda-forge's h5py with MPI wants an older HDF5 than this PETSc has.
build_h5py() {
    CC=mpicc HDF5_MPI=ON HDF5_DIR="$ENVIRONMENT/venv" CFLAGS="-O1 -g0" \
        pinned_pip install --no-cache-dir --no-deps --no-binary h5py --no-build-isolation h5py
}

build_firedrake() {
    CC=mpicc CXX=mpicxx pinned_pip install --no-cache-dir --no-build-isolation firedrake
    "$ENVIRONMENT/venv/bin/python" -c "import firedrake"
}

# Each stage is a function above and what to call it.
STAGES=(
    "fetch_petsc:PETSc, MPI and compilers from conda-forge"
    "build_h5py:h5py with MPI (about 2 min)"
    "build_firedrake:Firedrake (about 3 min)"
)
