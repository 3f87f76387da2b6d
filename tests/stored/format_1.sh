#!/usr/bin/env bash
# Dumps and a plan of format 1 must open in every later release. Never make the archive again.
# It holds the demo's service under watchpoints and under a hunt, an isolated overrun, and their
# binaries.
# usage: format_1.sh BUILD_FOLDER
set -euo pipefail

version=1
# shellcheck source=tests/stored/unpack.sh
source "$(dirname "$0")/unpack.sh"

# The dumps of a hunt's companions count in no total, so each is opened by itself.
for dump in {field,hunt,hunt/companions,isolate}/*.ptdump; do
  expect '.threads | length > 0' timeline "$dump"
done

race='(.findings[0] | .variables == ["session::user"] and [.accesses[].line] == [25, 46, 27])'
expect "$race"' and .findings[0].evidence == "observed" and .runs == {failed: 2, passed: 2}' field
expect "$race"' and .findings[0].evidence == "confirmed" and .runs == {failed: 1, passed: 2}' hunt
expect '.findings[0] | .support.failing >= 4 and .support.passing == 0' hunt --method patterns
expect '.findings[0] | .cause == "overrun" and .accesses[0].line == 28' isolate

ptmon run --dir field -- bin/session_service logout 0
newest=$(find field -name '*.ptdump' -newer report.json)
pt-localize timeline "$newest" | grep -E 'the watch plan in .* has [1-4] locations? for this build'
