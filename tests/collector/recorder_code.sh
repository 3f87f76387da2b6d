#!/usr/bin/env bash
# A stub saves only the general registers. So the recorder may use no other, and may call nothing.
# usage: recorder_code.sh OBJECT...
set -euo pipefail

code=$(objdump --disassemble --no-show-raw-insn "$@")
grep -q '<ptmon_record_probe>:' <<<"$code" || { echo "These are not the recorder's objects: $*"; exit 1; }
if grep -E '%([xyz]?mm[0-9]|st\b)' <<<"$code"; then
  echo "The recorder uses registers that a stub does not save."
  exit 1
fi
if nm --undefined-only --demangle --format=just-symbols "$@" |
  grep -vxE '_GLOBAL_OFFSET_TABLE_|ptmon::collector::probe_log|ptmon_record_probe|.*\.o:|'; then
  echo "The recorder needs these from outside itself."
  exit 1
fi
