// Records the values of functions where they begin and end. This makes no step and takes no time on
// the scheduler's clock, so a schedule gives the same order with these probes as without.

#include "lab/runtime/scheduler/log.h"

namespace ptmon::lab::runtime {
namespace {

using format::CallEnd;
using format::FunctionVariable;
using format::Storage;

struct OpenCall {
  uint64_t sp;
  const patch::Site* entry;
  LoggedCall* logged;  // null if the log was full
  bool has_tail_called = false;
};

using CallStack = List<OpenCall, 1024>;

[[gnu::tls_model("initial-exec")]] constinit thread_local CallStack* call_stack = nullptr;

std::span<const FunctionVariable> variables_of(const patch::Site& entry) {
  return header_of(entry).rows<FunctionVariable>(
      {static_cast<uint32_t>(entry.displacement), entry.size});
}

uint64_t* values_of(LoggedCall& call) { return reinterpret_cast<uint64_t*>(&call + 1); }

uint64_t widened(uint64_t value, const FunctionVariable& variable) {
  const unsigned spare = 64U - 8U * variable.size;
  value <<= spare;
  return variable.type == format::ValueType::kSigned
             ? static_cast<uint64_t>(static_cast<int64_t>(value) >> spare)
             : value >> spare;
}

// Returns a bit for each variable that it could read. Parameters are read only at the entry, and a
// pointer's fields always through the pointer as it was then.
uint32_t read_variables(const OpenCall& call, const ProbeFrame* entry, const uint64_t* result) {
  const auto variables = variables_of(*call.entry);
  uint64_t* at_entry = values_of(*call.logged);
  uint64_t* values = entry != nullptr ? at_entry : at_entry + variables.size();
  uint32_t known = 0;
  for (size_t index = 0; index < variables.size(); ++index) {
    const FunctionVariable& variable = variables[index];
    uint64_t value = 0;
    bool is_known = false;
    if (variable.storage == Storage::kRegister && entry != nullptr) {
      value = entry->registers[variable.base];
      is_known = true;
    } else if (variable.storage == Storage::kStack && entry != nullptr) {
      is_known = peek(call.sp + variable.offset, variable.size, value);
    } else if (variable.storage == Storage::kStatic) {
      is_known = peek(header_of(*call.entry).bias + variable.offset, variable.size, value);
    } else if (variable.storage == Storage::kBehind) {
      is_known = at_entry[variable.base] != 0 &&
                 peek(at_entry[variable.base] + variable.offset, variable.size, value);
    } else if (variable.storage == Storage::kResult && result != nullptr) {
      value = *result;
      is_known = true;
    }
    values[index] = is_known ? widened(value, variable) : 0;
    known |= (is_known ? 1U : 0U) << index;
  }
  return known;
}

void end_call(const OpenCall& call, CallEnd end, const uint64_t* result) {
  if (call.logged == nullptr) return;
  if (end != CallEnd::kUnseen) call.logged->known_at_exit = read_variables(call, nullptr, result);
  call.logged->left = events_so_far();
  call.logged->end = end;
}

void begin_call(CallStack& stack, const patch::Site& site, const ProbeFrame& frame) {
  const uint64_t sp = frame.registers[format::kRsp];
  for (; stack.count > 0 && stack.items().back().sp == sp && !stack.items().back().has_tail_called;
       --stack.count) {
    // A loop may lead back to the first instruction.
    if (stack.items().back().entry == &site) return;
    end_call(stack.items().back(), CallEnd::kUnseen, nullptr);
  }
  const auto open = stack.items();
  OpenCall* call = stack.add();
  if (call == nullptr) return;
  CallLog& log = arena()->calls;
  const uint64_t size = LoggedCall::kWords + 2 * uint64_t{site.size};
  const uint64_t start = log.used.fetch_add(size);
  *call = {sp, &site, nullptr};
  if (start + size > log.words.size()) return;
  call->logged = reinterpret_cast<LoggedCall*>(&log.words[start]);
  *call->logged = {.function = 0,
                   .caller = open.empty() ? 0 : open.back().entry->key,
                   .thread = this_thread->number,
                   .order = this_thread->calls_begun++,
                   .entered = events_so_far(),
                   .left = 0,
                   .known_at_entry = 0,
                   .known_at_exit = 0,
                   .variables = site.size,
                   .end = CallEnd::kOpen};
  call->logged->known_at_entry = read_variables(*call, &frame, nullptr);
  call->logged->function = site.key;
}

}  // namespace

void on_boundary(const patch::Site& site, const ProbeFrame& frame) {
  if (scheduled_thread() == nullptr) return;
  const Inside inside;
  if (call_stack == nullptr)
    call_stack = reinterpret_cast<CallStack*>(os::map_pages(sizeof(CallStack)));
  if (call_stack == nullptr) return;
  CallStack& open = *call_stack;
  const uint64_t sp = frame.registers[format::kRsp];
  for (; open.count > 0 && open.items().back().sp < sp; --open.count)
    end_call(open.items().back(), CallEnd::kUnseen, nullptr);
  if (site.shape == patch::Shape::kEntry) return begin_call(open, site, frame);
  // A function that has left by a tail call returns with its callee.
  if (site.shape == patch::Shape::kTailCall) {
    if (open.count > 0) open.storage[open.count - 1].has_tail_called = true;
    return;
  }
  const bool has_result = site.shape == patch::Shape::kReturn;
  for (; open.count > 0 && open.items().back().sp == sp; --open.count) {
    end_call(open.items().back(), CallEnd::kReturned,
             has_result ? &frame.registers[format::kRax] : nullptr);
  }
}

void fail_open_calls() {
  if (call_stack == nullptr) return;
  for (const OpenCall& call : call_stack->items()) end_call(call, CallEnd::kFailed, nullptr);
  call_stack->count = 0;
}

}  // namespace ptmon::lab::runtime
