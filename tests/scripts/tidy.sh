#!/usr/bin/env bash
# scripts/tidy must check a file again whenever its result may have changed.
set -euo pipefail

tidy=$(realpath "$(dirname "$0")/../../scripts/tidy")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export XDG_CACHE_HOME=$scratch/cache
mkdir build
echo '#include "a.h"' >a.c
echo 'int a;' >a.h
use_flags() { echo "\"command\": \"cc $1 -c $PWD/a.c\"," >build/compile_commands.json; }

# The compiler stands in for clang-tidy, and notes each of its runs.
outcome() {
  rm -f ran
  # shellcheck disable=SC2016
  "$tidy" "$1" a.c sh -c 'touch ran; cc -fsyntax-only "${0#--extra-arg=}" "$1"' 2>/dev/null || echo -n "failed, "
  if [[ -e ran ]]; then echo checked; else echo remembered; fi
}
expect() { diff <(echo "$1") <(outcome "${2:-setup}"); }

use_flags -O1
expect checked
expect remembered
expect checked 'another setup'
use_flags -O2
expect checked
echo 'broken' >>a.h
expect 'failed, checked'
expect 'failed, checked'
