#include "decoder/snapshot/hits.h"

#include "common/binary/library_calls.h"

namespace ptmon::decoder {
namespace {

using x86::CallEffect;
using x86::Frame;
using x86::Instruction;
using x86::MemoryOperand;

std::optional<uint64_t> address_at_run_time(const x86::Point& point, const MemoryOperand& operand,
                                            const format::Registers& registers) {
  auto address = operand.address(registers);
  if (address && operand.is_absolute()) *address += point.module.bias;
  return address;
}

// Some emulators raise a watchpoint for accesses that only come near it.
bool may_have_touched(const x86::Point& point, format::Registers registers,
                      const format::Watch& watch) {
  const Instruction& instruction = point.instruction();
  registers.known &= ~instruction.outputs;
  for (const MemoryOperand& operand : instruction.memory) {
    if (!operand.accesses()) continue;
    const auto address = address_at_run_time(point, operand, registers);
    if (!address || x86::Range{*address, *address + operand.size}.overlaps(
                        {watch.address, watch.address + watch.length})) {
      return true;
    }
  }
  return false;
}

// A string instruction has two operands, and moves both pointers as it goes.
bool wrote(const Instruction& instruction, const format::Registers& registers, uint64_t address) {
  const MemoryOperand* store = instruction.store();
  const MemoryOperand* load = instruction.load();
  if (store == nullptr || load == nullptr || store == load) return store != nullptr;
  const auto gap = [&](const MemoryOperand& operand) {
    return operand.address(registers).value_or(0) - address;
  };
  return gap(*store) < gap(*load);
}

// Moves the innermost frame back to the instruction that made the access.
bool rewind(const Snapshot& snapshot, const format::Watch& watch, Access& access) {
  Frame& frame = access.frames.front();
  const auto next = snapshot.point_at(frame.registers.pc());
  const auto previous = snapshot.point_at(frame.registers.pc() - 1);
  if (previous && previous->instruction().flow == x86::Flow::kNext &&
      may_have_touched(*previous, frame.registers, watch)) {
    access.point = previous;
    frame.interrupted = false;
    return true;
  }
  // A string instruction traps between its rounds, before it is done.
  if (next && next->instruction().repeats) {
    access.point = next;
    return true;
  }
  // A call through a watched pointer traps at the callee's first instruction.
  if (access.frames.size() < 2 ||
      (next && next->instruction().address != next->function->entry())) {
    return false;
  }
  access.frames.erase(access.frames.begin());
  access.point = snapshot.point_at(access.frames.front().site());
  return access.point && access.point->instruction().load() != nullptr;
}

bool is_service(std::string_view routine) {
  const CallEffect effect = x86::effect_of(routine);
  return effect == CallEffect::kAllocates || effect == CallEffect::kFrees ||
         effect == CallEffect::kSynchronizes;
}

bool is_inside_runtime_service(const Snapshot& snapshot, const Access& access) {
  if (!access.point->module.is_runtime) return false;
  for (const Frame& frame : access.frames) {
    if (snapshot.is_in_monitor(frame.site())) return true;
    const auto module = snapshot.module_at(frame.site());
    if (is_service(snapshot.catalog().site(snapshot.site_at(frame.site())).function)) return true;
    if (!module || module->is_runtime) continue;
    const auto call = snapshot.point_at(frame.site());
    return call && is_service(call->import());
  }
  // The saved stack ends inside the runtime, so it does not show who called.
  return true;
}

}  // namespace

std::optional<Access> explain_position(const Snapshot& snapshot,
                                       const format::Registers& registers) {
  const auto point = snapshot.point_at(registers.pc());
  const MemoryOperand* operand = point ? point->instruction().access() : nullptr;
  const auto address =
      operand != nullptr ? address_at_run_time(*point, *operand, registers) : std::nullopt;
  if (!address) return std::nullopt;
  return Access{point, {{registers, true}}, *address, operand->size, operand->writes};
}

std::optional<Access> explain_hit(const Snapshot& snapshot, const Dump::Hit& hit,
                                  const format::Watch& watch) {
  if (watch.mode == format::WatchMode::kExecute) {
    auto access = explain_position(snapshot, hit.head.registers);
    if (access) access->frames = snapshot.stack_of(hit);
    return access;
  }
  Access access{std::nullopt, snapshot.stack_of(hit), watch.address, watch.length,
                watch.mode == format::WatchMode::kWriteOnly};
  // Without the binary, a read cannot be told from a write.
  if (access.frames.empty() || !rewind(snapshot, watch, access) ||
      is_inside_runtime_service(snapshot, access)) {
    return std::nullopt;
  }
  access.writes |= wrote(access.point->instruction(), hit.head.registers, watch.address);
  return access;
}

}  // namespace ptmon::decoder
