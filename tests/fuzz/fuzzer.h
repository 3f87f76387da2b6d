#pragma once

#include <cstdint>
#include <cstdio>
#include <cstdlib>

#include "common/format/record_writer.h"

namespace ptmon::testing {

// Each fuzzer defines this.
void read_input(format::Bytes input);

inline void require(bool holds, const char* claim) {
  if (holds) return;
  std::fprintf(stderr, "Not true: %s\n", claim);
  std::abort();
}

}  // namespace ptmon::testing

// NOLINTNEXTLINE(readability-identifier-naming,misc-definitions-in-headers): libFuzzer's entry
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  ptmon::testing::read_input(std::as_bytes(std::span(data, size)));
  return 0;
}
