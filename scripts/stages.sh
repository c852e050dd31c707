# shellcheck shell=bash disable=SC2154
# What the two ways to build an environment share. Each finished stage leaves a stamp, so a second
# call goes on where the first one stopped. The caller sets `scripts` to this file's folder.

FIREDRAKE=2026.10.0

conda_program() {
  # An initialised shell has these as functions, which a script does not inherit.
  type -P micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" | sed -n 1p || true
}

# Makes the folder, sets `prefix` and `log`, and waits for any other build in it.
open_prefix() {
  case $1 in
    /*) prefix=$1 ;;
    *) prefix=$PWD/$1 ;;
  esac
  case $prefix in
    *[[:space:]\'\"\$\\:]*)
      echo "The environment cannot be in '$prefix': PETSc and MPI's compilers fail on a path" \
        "with a space, a quote, a colon, \$ or \\. Name another folder in TUMOR_FIREDRAKE_ENV." >&2
      exit 1
      ;;
  esac
  mkdir -p "$prefix/.stages"
  prefix=$(cd "$prefix" && pwd)
  log=$prefix/build.log
  export PIP_ROOT_USER_ACTION=ignore

  # The lock ends with the last process that has the file open, however that ends. Some cluster
  # file systems have no locks, and some environments are read-only; those go without.
  [ -w "$prefix" ] || return 0
  exec 9>"$prefix/.lock"
  if command -v flock >/dev/null; then
    flock 9 || true
  else
    perl -e 'flock STDOUT, 2' >&9 || true
  fi
}

is_done() {
  [ -e "$prefix/.stages/$1" ]
}

# Usage: run FUNCTION DESCRIPTION
run() {
  local start=$SECONDS status output=$prefix/.stages/$1.log
  echo "[$(date +%T)] $2"
  set +e
  (set -e; "$1") >"$output" 2>&1 </dev/null
  status=$?
  set -e
  cat "$output" >>"$log"
  if [ $status != 0 ]; then
    tail -n 25 "$output" >&2
    echo "Stage '$1' failed; see $log. Run the same command again to go on from here." >&2
    exit 1
  fi
  echo "           $1 took $((SECONDS - start)) s"
}

stage() {
  ! is_done "$1" || return 0
  run "$@"
  touch "$prefix/.stages/$1"
}

# Never from pip's cache, whose wheels may be linked to another environment's MPI.
compile() {
  pip install --no-cache-dir "$@"
}

# Usage: compile_h5py HDF5_DIR. It must link the same parallel HDF5 as PETSc. Cython's output takes
# minutes to optimize, and the work is all done in HDF5.
compile_h5py() {
  CFLAGS='-O0 -g0' CC=mpicc HDF5_MPI=ON HDF5_DIR=$1 \
    compile --no-build-isolation --no-binary h5py h5py
}

compile_firedrake() {
  export CFLAGS='-O2 -g0'
  compile libsupermesh firedrake-rtree rtree petsctools
  compile --no-build-isolation --no-deps "firedrake==$FIREDRAKE"
}

# Only the few modules that are used get compiled, by environment.sh.
requirements() {
  pip install --no-compile "firedrake[check,netgen,vtk]==$FIREDRAKE"
}

# Usage: put FILE, with its content on standard input. A file that is up to date is not touched.
put() {
  local content
  content=$(cat)
  [ "$content" != "$(cat "$1" 2>/dev/null)" ] || return 0
  mkdir -p "$(dirname "$1")"
  printf '%s\n' "$content" >"$1.new"
  mv -f "$1.new" "$1"
}

write_activation() {
  { echo "_tumor_firedrake_prefix='$prefix'"; cat "$scripts/variables.sh"; } |
    put "$prefix/etc/tumor-firedrake.sh"
  { echo "_tumor_firedrake_prefix='$prefix'"; cat "$scripts/activate.sh"; } |
    put "$prefix/bin/activate"
}
