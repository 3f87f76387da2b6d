#!/usr/bin/env bash
# Configures the project with a preset and without one, and looks at the compiler's flags.
# usage: werror.sh SOURCE_FOLDER
set -euo pipefail

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

has_werror() { # CMAKE_OPTION...
  cmake -S "$source" -B "$scratch" -G Ninja -DBUILD_TESTING=OFF "$@" >/dev/null || exit 1
  grep -q -e -Werror "$scratch/compile_commands.json"
}

source=$1
if has_werror; then
  echo "A plain build stops at a warning."
  exit 1
fi
if ! has_werror --preset release; then
  echo "The release preset lets a warning pass."
  exit 1
fi
