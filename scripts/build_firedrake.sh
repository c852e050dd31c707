#!/usr/bin/env bash
# Builds PETSc and Firedrake from source into a virtual environment, on Debian's or Ubuntu's packages.
# Usage: build_firedrake.sh VENV
set -euo pipefail
scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
. "$scripts/stages.sh"
open_prefix "${1:?usage: build_firedrake.sh VENV}"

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
  "${PYTHON:-python3}" -m venv "$prefix"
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
    compile -v --no-build-isolation petsc==3.26.0
}

# Cython's output takes many minutes to compile with Python's default -g -O3.
petsc4py() {
  CFLAGS='-O1 -g0' compile --no-build-isolation petsc4py==3.26.0
}

h5py() {
  pip install mpi4py
  compile_h5py "$hdf5"
}

firedrake() {
  compile_firedrake
  requirements
}

if ! command -v apt-get >/dev/null; then
  echo "The build from source needs Debian or Ubuntu. Elsewhere, put micromamba, mamba or conda" \
    "on the PATH, or activate an environment that has Firedrake 2026.10." >&2
  exit 1
fi
if [ -d "$prefix/conda-meta" ]; then
  echo "$prefix is a conda environment. Name another folder for a build from source." >&2
  exit 1
fi
if ! is_done virtual_environment &&
  ! "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
  echo "Python 3.11 or newer is needed. Install one, and name it in the variable PYTHON." >&2
  exit 1
fi
if [ -n "$(missing_packages)" ]; then
  if [ "$(id -u)" != 0 ] && ! sudo -v; then
    echo "The build from source installs system packages, which needs root. To do without," \
      "put micromamba, mamba or conda on the PATH." >&2
    exit 1
  fi
  run system_packages "Installing system packages (about 1 minute)"
fi
is_done firedrake || echo "Building Firedrake in $prefix (about 15 minutes). Log: $log"

export PATH=$prefix/bin:$PATH OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_DIR PETSC_ARCH
hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi

stage virtual_environment "1/5 Python environment (seconds)"
stage petsc "2/5 PETSc (about 6 minutes)"
stage petsc4py "3/5 petsc4py (about 3 minutes)"
stage h5py "4/5 h5py with parallel HDF5 (about 1 minute)"
stage firedrake "5/5 Firedrake, netgen and VTK (about 3 minutes)"
write_activation
