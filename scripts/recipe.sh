# The pinned build of PETSc and Firedrake. Sourced by scripts/install.
# The environment's folder is named after a hash of this file, so any edit here means a new build.

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0

APT_PACKAGES=(
    build-essential ca-certificates gfortran python3-dev python3-venv pkg-config ninja-build bison flex
    libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-ptscotch-dev libptscotch-dev
    libscalapack-openmpi-dev libsuitesparse-dev libmetis-dev libhwloc-dev zlib1g-dev
    # Loaded by the gmsh wheel.
    libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1
)

PINS=(
    numpy==2.4.6 scipy==1.17.1 cython==3.3.2 mpi4py==4.1.2 h5py==3.16.0 petsctools==2026.1
    pyadjoint-ad==2026.10.0 "petsc4py==$PETSC_VERSION" "firedrake==$FIREDRAKE_VERSION"
)

pinned_pip() {
    "$ENVIRONMENT/venv/bin/python" -m pip "$@" --constraint "$ENVIRONMENT/pins.txt"
}

hdf5_folder() {
    echo "/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi"
}

build_venv() {
    /usr/bin/python3 -m venv --clear "$ENVIRONMENT/venv"
    printf '%s\n' "${PINS[@]}" >"$ENVIRONMENT/pins.txt"
    pinned_pip install --upgrade pip wheel setuptools numpy cython hatchling
}

# Built by hand: "pip install petsc" needs patchelf at its very end and throws the build away without it.
configure_petsc() {
    rm -rf "$ENVIRONMENT/build"
    mkdir -p "$ENVIRONMENT/build/petsc"
    cd "$ENVIRONMENT/build"
    pinned_pip download --no-deps --no-build-isolation "petsc==$PETSC_VERSION"
    tar -xzf petsc-*.tar.gz -C petsc --strip-components=1
    cd petsc
    # No hypre: Debian's does not compile with this PETSc, and GAMG does the job.
    "$ENVIRONMENT/venv/bin/python" ./configure --prefix="$ENVIRONMENT/petsc" \
        --with-debugging=0 --with-shared-libraries=1 --with-c2html=0 --with-fortran-bindings=0 --with-x=0 \
        --with-strict-petscerrorcode --with-make-np="$(nproc)" \
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-blaslapack-lib=-lopenblas --with-zlib=1 \
        --with-hdf5-include=/usr/include/hdf5/openmpi "--with-hdf5-lib=[-L$(hdf5_folder),-lhdf5_hl,-lhdf5]" \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-ptscotch-include=/usr/include/scotch \
        "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch]" \
        --with-mumps-include=/usr/include "--with-mumps-lib=[-ldmumps,-lmumps_common,-lpord]" \
        --with-suitesparse-include=/usr/include/suitesparse \
        "--with-suitesparse-lib=[-lspqr,-lumfpack,-lklu,-lcholmod,-lbtf,-lccolamd,-lcolamd,-lcamd,-lamd,-lsuitesparseconfig]"
}

compile_petsc() {
    cd "$ENVIRONMENT/build/petsc"
    make all
    make install
}

build_petsc4py() {
    PETSC_DIR="$ENVIRONMENT/petsc" CFLAGS="-O1 -g0" pinned_pip install --no-cache-dir --no-build-isolation petsc4py
}

build_h5py() {
    pinned_pip install mpi4py pkgconfig pybind11 petsctools rtree firedrake-rtree libsupermesh
    CC=mpicc HDF5_MPI=ON HDF5_DIR="$(hdf5_folder)" CFLAGS="-O1 -g0" \
        pinned_pip install --no-cache-dir --no-binary h5py --no-build-isolation h5py
}

build_firedrake() {
    PETSC_DIR="$ENVIRONMENT/petsc" CC=mpicc CXX=mpicxx pinned_pip install --no-cache-dir --no-build-isolation firedrake
    "$ENVIRONMENT/venv/bin/python" -c "import firedrake"
    rm -rf "$ENVIRONMENT/build"
}

# Each stage is a function above and what to call it.
STAGES=(
    "build_venv:Python environment"
    "configure_petsc:configuring PETSc (about 2 min)"
    "compile_petsc:compiling PETSc (about 6 min)"
    "build_petsc4py:petsc4py (about 3 min)"
    "build_h5py:h5py with MPI (about 2 min)"
    "build_firedrake:Firedrake (about 3 min)"
)
