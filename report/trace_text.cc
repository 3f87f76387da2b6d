// The parts of a Timeline's text that come from hardware samples and branch traces.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "report/terminal.h"
#include "report/timeline_view.h"

namespace ptmon::report {
namespace {

constexpr size_t kMostGapsShown = 10;

std::string gap_in_words(const Gap& gap) {
  switch (gap.cause) {
    case GapCause::kOverwritten: return "the ring had been overwritten";
    case GapCause::kLost: return "the ring was full, and trace was lost";
    case GapCause::kOverflow: return "the processor overflowed, and dropped packets";
    case GapCause::kNoCode:
      return fmt::format("there is no code for the address near {:#x}", gap.address);
    case GapCause::kCorrupt: return "the trace does not fit the code, or is corrupt";
    case GapCause::kUntraced: return "it was not being traced";
    case GapCause::kNotKept: break;
  }
  return "it was decoded, but only the latest blocks are kept";
}

std::string thread_trace(const AnalyzedRun& run, const Thread& thread) {
  const ThreadTrace trace = trace_of(run, thread);
  if (trace.paths.empty() && trace.gaps.empty()) return "";
  std::string text = fmt::format("  T{}: {} in {}, {}\n", thread.number,
                                 counted(trace.instructions, "instruction"),
                                 counted(trace.blocks, "block"), counted(trace.gaps.size(), "gap"));
  for (size_t i = trace.gaps.size() - std::min(trace.gaps.size(), kMostGapsShown);
       i < trace.gaps.size(); ++i) {
    const Gap& gap = *trace.gaps[i];
    text +=
        fmt::format("      from {} to {}: {}\n", milliseconds(run, gap.time.begin),
                    gap.time.end != format::kForever ? milliseconds(run, gap.time.end) : "the end",
                    gap_in_words(gap));
  }
  return text;
}

}  // namespace

std::string hardware_as_text(const Catalog& catalog, const AnalyzedRun& run) {
  std::string text =
      run.samples.empty() ? "" : fmt::format("\n{}\n", counted(run.samples.size(), "sample"));
  for (const Sample& sample : run.samples) {
    text += fmt::format("{:>12}  T{:<3} {}", milliseconds(run, sample.time), sample.thread,
                        place_of(catalog, sample.site));
    if (sample.address != 0)
      text += fmt::format(", {} {:#x}", sample.is_store ? "wrote" : "read", sample.address);
    if (sample.weight != 0) text += fmt::format(", weight {}", sample.weight);
    text += sample.is_contended ? ", modified in another core\n" : "\n";
  }
  if (run.trace) {
    std::vector<std::string> packets;
    for (const auto& [name, count] : run.trace->packets)
      packets.push_back(fmt::format("{} {}", count, name));
    text += fmt::format("\nIntel PT: {}, {}\n{}", counted(run.trace->bytes, "byte"),
                        counted(run.trace->instructions, "instruction"),
                        wrapped(fmt::format("Packets: {}", fmt::join(packets, ", ")), 2));
    if (const AddressRecovery& found = run.address_recovery; found.accesses > 0) {
      text += wrapped(fmt::format("In the last {}, the address is known for {} of the program's {} "
                                  "accesses outside its stacks.",
                                  counted(found.instructions, "instruction"), found.with_address,
                                  found.accesses),
                      2);
    }
    for (const Thread& thread : run.threads) text += thread_trace(run, thread);
  }
  if (!run.missing_binaries.empty())
    text += "\nMissing binaries (give their folder with --debug-dir)\n";
  for (const std::string& file : run.missing_binaries) text += "  " + printable(file) + "\n";
  return text;
}

}  // namespace ptmon::report
