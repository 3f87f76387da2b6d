#include "lab/predict/code/call_meaning.h"

#include <cstring>

#include "common/binary/library_calls.h"
#include "lab/predict/code/uses.h"

namespace ptmon::lab::code {
namespace {

using x86::kArgumentRegs;
using x86::LibraryCall;

std::optional<FailureSite> failure_site_of(const LibraryCall& routine) {
  if (routine.effect == x86::CallEffect::kAsserts || routine.effect == x86::CallEffect::kThrows ||
      routine.has(LibraryCall::kAborts))
    return FailureSite::kAssertion;
  if (routine.has(LibraryCall::kPrintsError)) return FailureSite::kErrorMessage;
  if (routine.has(LibraryCall::kExits)) return FailureSite::kExitStatus;
  if (routine.has(LibraryCall::kHandsOver)) return FailureSite::kLoop;
  return routine.has(LibraryCall::kPrints) ? std::optional(FailureSite::kOutput) : std::nullopt;
}

// A scratch register that was last used to compute something else is no argument.
x86::RegSet registers_set_for(const x86::Function& function, x86::Function::Index call) {
  x86::RegSet set = x86::bit(format::kRdi);
  x86::RegSet read_later = 0;
  const x86::Function::Index first = function.blocks()[function.block_of(call)].first;
  for (x86::Function::Index index = call; index-- > first && !function.calls(index);) {
    const x86::Instruction& instruction = function.instruction(index);
    set |= instruction.outputs & ~read_later;
    read_later |= instruction.inputs;
    for (const x86::MemoryOperand& operand : instruction.memory) {
      read_later |= x86::bit(operand.base) | x86::bit(operand.index);
    }
  }
  return set;
}

// The arguments that a printf format asks for, in the letters of LibraryCall::arguments.
std::optional<std::string> letters_of_format(const x86::Image& image, x86::Value format) {
  const auto address = address_in(image, format);
  if (!address || !image.is_read_only(*address)) return std::nullopt;
  const auto bytes = image.bytes_at(*address);
  if (bytes.empty()) return std::nullopt;
  const auto* start = reinterpret_cast<const char*>(bytes.data());
  const std::string_view text(start, strnlen(start, bytes.size()));
  std::string letters;
  for (size_t at = text.find('%'); at != text.npos; at = text.find('%', at + 1)) {
    const size_t end = text.find_first_not_of("0123456789#-+ '.*hlLqjzt", at + 1);
    if (end == text.npos) break;
    for (; at < end; ++at) {
      if (text[at] == '*') letters += 'n';
    }
    if (text[at] == '%' || text[at] == 'm') continue;
    letters += text[at] == 's' ? 'p' : strchr("aAeEfFgG", text[at]) != nullptr ? 'r' : 'v';
  }
  return letters;
}

// The variable is in the executable itself, by a copy relocation, or else behind the GOT.
bool is_address_of(const x86::Function& function, x86::Value value, std::string_view variable) {
  const x86::Image& image = function.image();
  if (const auto address = address_in(image, value)) return image.find_export(variable) == address;
  const x86::Node& node = function.values().node(value.node);
  if (node.kind != x86::Node::Kind::kLoad) return false;
  const auto slot = address_in(image, node.inputs[0]);
  return slot && image.import_in_slot(*slot) == variable;
}

bool is_error_stream(const x86::Function& function, x86::Value stream) {
  const x86::ValueGraph& graph = function.values();
  // Each << returns its stream.
  for (int left = 32; left > 0 && graph.node(stream.node).kind == x86::Node::Kind::kResult;
       --left) {
    stream = graph.before(graph.node(stream.node).instruction, format::kRdi);
  }
  const x86::Node& node = graph.node(stream.node);
  return is_address_of(function, stream, "_ZSt4cerr") ||
         (node.kind == x86::Node::Kind::kLoad && is_address_of(function, node.inputs[0], "stderr"));
}

// exit(0) is no failure, and what goes to standard error is an error message.
std::optional<FailureSite> site_by_arguments(const x86::Function& function,
                                             x86::Function::Index call,
                                             const LibraryCall& routine) {
  const auto argument = [&](size_t i) { return function.values().before(call, kArgumentRegs[i]); };
  if (routine.has(LibraryCall::kExits) && argument(0) == x86::Value{}) return std::nullopt;
  const auto stream = routine.argument("s");
  const bool is_error = routine.argument("d")
                            ? argument(0) == x86::Value{x86::ValueGraph::kZero, 2}
                            : stream && is_error_stream(function, argument(*stream));
  return is_error ? FailureSite::kErrorMessage : failure_site_of(routine);
}

}  // namespace

CallMeaning meaning_of_call(const x86::Function& function, x86::Function::Index call) {
  const std::string_view symbol = function.image().import_reached_by(function.instruction(call));
  const LibraryCall& routine = x86::library_call(symbol);
  if (routine.arguments == "?")
    return {.site = std::nullopt, .arguments = registers_set_for(function, call)};
  CallMeaning meaning{.site = site_by_arguments(function, call, routine)};
  meaning.computes_result =
      !failure_site_of(routine) && (routine.effect != x86::CallEffect::kSynchronizes ||
                                    routine.role == x86::RetryRole::kComputes);
  std::string letters(routine.arguments);
  if (letters.ends_with('f')) {
    const x86::Value format = function.values().before(call, kArgumentRegs[letters.size() - 1]);
    const auto more = letters_of_format(function.image(), format);
    if (!more) meaning.arguments = registers_set_for(function, call);
    letters += more.value_or("");
  }
  size_t integers = 0;
  x86::Reg real = x86::kXmm0;
  for (const char letter : letters) {
    if (letter == 'r' && real < x86::kXmm0 + 8) meaning.arguments |= x86::bit(real++);
    if (letter == 'r' || integers == kArgumentRegs.size()) continue;
    const x86::RegSet reg = x86::bit(kArgumentRegs[integers++]);
    if (letter != '-') meaning.arguments |= reg;
    if (strchr("pwocsf", letter) != nullptr) meaning.pointers |= reg;
    if (letter == 'n') meaning.lengths |= reg;
  }
  return meaning;
}

}  // namespace ptmon::lab::code
