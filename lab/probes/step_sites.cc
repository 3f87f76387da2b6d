#include "lab/probes/step_sites.h"

#include <algorithm>
#include <bit>
#include <set>

#include "analysis/x86/control_dependence.h"
#include "common/binary/library_calls.h"
#include "common/binary/zydis.h"

namespace ptmon::lab {
namespace {

using patch::Shape;
using patch::StepInfo;
using Role = StepInfo::Role;
using x86::bit;
using x86::CallEffect;
using x86::Function;
using x86::Instruction;
using x86::Operation;
using x86::RegSet;

constexpr size_t kMostRegionStores = 32;
constexpr size_t kMostRegionBlocks = 256;
constexpr size_t kLongestSetUp = 32;

RegSet address_registers(const x86::MemoryOperand& operand) {
  return bit(operand.base) | bit(operand.index);
}

RegSet first_arguments(size_t count) {
  RegSet registers = 0;
  for (const x86::Reg reg : std::span(x86::kArgumentRegs).first(count)) registers |= bit(reg);
  return registers;
}

// The code does not say how many arguments a routine takes. A register that is set before the call
// and never read can be for nothing else.
size_t count_arguments(std::span<const Instruction> before) {
  RegSet read = 0;
  RegSet written = 0;
  RegSet unread = 0;
  bool follows_call = false;
  for (size_t back = 1; back <= std::min(before.size(), kLongestSetUp); ++back) {
    const Instruction& earlier = before[before.size() - back];
    follows_call = earlier.flow == x86::Flow::kCall;
    if (earlier.flow != x86::Flow::kNext && earlier.flow != x86::Flow::kBranch) break;
    unread |= earlier.outputs & bit(earlier.destination.reg) & ~read & ~written;
    written |= earlier.outputs;
    read |= earlier.inputs | address_registers(earlier.memory[0]);
  }
  size_t count = follows_call && (written & bit(format::kRdi)) == 0 ? 0 : 1;
  for (size_t index = 1; index < x86::kArgumentRegs.size(); ++index) {
    if ((unread & bit(x86::kArgumentRegs[index])) != 0) count = index + 1;
  }
  return count;
}

size_t arguments_in(const patch::Site& range) {
  switch (range.shape) {
    case Shape::kText: return 1;
    case Shape::kTextUpTo:
    case Shape::kFindCharacter:
    case Shape::kTwoTexts:
    case Shape::kCompareText:
    case Shape::kCopyText:
    case Shape::kAppendText: return 2;
    case Shape::kBuffer: return range.index == format::kRsi ? 2 : 3;
    case Shape::kObject:
    case Shape::kOperand: return 0;
    default: return 3;
  }
}

uint16_t traits_of_import(std::string_view name, const patch::Site& range) {
  const CallEffect effect = x86::effect_of(name);
  uint16_t traits = 0;
  if (x86::never_returns(effect)) traits |= StepInfo::kNeverReturns;
  if (effect == CallEffect::kFrees ||
      (effect == CallEffect::kAllocates && name != "posix_memalign"))
    traits |= StepInfo::kUsesHeap;
  if (effect == CallEffect::kAllocates && !name.starts_with("str"))
    traits |= StepInfo::kAllocatesRaw;
  if (name.starts_with("realloc")) traits |= StepInfo::kMovesBlock;
  if (effect == CallEffect::kSynchronizes) traits |= StepInfo::kSynchronizes;
  if (effect == CallEffect::kSynchronizes && name.ends_with("lock")) traits |= StepInfo::kLocks;
  const bool is_loose = range.shape == Shape::kBuffer || range.shape == Shape::kItems ||
                        range.shape == Shape::kObject;
  if (is_loose && range.action != Action::kRead && effect != CallEffect::kFills)
    traits |= StepInfo::kWritesAtMost;
  if (range.shape >= Shape::kCopyText && range.shape <= Shape::kAppendTextUpTo)
    traits |= StepInfo::kWritesText;
  for (const std::string_view part : {"printf", "gets", "scanf"}) {
    if (name.find(part) != std::string_view::npos) traits |= StepInfo::kWritesText;
  }
  return traits;
}

// Whether the result is a constant whatever the registers hold, as with `vpxor xmm0, xmm0, xmm0`.
bool ignores_its_inputs(const x86::Decoded& decoded, const Instruction& instruction) {
  constexpr std::array kMnemonics{ZYDIS_MNEMONIC_XORPD, ZYDIS_MNEMONIC_VPXOR, ZYDIS_MNEMONIC_VXORPS,
                                  ZYDIS_MNEMONIC_VXORPD, ZYDIS_MNEMONIC_PCMPEQD};
  return std::ranges::count(kMnemonics, decoded.instruction.mnemonic) != 0 &&
         instruction.access() == nullptr && std::has_single_bit(instruction.inputs);
}

class StepDescriber {
 public:
  StepDescriber(const x86::Image& image, const ModuleCode& code, const Routine& routine)
      : image_(image),
        code_(code),
        ops_(code.ops_of(routine)),
        function_(image.function_containing(routine.range.begin)) {
    if (function_ != nullptr) control_.emplace(*function_);
  }

  std::vector<StepSite> run() {
    std::vector<StepSite> sites;
    for (const CodeOp& op : ops_) {
      x86::Decoded decoded;
      decoded.read(image_.bytes_at(op.address));
      instructions_.push_back(to_instruction(decoded, op.address));
      Instruction& instruction = instructions_.back();
      if (ignores_its_inputs(decoded, instruction)) instruction.inputs = 0;
      StepInfo& step = sites.emplace_back(describe(op, instruction)).record;
      if (&op == ops_.data() && image_.starts_function(op.address))
        step.traits |= StepInfo::kIsEntry;
      const bool stores = step.site.action != Action::kRead || step.role == Role::kPush;
      if (stores || step.has(StepInfo::kIsEntry) || step.has(StepInfo::kIsTail) ||
          step.role == Role::kForeignCall || step.role == Role::kIndirectCall ||
          step.role == Role::kString || (&op != ops_.data() && (&op)[-1].calls())) {
        step.traits |= StepInfo::kIsCounted;
      }
    }
    return sites;
  }

 private:
  [[nodiscard]] patch::Site site_of(const x86::MemoryOperand& operand) const {
    patch::Site site{.displacement = operand.displacement,
                     .size = operand.accesses() ? operand.size : uint16_t{0},
                     .base = operand.base,
                     .index = operand.index,
                     .scale = operand.scale};
    if (operand.writes) site.action = operand.reads ? Action::kUpdate : Action::kWrite;
    if (operand.is_absolute() && operand.displacement != 0 &&
        image_.extent().contains(static_cast<uint64_t>(site.displacement)))
      site.flags |= patch::Site::kIsInModule;
    return site;
  }

  [[nodiscard]] bool is_in_frame(const CodeOp& op, const x86::MemoryOperand& operand) const {
    return operand.index == x86::kNoReg && !operand.thread_local_storage &&
           (operand.base == format::kRsp || operand.base == format::kRbp) &&
           (op.site == CodeOp::kNoSite || code_.sites[op.site].is_in_frame);
  }

  [[nodiscard]] bool is_tail_call(const Instruction& instruction) const {
    const auto index =
        function_ != nullptr ? function_->index_at(instruction.address) : std::nullopt;
    return instruction.flow == x86::Flow::kJump && index && function_->is_tail_call(*index);
  }

  StepSite describe(const CodeOp& op, const Instruction& instruction) {
    const x86::MemoryOperand& operand =
        instruction.access() != nullptr ? *instruction.access() : instruction.memory[0];
    StepSite result;
    StepInfo& step = result.record;
    step.site = site_of(operand);
    step.length = instruction.length;
    step.inputs = instruction.inputs & ~bit(format::kRsp);
    step.outputs = instruction.outputs;
    if (operand.thread_local_storage) step.traits |= StepInfo::kIsThreadLocal;
    if (is_in_frame(op, operand)) step.traits |= StepInfo::kIsInFrame;
    const bool has_range =
        op.site != CodeOp::kNoSite && code_.sites[op.site].record.shape != Shape::kOperand;
    if (has_range) step.site = code_.sites[op.site].record;
    if (op.calls() || is_tail_call(instruction)) {
      describe_call(op, instruction, step);
    } else if (op.kind == CodeOp::Kind::kBranch || op.kind == CodeOp::Kind::kIndirectJump) {
      describe_branch(instruction, result);
    } else if (has_range) {
      step.role = Role::kString;
      step.inputs = (step.inputs & ~bit(x86::kFlags)) | address_registers(instruction.memory[0]) |
                    address_registers(instruction.memory[1]);
    } else {
      describe_plain(op, instruction, step);
    }
    return result;
  }

  static void describe_plain(const CodeOp& op, const Instruction& instruction, StepInfo& step) {
    if (op.kind != CodeOp::Kind::kPlain) {
      step.role = op.kind == CodeOp::Kind::kReturn ? Role::kReturn : Role::kNothing;
      return;
    }
    switch (instruction.operation) {
      case Operation::kNop: step.role = Role::kNothing; break;
      case Operation::kPush: step.role = Role::kPush; break;
      case Operation::kPop: step.role = Role::kPop; break;
      case Operation::kLeave: step.role = Role::kLeave; break;
      case Operation::kLoadAddress:
        step.inputs |= address_registers(instruction.memory[0]) & ~bit(format::kRsp);
        break;
      case Operation::kDivide: step.traits |= StepInfo::kMayTrap | StepInfo::kDivides; break;
      case Operation::kSystemCall:
        step.traits |= StepInfo::kMayTrap;
        step.inputs = bit(format::kRax) | first_arguments(3);
        break;
      default: break;
    }
  }

  void describe_call(const CodeOp& op, const Instruction& instruction, StepInfo& step) const {
    if (!op.calls()) step.traits |= StepInfo::kIsTail;
    const std::string_view import = image_.import_reached_by(instruction);
    if (import.empty() && op.is_direct() && code_.op_at(op.target) != nullptr) {
      step.role = Role::kCall;
      return;
    }
    step.role = import.empty() && !op.is_direct() ? Role::kIndirectCall : Role::kForeignCall;
    if (step.role == Role::kIndirectCall && instruction.load() == nullptr)
      step.target = instruction.destination.reg;
    step.traits |= traits_of_import(import, step.site);
    const size_t count = count_arguments(std::span(instructions_).first(instructions_.size() - 1));
    const bool takes_one =
        step.has(StepInfo::kLocks) || x86::effect_of(import) == CallEffect::kFrees;
    step.inputs = first_arguments(takes_one ? 1 : std::max(count, arguments_in(step.site)));
  }

  [[nodiscard]] bool can_return(Function::BlockId block) const {
    return control_->returns_from(block) || control_->way_out_of(block);
  }

  // What any way from the branch to its join may write.
  void note_effects(Function::BlockId branch, std::optional<Function::BlockId> join,
                    StepSite& result) const {
    const auto blocks = function_->blocks();
    std::set<Function::BlockId> seen;
    for (std::vector pending = blocks[branch].successors;
         !pending.empty() && seen.size() < kMostRegionBlocks;) {
      const Function::BlockId id = pending.back();
      pending.pop_back();
      if (id == join || !can_return(id) || !seen.insert(id).second) continue;
      pending.insert(pending.end(), blocks[id].successors.begin(), blocks[id].successors.end());
      for (Function::Index index = blocks[id].first; index <= blocks[id].last; ++index) {
        const Instruction& each = function_->instruction(index);
        result.record.outputs |= function_->calls(index) ? bit(format::kRax) : each.outputs;
        const x86::MemoryOperand* store = each.store();
        const CodeOp* op = code_.op_at(each.address);
        if (store != nullptr && op != nullptr && result.stores.size() < kMostRegionStores &&
            (store->is_absolute() || is_in_frame(*op, *store))) {
          result.stores.push_back(site_of(*store));
        }
      }
    }
    // The callee-saved registers are restored before the return, so they are no outputs.
    if (!join) result.record.outputs &= ~x86::kCalleeSaved;
  }

  void describe_branch(const Instruction& instruction, StepSite& result) const {
    StepInfo& step = result.record;
    step.role = Role::kBranch;
    step.outputs = 0;
    const auto index =
        function_ != nullptr ? function_->index_at(instruction.address) : std::nullopt;
    if (!index) return;
    const auto blocks = function_->blocks();
    const Function::BlockId block = function_->block_of(*index);
    const auto distance_to = [&](Function::BlockId id) {
      return static_cast<int32_t>(function_->instruction(blocks[id].first).address -
                                  instruction.address);
    };
    std::vector<Function::BlockId> ways = blocks[block].successors;
    const auto gives_up = [&](Function::BlockId id) {
      return !can_return(id) && (can_return(block) || blocks[id].successors.empty());
    };
    if (std::erase_if(ways, gives_up) > 0) step.traits |= StepInfo::kIsCheck;
    const auto way_out = control_->way_out_of(block);
    if (!way_out && ways.empty()) return;
    step.join = step.way = distance_to(way_out ? *way_out : ways.back());
    if (!way_out || ways.size() < 2) return;
    const auto join = control_->join_of(block);
    step.join = join ? distance_to(*join) : 0;
    note_effects(block, join, result);
  }

  const x86::Image& image_;
  const ModuleCode& code_;
  std::span<const CodeOp> ops_;
  const Function* function_;
  std::optional<x86::ControlDependence> control_;
  std::vector<Instruction> instructions_;
};

}  // namespace

std::vector<StepSite> describe_steps(const x86::Image& image, const ModuleCode& code,
                                     const Routine& routine) {
  return StepDescriber(image, code, routine).run();
}

}  // namespace ptmon::lab
