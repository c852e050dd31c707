#!/usr/bin/env bash
# Builds the wheel, installs it outside the checkout beside this environment's Firedrake, and runs
# a case with it. Give a requirement, such as git+file://$PWD, to check that instead of the wheel.
set -euo pipefail
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

if [ $# = 0 ]; then
  python3 -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
  set -- dist/*.whl
fi

# The new environment sees Firedrake's packages, but not the editable install among them.
python3 -m venv --without-pip env
packages='import sysconfig; print(sysconfig.get_path("purelib"))'
python3 -c "$packages" >"$(env/bin/python -c "$packages")/firedrake.pth"
env/bin/python -m pip install --quiet --ignore-installed --no-deps "$1"

env/bin/python -c 'import sys, tumor_firedrake as t; sys.exit(sys.prefix not in t.__file__)'
env/bin/tumor-firedrake run glss_cassini --steps 2
test -s results/glss_cassini/summary.png
echo "$1 installs and runs"
