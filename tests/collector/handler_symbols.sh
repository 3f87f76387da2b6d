#!/usr/bin/env bash
# Fails if code that may run in a signal handler needs anything beyond the list below.
# usage: handler_symbols.sh ARCHIVE...
set -euo pipefail

allowed=(
  # Async-signal-safe by POSIX.
  clock_gettime memchr memcmp memcpy memmove memset strlen
  # A lookup in a constant table, and two in the thread's own descriptor.
  strerrordesc_np pthread_self pthread_getcpuclockid
  # They take no lock and allocate nothing: glibc documents it of the first, which is all that libgcc
  # uses to find an unwind entry.
  _dl_find_object __frame_state_for
  ZydisDecoderDecodeFull ZydisDecoderInit
  ZydisRegisterGetClass ZydisRegisterGetId ZydisRegisterGetLargestEnclosing ZydisRegisterGetWidth
  # With a static context, zstd works within the memory that it is given.
  ZSTD_CCtx_setParameter ZSTD_compress2 ZSTD_initStaticCCtx ZSTD_isError
  # compensate, which unlocks or frees what the failing thread has itself just locked or allocated.
  _ZN5ptmon9collector10compensateERKNS0_12HeldResourceE
  # Data, and what the compiler adds.
  _r_debug _DYNAMIC _GLOBAL_OFFSET_TABLE_ __stack_chk_fail
)

symbols() { nm --format=just-symbols "$@" | sort -u; }

needed=$(symbols --undefined-only "$@")
grep -qx clock_gettime <<<"$needed" || { echo "These are not the handler's archives: $*"; exit 1; }
forbidden=$(comm -23 - <({ symbols --defined-only "$@"; printf '%s\n' "${allowed[@]}"; } | sort -u) <<<"$needed")
if [[ -n $forbidden ]]; then
  echo "Not known to be safe in a signal handler:"
  c++filt <<<"$forbidden"
  exit 1
fi
