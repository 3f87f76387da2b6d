#include "lab/runtime/probes/module_table.h"
#include "lab/runtime/probes/ranges.h"
#include "lab/runtime/stepping/memory.h"

namespace ptmon::lab::runtime {
namespace {

using patch::StepInfo;
using Role = StepInfo::Role;
using x86::bit;

constexpr uint64_t kSlot = 8;

class Follower {
 public:
  explicit Follower(const Execution& execution)
      : execution_(execution),
        step_(execution.step),
        site_(execution.step.site),
        flow_(execution.flow),
        registers_(execution.flow.registers) {}

  void run() {
    if (flow_.detour.is_on && execution_.pc() == flow_.detour.join) end_detour();
    if (step_.has(StepInfo::kIsEntry)) enter_function();
    switch (step_.role) {
      case Role::kPlain: return plain();
      case Role::kPush: return push();
      case Role::kPop: return restore(execution_.sp(), format::kRsp);
      case Role::kLeave: return restore(execution_.frame.registers[format::kRbp], format::kRbp);
      case Role::kReturn: return leave_function();
      case Role::kBranch: return branch();
      case Role::kString: return string();
      case Role::kCall: return flow_.detour.is_on ? skip_call() : void();
      case Role::kIndirectCall: return indirect_call();
      case Role::kForeignCall: return begin_foreign_call(execution_) ? void() : skip_call();
      case Role::kNothing: return;
    }
  }

 private:
  struct Inputs {
    Address address = {};
    bool has_address = false;  // and none of it is suppressed
    OriginId origin = kBeforeStepping;
    bool is_suppressed = false;
  };

  [[nodiscard]] bool has_operand() const {
    return site_.shape == patch::Shape::kOperand && site_.size != 0;
  }
  [[nodiscard]] bool writes() const { return has_operand() && site_.action != Action::kRead; }

  [[nodiscard]] Address address_of(const patch::Site& operand) const {
    Address address{.value = operand_address(operand, execution_.header, execution_.frame),
                    .origins = {registers_.origin(operand.base), registers_.origin(operand.index)}};
    if (step_.has(StepInfo::kIsThreadLocal))
      address.value += reinterpret_cast<uint64_t>(__builtin_thread_pointer());
    address.base = address.value;
    if (operand.index != x86::kNoReg)
      address.base -= execution_.frame.registers[operand.index] * operand.scale;
    // A base or an index that the operand lacks counts as a constant, not as unknown.
    const OriginId none = made_by(site_.key, execution_.thread);
    if (operand.base == x86::kNoReg || operand.base == format::kRsp) address.origins[0] = none;
    if (operand.index == x86::kNoReg) address.origins[1] = none;
    return address;
  }

  Inputs gather(RegSet inputs) {
    Inputs found{.is_suppressed = registers_.is_suppressed(inputs)};
    if (is_stepping() && inputs != 0) found.origin = merged(registers_, inputs);
    bool has_origin = inputs != 0;
    if (has_operand()) {
      found.has_address = !registers_.is_suppressed(bit(site_.base) | bit(site_.index));
      found.is_suppressed |= !found.has_address;
      found.address = address_of(site_);
    }
    if (found.has_address && site_.action != Action::kWrite) {
      const Loaded loaded = load_operand(execution_, found.address, site_.size);
      found.is_suppressed |= loaded.is_suppressed;
      found.origin =
          has_origin && is_stepping() ? merged(found.origin, loaded.origin) : loaded.origin;
      has_origin = true;
    }
    const bool names_static = site_.size == 0 && site_.has(patch::Site::kIsInModule);
    if (!has_origin) {
      found.origin = made_by(
          site_.key, execution_.thread,
          names_static ? execution_.header.bias + static_cast<uint64_t>(site_.displacement) : 0);
    }
    return found;
  }

  void attempt_access(const Address& address, OriginId rest) {
    flow_.attempted = {.site = site_.key,
                       .address = address.value,
                       .inputs = {{{address.base, address.origins[0]},
                                   {address.value - address.base, address.origins[1]},
                                   {0, rest},
                                   {0, flow_.branch}}},
                       .check = flow_.check,
                       .input_count = 4,
                       .kind = LastOperation::Kind::kAccess,
                       .writes = writes()};
  }

  void attempt_transfer(uint64_t target, OriginId origin) {
    flow_.attempted = {.site = site_.key,
                       .address = target,
                       .inputs = {{{target, origin}}},
                       .input_count = 1,
                       .kind = LastOperation::Kind::kTransfer};
  }

  // Sends the thread to the instruction at this distance, whose probes run next.
  void go_to(int64_t distance) {
    const auto copy = copy_of(execution_.pc() + static_cast<uint64_t>(distance));
    if (copy) execution_.frame.stub = *copy + patch::kProbeCallStart;
  }

  void skip(RegSet outputs) {
    registers_.suppress(outputs);
    go_to(step_.length);
  }

  void skip_call() {
    skip(kCallerSaved);
    if (!step_.has(StepInfo::kIsTail)) return;
    end_detour();
    execution_.frame.stub = reinterpret_cast<uint64_t>(&ptmon_lab_return_from_probe);
  }

  // A fault at a sound address is not due to the other inputs, so is not suppressed with them.
  [[nodiscard]] bool would_fault(const Inputs& inputs) const {
    uint64_t word = 0;
    return inputs.has_address && !peek(inputs.address.value, site_.size, word);
  }

  // A detour has passed by the tests that made a load or a division safe.
  [[nodiscard]] bool is_unsafe_on_detour(const Inputs& inputs) const {
    return writes() || step_.has(StepInfo::kMayTrap) || would_fault(inputs);
  }

  void plain() {
    // The stack must stay whole, so the frame pointer is trusted to restore it.
    const bool moves_stack = (step_.outputs & bit(format::kRsp)) != 0;
    const Inputs inputs = gather(step_.inputs & ~(moves_stack ? bit(format::kRbp) : 0));
    if (flow_.detour.is_on
            ? inputs.is_suppressed || is_unsafe_on_detour(inputs)
            : execution_.is_point || (inputs.is_suppressed && !would_fault(inputs))) {
      if (writes() && inputs.has_address) suppress_memory(inputs.address.value, site_.size);
      return skip(step_.outputs);
    }
    if (has_operand() || step_.has(StepInfo::kMayTrap))
      attempt_access(inputs.address, step_.has(StepInfo::kDivides) ? divisor() : inputs.origin);
    if (writes()) {
      Definition definition = definition_by(execution_);
      definition.value = inputs.origin;
      definition.steering = steering_of(inputs.address);
      if (step_.has(StepInfo::kIsInFrame)) definition.flags = Definition::kIsSpill;
      store_operand(flow_, inputs.address.value, site_.size, definition);
    }
    registers_.define(step_.outputs, inputs.origin);
  }

  OriginId divisor() {
    return gather(step_.inputs & ~(bit(format::kRax) | bit(format::kRdx))).origin;
  }

  [[nodiscard]] OriginId steering_of(const Address& address) const {
    if (is_from_memory(address.origins[1])) return address.origins[1];
    return is_sum(address.origins[0]) ? address.origins[0] : flow_.branch;
  }

  void push() {
    const Inputs inputs = gather(step_.inputs);
    if (has_operand()) attempt_access(inputs.address, inputs.origin);
    if (inputs.is_suppressed) return suppress_memory(execution_.sp() - kSlot, kSlot);
    Definition definition = definition_by(execution_);
    definition.value = inputs.origin;
    definition.flags = Definition::kIsSpill;
    store(flow_, execution_.sp() - kSlot, kSlot, definition);
  }

  Loaded load_slot(uint64_t slot, x86::Reg base) {
    const OriginId none = made_by(site_.key, execution_.thread);
    const Address address{
        slot, slot, {base == format::kRsp ? none : registers_.origin(base), none}};
    attempt_access(address, none);
    return load(execution_, address, kSlot, true);
  }

  void restore(uint64_t slot, x86::Reg base) {
    const Loaded loaded = load_slot(slot, base);
    registers_.define(step_.outputs, loaded.origin);
    if (loaded.is_suppressed) registers_.suppress(step_.outputs);
  }

  void enter_function() {
    Definition entry = definition_by(execution_, Definition::Kind::kFrame);
    if (execution_.is_birth) entry.kind = Definition::Kind::kSuppressed;
    enter_frame(flow_, execution_.sp(), entry);
    // After a tail call the slot keeps whatever has been written over it.
    if (!std::exchange(flow_.is_in_tail_call, false))
      shadow.fill(execution_.sp(), kSlot,
                  definition_by(execution_, Definition::Kind::kReturnAddress));
  }

  void leave_function() {
    const Loaded loaded = load_slot(execution_.sp(), format::kRsp);
    // A return cannot be left out, so it goes where it was meant to.
    const auto frames = flow_.frames.items();
    if (loaded.is_suppressed && !frames.empty() && frames.back().sp == execution_.sp())
      *reinterpret_cast<uint64_t*>(execution_.sp()) = frames.back().return_address;
    uint64_t target = 0;
    peek(execution_.sp(), kSlot, target);
    attempt_transfer(target, loaded.origin);
    end_detour();
  }

  void end_detour() {
    if (std::exchange(flow_.detour.is_on, false)) registers_.suppress(flow_.detour.outputs);
  }

  void begin_detour() {
    for (const patch::Site& operand : execution_.header.rows<patch::Site>(step_.stores)) {
      if (!registers_.is_suppressed(bit(operand.base)))
        suppress_memory(operand_address(operand, execution_.header, execution_.frame),
                        operand.size);
    }
    flow_.detour = {true, step_.join != 0 ? execution_.pc() + static_cast<uint64_t>(step_.join) : 0,
                    step_.outputs};
  }

  void branch() {
    const Inputs inputs = gather(step_.inputs);
    if (step_.way != 0 && (inputs.is_suppressed || flow_.detour.is_on)) {
      if (!flow_.detour.is_on) begin_detour();
      return go_to(step_.way);
    }
    if (has_operand()) attempt_access(inputs.address, inputs.origin);
    if (!is_from_memory(inputs.origin) && !step_.has(StepInfo::kIsCheck)) return;
    flow_.branch = inputs.origin;
    if (step_.has(StepInfo::kIsCheck)) flow_.check = inputs.origin;
  }

  void string() {
    if (registers_.is_suppressed(step_.inputs) ||
        !follow_ranges(execution_, execution_.is_point || flow_.detour.is_on)) {
      return skip(step_.outputs);
    }
    flow_.attempted = {.site = site_.key, .kind = LastOperation::Kind::kLibraryCall};
    for (const x86::Reg reg : {format::kRdi, format::kRsi, format::kRcx}) {
      if ((step_.inputs & bit(reg)) == 0) continue;
      flow_.attempted.inputs[flow_.attempted.input_count++] = {execution_.frame.registers[reg],
                                                               registers_.origin(reg)};
    }
  }

  void indirect_call() {
    const Inputs inputs = gather(bit(step_.target));
    if (inputs.is_suppressed || flow_.detour.is_on) return skip_call();
    uint64_t target = step_.target != x86::kNoReg ? execution_.frame.registers[step_.target] : 0;
    if (has_operand() && !peek(inputs.address.value, kSlot, target))
      return attempt_access(inputs.address, inputs.origin);
    attempt_transfer(target, inputs.origin);
    if (!copy_of(target) && !begin_foreign_call(execution_)) skip_call();
  }

  const Execution& execution_;
  const StepInfo& step_;
  const patch::Site& site_;
  ThreadFlow& flow_;
  RegisterState& registers_;
};

}  // namespace

void follow(const Execution& execution) { Follower(execution).run(); }

}  // namespace ptmon::lab::runtime
