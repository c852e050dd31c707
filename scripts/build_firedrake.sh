#!/usr/bin/env bash
# Builds Firedrake 2026.10 into a virtual environment from Debian's (or Ubuntu's) packages and PyPI.
# Each finished stage leaves a stamp, so a second call goes on where the first one stopped.
# Usage: build_firedrake.sh VENV
set -euo pipefail
venv=${1:?usage: build_firedrake.sh VENV}
stamps=$venv/.stages
log=$venv/build.log
mkdir -p "$stamps"

packages=(
  build-essential gfortran cmake ninja-build patchelf pkg-config python3-dev python3-venv
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libsuitesparse-dev libmumps-dev
  libscalapack-openmpi-dev libptscotch-dev
)

missing_packages() {
  for package in "${packages[@]}"; do
    dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
  done
}

system_packages() {
  local as_root=()
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${packages[@]}"
}

virtual_environment() {
  "${PYTHON:-python3}" -m venv "$venv"
  pip install -U pip setuptools wheel cython numpy pybind11 pkgconfig
}

# No hypre: PETSc 3.26 does not compile against Debian 12's release (2.26).
petsc() {
  PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-cuda=0
    --with-make-np=$(nproc) --with-make-load=1000 --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
    --with-blaslapack-lib=-lopenblas --with-hdf5-dir=$hdf5 --with-scalapack-lib=-lscalapack-openmpi
    --with-suitesparse-include=/usr/include/suitesparse
    --with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libbtf.so,libccolamd.so,libcolamd.so,libcamd.so,libamd.so,libsuitesparseconfig.so]
    --with-mumps-include=/usr/include
    --with-mumps-lib=[libdmumps.so,libsmumps.so,libcmumps.so,libzmumps.so,libmumps_common.so,libpord.so]
    --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so]" \
    pip install -v --no-build-isolation --no-cache-dir petsc==3.26.0
}

# Cython's output takes many minutes to compile with Python's default -g -O3.
petsc4py() {
  CFLAGS='-O1 -g0' pip install --no-build-isolation --no-cache-dir petsc4py==3.26.0
}

# h5py must link the same parallel HDF5 as PETSc.
h5py() {
  export CFLAGS='-O1 -g0'
  pip install mpi4py
  CC=mpicc HDF5_MPI=ON HDF5_DIR=$hdf5 \
    pip install --no-build-isolation --no-cache-dir --no-binary h5py h5py
}

firedrake() {
  export CFLAGS='-O2 -g0'
  pip install libsupermesh firedrake-rtree rtree petsctools
  pip install --no-build-isolation --no-cache-dir --no-deps firedrake==2026.10.0
  pip install 'firedrake[check,netgen,vtk]==2026.10.0'
}

# Usage: run FUNCTION DESCRIPTION
run() {
  echo "[$(date +%T)] $2"
  local start=$SECONDS
  set +e
  (set -e; "$1") >>"$log" 2>&1
  local status=$?
  set -e
  if [ $status != 0 ]; then
    tail -n 25 "$log" >&2
    echo "Stage '$1' failed; see $log. Run the same command again to go on from here." >&2
    exit 1
  fi
  echo "           done in $((SECONDS - start)) s"
}

stage() {
  [ ! -e "$stamps/$1" ] || return 0
  run "$@"
  touch "$stamps/$1"
}

if ! command -v apt-get >/dev/null; then
  echo "This installer needs Debian or Ubuntu. Elsewhere, activate an environment" \
    "that has Firedrake 2026.10 and run make again." >&2
  exit 1
fi
if [ -n "$(missing_packages)" ]; then
  [ "$(id -u)" = 0 ] || sudo -v
  run system_packages "Installing system packages (about 1 minute)"
fi
if [ ! -e "$stamps/virtual_environment" ] &&
  ! "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
  echo "Python 3.11 or newer is needed. Install one, and name it in the variable PYTHON." >&2
  exit 1
fi
[ -e "$stamps/firedrake" ] || echo "Building Firedrake in $venv (about 15 minutes). Log: $log"

export PATH=$venv/bin:$PATH OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_DIR PETSC_ARCH
hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi

stage virtual_environment "1/5 Python environment (seconds)"
stage petsc "2/5 PETSc (about 6 minutes)"
stage petsc4py "3/5 petsc4py (about 3 minutes)"
stage h5py "4/5 h5py with parallel HDF5 (about 2 minutes)"
stage firedrake "5/5 Firedrake, netgen and VTK (about 3 minutes)"
