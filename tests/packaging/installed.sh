#!/usr/bin/env bash
# Installs outside the checkout, and checks what a user finds there.
# usage: installed.sh CHECK BUILD_FOLDER
set -euo pipefail
export LC_ALL=C
ulimit -c 0

here=$(realpath "$(dirname "$0")")
build=$2
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
prefix="$scratch/any prefix"

fail() {
  echo "$*"
  exit 1
}

# Moved after the installation, so that no path in it can be fixed.
install_in_prefix() {
  cmake --install "$build" --prefix "$scratch/first" --strip >/dev/null
  mv "$scratch/first" "$prefix"
  PATH="$prefix/bin:$PATH"
}

run_main_job() {
  local doctor status=0
  doctor=$(PTMON_DIR=dumps ptmon doctor)
  [[ $doctor == *"Library: $prefix/lib/libptmon.so"* ]] || fail "Another library is used: $doctor"
  cc -fsyntax-only -I "$prefix/include" -x c - <<<'#include <ptmon.h>'

  ptmon run --dir dumps -- "$build/tests/subjects/double_free.O2" ab || status=$?
  ((status == 134)) || fail "The subject ended with $status, and not by SIGABRT"
  pt-localize dumps --format json |
    jq -e '.findings[0].accesses[0].file | endswith("/double_free.c")'

  status=0
  ptmon hunt --dir hunted -- "$build/demo/session_service" logout 300 || status=$?
  ((status == 1)) || fail "The hunt ended with $status, and confirmed nothing"
}

MainJobRunsFromAnyPrefix() {
  install_in_prefix
  run_main_job
}

MainJobRunsFromThePackage() {
  cpack --config "$build/CPackConfig.cmake" -B "$scratch"
  [[ $(dpkg-deb --field ptmon_*.deb Depends) == *libzydis* ]] || fail "Dependencies are missing"
  dpkg-deb --extract ptmon_*.deb root
  prefix=$scratch/root/usr
  PATH="$prefix/bin:$PATH"
  run_main_job
}

expect_in_page() { # PAGE WORD...
  local page word warnings
  warnings=$(groff -man -ww -z "$prefix/share/man/$1" 2>&1)
  [[ -z $warnings ]] || fail "$warnings"
  page=$(sed 's/\\-/-/g' "$prefix/share/man/$1")
  (($# > 5)) || fail "Too little to look for in $1"
  for word in "${@:2}"; do
    grep -qwF -- "$word" <<<"$page" || fail "$1 does not name $word"
  done
}

ManPagesNameEveryOptionAndVariable() {
  local tool commands command words
  install_in_prefix
  for tool in ptmon pt-localize; do
    mapfile -t commands < <($tool --help | sed -n '/^Subcommands:/,$s/^  \([a-z]\+\) .*/\1/p')
    mapfile -t words < <(for command in "" "${commands[@]}"; do
      $tool ${command:+"$command"} --help | grep -o -- '--[a-z][a-z-]*'
    done)
    expect_in_page "man1/$tool.1" "${commands[@]}" "${words[@]}"
  done
  mapfile -t words < <(grep -ao 'PTMON_[A-Z_]*=' "$prefix/lib/libptmon.so" | tr -d =)
  expect_in_page man7/libptmon.7 "${words[@]}"
}

expect_completions() { # EXPECTED WORD...
  COMP_WORDS=("${@:2}")
  COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
  _ptmon "$2"
  [[ ${COMPREPLY[*]} == "$1" ]] || fail "After '${*:2}' comes '${COMPREPLY[*]}', and not '$1'"
}

CompletionOffersCommandsOptionsAndChoices() {
  install_in_prefix
  # shellcheck source=packaging/completion.sh
  source "$prefix/share/bash-completion/completions/pt-localize"
  expect_completions "run replay" ptmon r
  expect_completions "--dir --fix --help" ptmon run --
  expect_completions "text json" ptmon audit --format ""
  expect_completions "" ptmon run -- service --
  expect_completions "first-failure falcon" pt-localize dumps --method f
  expect_completions "--force --format" pt-localize export --f
}

# An exported name takes the place of the host's, and a needed library is loaded into every host.
LibraryExportsAndNeedsOnlyWhatIsListed() {
  install_in_prefix
  nm -D --defined-only --format=just-symbols "$prefix/lib/libptmon.so" |
    sed -n 's/@.*//p' | sort -u |
    diff <(xargs -n 1 <"$here/exports.txt" | sort) -
  readelf -d "$prefix/lib/libptmon.so" | sed -n 's/.*(NEEDED).*\[\(.*\)\.so.*/\1/p' | sort |
    diff <(printf '%s\n' ld-linux-x86-64 libZydis libc) -
}

"$1"
