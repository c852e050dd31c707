#!/usr/bin/env bash
# Runs a command in an environment that has Firedrake and this checkout, setting both up if needed.
# Usage: environment.sh COMMAND [ARGUMENT ...]
#
# These scripts keep to bash 3.2 and to the options that BSD's tools have too, as macOS needs.
set -euo pipefail
scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
checkout=$(dirname "$scripts")
: "${1:?usage: environment.sh COMMAND [ARGUMENT ...]}"

has_firedrake() {
  local release
  release=$(python3 -c 'import importlib.metadata as m; print(m.version("firedrake"))' 2>/dev/null) ||
    return 1
  case $release in
    2026.1[0-2] | 2026.1[0-2].*) return 0 ;;
  esac
  echo "The active Firedrake is $release, and this package needs 2026.10; it is not used." >&2
  return 1
}

# An environment that has been begun is finished in the same way.
builder_for() {
  if [ -e "$1/pyvenv.cfg" ]; then
    echo build_firedrake.sh
  elif [ -d "$1/conda-meta" ] || [ -n "$(conda_program)" ]; then
    echo build_on_conda.sh
  elif command -v apt-get >/dev/null; then
    echo build_firedrake.sh
  else
    echo "Firedrake is needed, and there is nothing here to install it with. Either" >&2
    echo "  - put micromamba, mamba or conda on the PATH, which needs no root; or" >&2
    echo "  - activate an environment that has Firedrake 2026.10." >&2
    echo "Then run the same command again." >&2
    return 1
  fi
}

# Checkouts share the environment, so the stamp names the one that is installed.
install_checkout() {
  local stamp wanted
  stamp=$(python3 -c 'import sys; print(sys.prefix)')/.tumor-firedrake
  wanted="$checkout $(cat "$checkout/setup.cfg" "$checkout/tumor_firedrake/__init__.py" | cksum)"
  if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || ! command -v tumor-firedrake >/dev/null; then
    echo "Installing tumor_firedrake from $checkout (under a minute)" >&2
    PIP_ROOT_USER_ACTION=ignore \
      python3 -m pip install --quiet --no-compile --editable "${checkout}[test]" >&2
    # Compile the libraries that every run imports. Where PYTHONDONTWRITEBYTECODE is set, as in many
    # containers, each process would else do that anew, which doubles the time to its first step.
    PYTHONDONTWRITEBYTECODE='' python3 -c 'import finat, loopy, matplotlib.pyplot, meshio, pyadjoint'
    [ ! -w "$(dirname "$stamp")" ] || echo "$wanted" >"$stamp"
  fi
}

. "$scripts/stages.sh"
if has_firedrake; then
  export OMP_NUM_THREADS=1
else
  prefix=${TUMOR_FIREDRAKE_ENV:-$HOME/.cache/tumor-firedrake/env}
  builder=$(builder_for "$prefix")
  "$scripts/$builder" "$prefix" >&2
  . "$prefix/bin/activate"
fi
install_checkout
exec "$@"
