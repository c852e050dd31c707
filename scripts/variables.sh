# shellcheck shell=sh disable=SC2154
# The variables that a run needs. `_tumor_firedrake_undo` puts back what they were.

# Usage: _tumor_firedrake_set NAME [VALUE]. Without a value the variable is removed.
_tumor_firedrake_set() {
  if eval "[ -n \"\${$1+set}\" ]"; then
    eval "_tumor_firedrake_old_$1=\$$1"
    _tumor_firedrake_changes="export $1=\"\$_tumor_firedrake_old_$1\"; $_tumor_firedrake_changes"
  else
    _tumor_firedrake_changes="unset $1; $_tumor_firedrake_changes"
  fi
  if [ $# = 2 ]; then export "$1=$2"; else unset "$1"; fi
}

_tumor_firedrake_default() {
  eval "[ -n \"\${$1+set}\" ]" || _tumor_firedrake_set "$1" "$2"
}

_tumor_firedrake_undo() {
  eval "${_tumor_firedrake_changes:-}"
  _tumor_firedrake_changes=
}

_tumor_firedrake_undo

# Firedrake runs in parallel by MPI alone.
_tumor_firedrake_set OMP_NUM_THREADS 1

# A cluster's modules may name another PETSc.
_tumor_firedrake_set PETSC_DIR
_tumor_firedrake_set PETSC_ARCH

# More ranks than cores, in the words of Open MPI 4 and of Open MPI 5.
_tumor_firedrake_default OMPI_MCA_rmaps_base_oversubscribe 1
_tumor_firedrake_default PRTE_MCA_rmaps_default_mapping_policy :oversubscribe

# In a container the user is often root.
if [ "$(id -u)" = 0 ]; then
  _tumor_firedrake_default OMPI_ALLOW_RUN_AS_ROOT 1
  _tumor_firedrake_default OMPI_ALLOW_RUN_AS_ROOT_CONFIRM 1
fi

if [ -d "$_tumor_firedrake_prefix/conda-meta" ]; then
  # With PyOP2's flags alone, GCC 15 makes max_value(NaN, 0) NaN, where C and GCC 12 give 0.
  _tumor_firedrake_default PYOP2_CFLAGS -fno-finite-math-only

  # PyOP2 tells compilers by name, and cannot link with one that has conda's long name.
  if [ "$(uname)" = Darwin ]; then
    _tumor_firedrake_set OMPI_CC clang
    _tumor_firedrake_set OMPI_CXX clang++
  else
    _tumor_firedrake_set OMPI_CC gcc
    _tumor_firedrake_set OMPI_CXX g++
  fi
fi
