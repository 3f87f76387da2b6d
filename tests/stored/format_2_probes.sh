#!/usr/bin/env bash
# A plan with sites, and a dump with the records of its probes, must open in every later release.
# Never make the archive again.
# usage: format_2_probes.sh BUILD_FOLDER
set -euo pipefail

version=2-probes
# shellcheck source=tests/stored/unpack.sh
source "$(dirname "$0")/unpack.sh"

is_observed='.findings[0] | .evidence == "observed" and (.methods | index("provenance")) and
  .variables == ["job::label"] and [.accesses[].line] == [18, 24, 19]'
expect "$is_observed" probes/race.failed.ptdump

# Today's library arms the stored plan.
rm probes/race.failed.ptdump
PTMON_RECOVER=off PTMON_SOURCES=probe,sync ptmon run --dir probes -- bin/cleared_field cwu || true
expect "$is_observed" probes
