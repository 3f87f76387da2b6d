#!/usr/bin/env bash
# Checks what a preloaded library asks of the loader.
# usage: linkage.sh CHECK LIBRARY
set -euo pipefail
export LC_ALL=C

root=$(dirname "$0")/../../..
library=$2

fail() {
  echo "$*"
  exit 1
}

is_later() { [[ $1 != "$2" && $(printf '%s\n' "$1" "$2" | sort -V | tail -n 1) == "$1" ]]; }

# The library exports its hooks, so a call of the host's malloc is no undefined symbol. It is a
# relocation, like any other binding that the loader makes.
binds_to_no_allocator() {
  local bound found
  local allocators=(
    '(__libc_)?(aligned_alloc|calloc|cfree|memalign|posix_memalign|pvalloc|reallocarray|valloc)'
    malloc realloc __libc_realloc free 'free_(aligned_)?sized' malloc_usable_size
    '_Zn[aw]m.*' '_Zd[al]Pv.*'
    # These return a block of the host's, which the private free must never get.
    '(__)?(strn?dup|wcsdup|v?asprintf|getline|getdelim|realpath)(_chk)?' 'scandir(at)?(64)?'
    backtrace_symbols canonicalize_file_name get_current_dir_name 'open_w?memstream'
    __cxa_demangle __sched_cpualloc
  )
  bound=$(readelf --relocs --wide "$library" |
    awk '$3 ~ /^R_X86_64_/ && NF > 4 { sub(/@.*/, "", $5); print $5 }' | sort -u)
  grep -qx __libc_malloc <<<"$bound" || fail "$library has no private heap"
  if found=$(grep -xE -f <(printf '%s\n' "${allocators[@]}") <<<"$bound"); then
    fail "These lead to the host's allocator. See cmake/private_heap.cmake: $(c++filt <<<"$found")"
  fi
}

needs_the_named_glibc() {
  local named needed own
  named=$(grep -oP 'glibc \K[0-9.]+(?= or later)' "$root/README.md")
  needed=$(nm -D --undefined-only "$library" | grep -oP '@GLIBC_\K[0-9.]+' | sort -V | tail -n 1)
  is_later "$needed" "$named" || return 0
  # Later headers rename functions, such as strtol, and the README says so.
  own=$(getconf GNU_LIBC_VERSION | cut -d ' ' -f 2)
  if is_later "$own" 2.36; then
    echo "Skipped: a library that is built with glibc $own may need that version."
    exit 77
  fi
  fail "The README names glibc $named, but $library needs: $(nm -D "$library" | grep -F "@GLIBC_$needed")"
}

# The child of a fork fills this section with zeros; see collector/host/per_run.h.
per_run_state_is_small_and_zero() {
  local words
  words=$(readelf --hex-dump=ptmon_per_run "$library" | grep '^  0x' | cut -c 14-48 | tr -d ' \n')
  [[ $words =~ ^0+$ ]] || fail "A PTMON_PER_RUN variable starts with a value other than zero"
  ((${#words} <= 2 * 4096)) || fail "The PTMON_PER_RUN variables take more than a page"
}

# A rollback returns to an address that no call has pushed, and some hooks begin without endbr64.
claims_no_cet() {
  local notes
  notes=$(readelf --notes "$library")
  [[ $notes != *IBT* && $notes != *SHSTK* ]] || fail "$library claims what docs/hardware.md denies"
}

"$1"
