#!/usr/bin/env bash
# Runs all tests as two pytest processes side by side. pytest-xdist cannot: its workers break the
# tests that start mpiexec.
set -u
cd "$(dirname "$0")/.."
files=(tests/test_*.py) logs=$(mktemp -d) jobs=() status=0
trap 'kill "${jobs[@]}" 2>/dev/null; rm -r "$logs"' EXIT

for half in 0 1; do
  mine=()
  for ((n = half; n < ${#files[@]}; n += 2)); do mine+=("${files[n]}"); done
  python -m pytest -p no:cacheprovider --basetemp "$logs/$half" "$@" "${mine[@]}" \
    >"$logs/$half.log" 2>&1 &
  jobs+=($!)
done
for half in 0 1; do
  tail -n +1 -f --pid "${jobs[half]}" "$logs/$half.log"
  wait "${jobs[half]}" || status=1
done
exit $status
