# shellcheck shell=bash
# Shared by the scripts beside it. It changes to the project's root.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
unset DEBUGINFOD_URLS

# Each script installs what it needs, and .ci/run installs all of it in one go.
# shellcheck disable=SC2034 # The scripts that source this one use them.
{
  packages_to_build=(g++ cmake ninja-build ccache pkg-config
    libboost-dev libcli11-dev libdebuginfod-dev libdw-dev libelf-dev libfmt-dev libipt-dev
    libpfm4-dev libxxhash-dev libzydis-dev nlohmann-json3-dev robin-map-dev
    libbz2-dev liblzma-dev libzstd-dev zlib1g-dev
    libbenchmark-dev libgmock-dev libgtest-dev librapidcheck-dev libunicorn-dev)
  packages_to_test=(bzip2 chromium clang dpkg-dev dwz file gdb groff-base jq libjemalloc2
    libtcmalloc-minimal4 linux-perf memcached pigz sqlite3 xz-utils zstd)
  packages_to_sanitize=(clang libclang-rt-dev lld llvm)
  packages_to_lint=(clang-format clang-tidy git libclang-dev llvm-dev shellcheck)
}

# For the compilers, which spend much of their time on page faults.
with_huge_pages() { GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864 "$@"; }

# Installs those of the named Debian packages that are missing.
require_packages() {
  local missing=() package
  for package in "$@"; do
    if [[ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" != installed ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0

  if ! command -v apt-get >/dev/null; then
    echo "These Debian 12 packages, or their equivalents, are needed: ${missing[*]}" >&2
    exit 2
  fi
  echo "Installing ${missing[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    echo "Installing packages needs root, and there is no sudo. As root, run: $*" >&2
    exit 2
  fi
}
