# shellcheck shell=bash
# Unpacks the archive of format $version into a scratch folder, and changes to it.

set -euo pipefail
: "${version:?}"
archive=$(realpath "$(dirname "$0")/format-$version.tar.xz")
PATH=$1/bin:$PATH
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
tar -xJf "$archive" --no-same-owner

expect() { # CONDITION ARGUMENT...
  pt-localize "${@:2}" --debug-dir bin --format json >report.json
  jq -e "$1" report.json >/dev/null && return
  echo "Not true of ${*:2}: $1"
  cat report.json
  exit 1
}
