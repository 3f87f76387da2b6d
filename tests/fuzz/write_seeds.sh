#!/usr/bin/env bash
# Fills FOLDER/seeds with sound inputs for each fuzzer, and FOLDER/bin with the dumps' binaries.
# usage: write_seeds.sh BUILD_FOLDER FOLDER
set -euo pipefail

tar -xJf "$(dirname "$0")/../stored/format-1.tar.xz" --no-same-owner -C "$2"
tar -xJf "$(dirname "$0")/../stored/format-2.tar.xz" --no-same-owner -C "$2"
cd "$2"
mkdir -p seeds/{control,dump,plan,recording}
companions=(hunt/companions/*.ptdump)
cp {field,hunt,isolate,compressed}/*.ptdump "${companions[0]}" seeds/dump
cp field/watch.plan seeds/plan
"$1/tests/write_recordings" seeds/recording
for command in 1 2 3; do printf 'PTMONCTL%b\0\0\0' "\\0$command" >"seeds/control/request-$command"; done

# A dump of this build has records that the stored ones lack.
cp "$1/tests/subjects/late_config.O2" bin
("$1/bin/ptmon" run --dir crashed -- bin/late_config.O2 rw || true) >/dev/null 2>&1

# The plan that it has left makes the next dump hold the records of probes.
("$1/bin/ptmon" run --dir crashed -- bin/late_config.O2 rw || true) >/dev/null 2>&1
cp crashed/*.failed.ptdump seeds/dump
cp crashed/watch.plan seeds/plan/probes.plan
