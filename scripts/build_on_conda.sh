#!/usr/bin/env bash
# Builds Firedrake on conda-forge's PETSc, with no root and no system package.
# Usage: build_on_conda.sh PREFIX
set -euo pipefail
scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
. "$scripts/stages.sh"
open_prefix "${1:?usage: build_on_conda.sh PREFIX}"

# `create` refuses a folder that is not empty. `env update` also completes an interrupted call.
conda_packages() {
  mkdir -p "$prefix/conda-meta"
  touch "$prefix/conda-meta/history"
  CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$(conda_program)" env update --prefix "$prefix" --file "$scripts/../environment.yml"
  "$prefix/bin/python" -m pip install pybind11 pkgconfig
}

h5py() {
  compile_h5py "$prefix"
}

# The C files in Firedrake's source archive do not fit the headers of conda's petsc4py.
firedrake() {
  export PETSC_DIR=$prefix HDF5_DIR=$prefix CYTHON_FORCE_REGEN=1
  compile_firedrake
}

# For `conda activate` and its like.
write_conda_hooks() {
  echo ". '$prefix/etc/tumor-firedrake.sh'" | put "$prefix/etc/conda/activate.d/tumor-firedrake.sh"
  echo '! command -v _tumor_firedrake_undo >/dev/null || _tumor_firedrake_undo' |
    put "$prefix/etc/conda/deactivate.d/tumor-firedrake.sh"
}

if ! is_done conda_packages && [ -z "$(conda_program)" ]; then
  echo "To build $prefix, put micromamba, mamba or conda on the PATH." >&2
  exit 1
fi
is_done requirements || echo "Building Firedrake in $prefix (about 3 minutes). Log: $log"
stage conda_packages "1/4 PETSc, MPI and compilers from conda-forge"
write_activation
write_conda_hooks
! is_done requirements || exit 0

. "$prefix/bin/activate"
# A pipeline runs the two side by side. Unlike a background job, both stop at Ctrl-C.
stage h5py "2/4 h5py with parallel HDF5" >&2 | stage firedrake "3/4 Firedrake"
stage requirements "4/4 Firedrake's Python packages, netgen and VTK"
