#include <algorithm>
#include <cstring>
#include <map>

#include "lab/launch/results.h"

namespace ptmon::lab {
namespace {

// Of a function's calls, so many of the first are kept, and as many of the last.
constexpr size_t kCallsAtEachEnd = 256;

// The program can scribble on the log, so it is read only for as long as it makes sense.
template <typename Visit>
void for_each_call(const CallLog& log, const ProbeServer& probes, const Visit& visit) {
  const size_t used = std::min<size_t>(log.used, log.words.size());
  for (size_t at = 0; at + LoggedCall::kWords <= used;) {
    LoggedCall call;
    std::memcpy(&call, &log.words[at], sizeof call);
    at += LoggedCall::kWords;
    const ProbedFunction* function = probes.function_at(call.function);
    const size_t words = 2 * size_t{call.variables};
    if (function == nullptr || function->variables.size() != call.variables || at + words > used)
      return;
    visit(call, std::span(log.words).subspan(at, words));
    at += words;
  }
}

ProbedFunction as_loaded(ProbedFunction function, uint64_t address) {
  const uint64_t bias = address - function.entry;
  function.entry = address;
  for (FunctionVariable& variable : function.variables) {
    if (variable.head.storage == format::Storage::kStatic) variable.head.offset += bias;
  }
  return function;
}

}  // namespace

void read_calls(const CallLog& log, const ProbeServer& probes, Run& run) {
  struct Counts {
    uint32_t number = 0;
    size_t all = 0;
    size_t seen = 0;
  };
  CallTable& table = run.calls;
  std::map<SiteKey, Counts> functions;
  for_each_call(log, probes, [&](const LoggedCall& call, auto) {
    Counts& counts = functions[call.function];
    if (counts.all++ > 0) return;
    counts.number = static_cast<uint32_t>(table.functions.size());
    table.functions.push_back(
        as_loaded(*probes.function_at(call.function), run.address_of(call.function)));
  });
  for_each_call(log, probes, [&](const LoggedCall& call, std::span<const uint64_t> values) {
    Counts& counts = functions[call.function];
    const bool is_open = call.end == format::CallEnd::kOpen;
    if (++counts.seen > kCallsAtEachEnd && counts.seen + kCallsAtEachEnd <= counts.all && !is_open)
      return;
    const auto caller = functions.find(call.caller);
    table.calls.push_back(
        {{.entered = run.started_at + run.time_after(call.entered),
          .left = is_open ? format::kForever : run.started_at + run.time_after(call.left),
          .function = counts.number,
          .caller =
              caller != functions.end() ? caller->second.number : format::CallValues::kNoCaller,
          .thread = call.thread,
          .order = call.order,
          .known_at_entry = call.known_at_entry,
          .known_at_exit = call.known_at_exit,
          .end = call.end},
         {values.begin(), values.end()}});
  });
}

}  // namespace ptmon::lab
