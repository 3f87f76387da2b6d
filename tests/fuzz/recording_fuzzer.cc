// Takes a perf.data to a Timeline, and decodes its Intel PT trace.

#include "common/error.h"
#include "report/report.h"
#include "tests/fuzz/fuzzer.h"

namespace ptmon::testing {

void read_input(format::Bytes input) {
  // It keeps the binaries open.
  static decoder::Decoder decoder;
  decoder.take_catalog();
  decoder.take_warnings();
  try {
    report::timeline_as_text(
        decoder.catalog(),
        {decoder.decode(decoder::perf::parse_recording("input", input), {.threads = 1})});
  } catch (const Error& error) {
    require(std::string_view(error.what()).starts_with("input: "), "an error names the file");
  }
}

}  // namespace ptmon::testing
