#!/usr/bin/env bash
# layers.sh ROOT: holds the includes of the product's source to the direction in which data flows.
set -euo pipefail

# A top-level folder may include only itself and those after its colon.
declare -A may_include=(
  [common]=''
  [analysis]='common'
  [decoder]='common analysis'
  [localizer]='common analysis decoder'
  [report]='common analysis decoder localizer'
  [recovery]='common'
  [recovery/audit]='common analysis recovery report'
  [collector]='common include recovery'
  [lab]='common analysis decoder localizer'
  [cli]='common analysis decoder localizer report recovery recovery/audit lab'
)

# Prints "FILE HEADER" for each include of one of our own headers.
includes() {
  grep -rE --include='*.h' --include='*.cc' --include='*.S' '^#include "' "${!may_include[@]}" |
    sed -E 's/:#include "([^"]*)".*/ \1/' | sort -u
}

part_of() { [[ $1 == recovery/audit/* ]] && part=recovery/audit || part=${1%%/*}; }

check() {
  local status=0 file header from part
  while read -r file header; do
    part_of "$file" && from=$part
    part_of "$header"
    if [[ " $from ${may_include[$from]} " != *" $part "* ]]; then
      echo "$file includes $header, but $from/ may include only: ${may_include[$from]}"
      status=1
    fi
  done < <(includes)
  # tsort fails on a cycle of any length, and names the folders in it.
  includes | sed -E 's|/[^/ ]+ | |; s|/[^/ ]+$||' | tsort >/dev/null || status=1
  return "$status"
}

cd "$1"
check

# The check must be able to fail: on an include against the flow, and on a cycle within one part.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
mkdir -p "${!may_include[@]}" lab/one lab/other
echo '#include "lab/other/a.h"' >lab/one/a.h
check
for fault in 'decoder/a.h localizer/a.h' 'lab/other/a.h lab/one/a.h'; do
  echo "#include \"${fault#* }\"" >"${fault% *}"
  if check &>/dev/null; then
    echo "The check has missed this include: $fault"
    exit 1
  fi
  rm "${fault% *}"
done
