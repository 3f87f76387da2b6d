#!/usr/bin/env bash
# Dumps of format 2 must open in every later release. Never make the archive again.
# It holds a race, a stack overflow among idle threads whose records are delta-encoded, a hunt's
# trace with a record that spans two blocks, and their binaries.
# usage: format_2.sh BUILD_FOLDER
set -euo pipefail

version=2
# shellcheck source=tests/stored/unpack.sh
source "$(dirname "$0")/unpack.sh"

# The sum of the times changes if any event is lost or misread.
has() { # THREADS EVENTS SUM
  echo "([.threads[].tid] | unique | length) == $1 and (.events | length) == $2 and
    ([.events[].end_ns] | add) == $3"
}

expect "$(has 4 2413 1077222343) and .failure.line == 112" timeline compressed/race.failed.ptdump
expect "$(has 14 64 48017480)"' and (.failure.stack | length > 30 and all(.function == "descend"))' \
  timeline compressed/overflow.failed.ptdump
expect "$(has 2 3007 289249409)" timeline compressed/trace.passed.ptdump
expect '.findings[0] | .variables == ["config"] and [.accesses[].line] == [109, 101, 112]' \
  compressed/race.failed.ptdump
