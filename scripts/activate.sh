# shellcheck shell=sh disable=SC1090,SC1091,SC2044,SC2154,SC2218
# Source this file to enter the environment, and call `deactivate` to leave it.

case $(command -v deactivate) in
  deactivate) deactivate ;;
esac

. "$_tumor_firedrake_prefix/etc/tumor-firedrake.sh"
_tumor_firedrake_set PATH "$_tumor_firedrake_prefix/bin:$PATH"
_tumor_firedrake_set PYTHONHOME

if [ -d "$_tumor_firedrake_prefix/conda-meta" ]; then
  _tumor_firedrake_set CONDA_PREFIX "$_tumor_firedrake_prefix"
  # conda's packages bring settings of their own, in scripts that read unset variables.
  _tumor_firedrake_flags=$-
  set +u
  for _tumor_firedrake_script in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do
    case $_tumor_firedrake_script in
      */tumor-firedrake.sh) ;;
      *) . "$_tumor_firedrake_script" ;;
    esac
  done
  case $_tumor_firedrake_flags in
    *u*) set -u ;;
  esac
else
  _tumor_firedrake_set VIRTUAL_ENV "$_tumor_firedrake_prefix"
fi
hash -r 2>/dev/null || true

deactivate() {
  for _tumor_firedrake_script in \
    $(find "$_tumor_firedrake_prefix/etc" -path '*/conda/deactivate.d/*.sh'); do
    . "$_tumor_firedrake_script"
  done
  _tumor_firedrake_undo
  hash -r 2>/dev/null || true
  unset -f deactivate
}
