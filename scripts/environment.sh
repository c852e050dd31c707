#!/usr/bin/env bash
# Runs a command in an environment that has Firedrake and this checkout, setting both up if needed.
# Usage: environment.sh COMMAND [ARGUMENT ...]
set -euo pipefail
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

has_firedrake() {
  python3 - 2>/dev/null <<'PYTHON'
from importlib.metadata import version

year, month = version("firedrake").split(".")[:2]
raise SystemExit(not (2026, 10) <= (int(year), int(month)) < (2027, 0))
PYTHON
}

if ! has_firedrake; then
  venv=${TUMOR_FIREDRAKE_ENV:-$HOME/.cache/tumor-firedrake/env}
  mkdir -p "$venv"
  venv=$(cd "$venv" && pwd)
  flock --close "$venv/.lock" "$checkout/scripts/build_firedrake.sh" "$venv"
  unset PETSC_DIR PETSC_ARCH
  export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH
fi

# Checkouts share the environment, so the stamp names the one that is installed.
stamp=$(python3 -c 'import sys; print(sys.prefix)')/.tumor-firedrake
wanted="$checkout $(cksum <"$checkout/setup.cfg")"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || ! command -v tumor-firedrake >/dev/null; then
  echo "Installing tumor_firedrake from $checkout (under a minute)"
  python3 -m pip install --quiet --editable "${checkout}[test]"
  echo "$wanted" >"$stamp"
fi

export OMP_NUM_THREADS=1
exec "$@"
