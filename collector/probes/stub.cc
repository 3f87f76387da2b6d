#include "collector/probes/stub.h"

#include <bit>

#include "collector/probes/recorder.h"
#include "collector/state/probe_log.h"
#include "collector/state/stub_map.h"
#include "common/binary/zydis.h"
#include "common/patching/copier.h"

namespace ptmon::collector {
namespace {

using format::Accessor;
using format::ProbedOp;
using format::SiteKind;
using x86::Operand;
using Sites = std::span<WantedSite* const>;

constexpr int32_t kRedZone = 128;
constexpr int32_t kWord = 8;

// An instruction, and how a stub can learn the value that it reads or writes.
struct Subject {
  Subject(recovery::Code& code, const ListedOp& listed) : op(listed) {
    decoded.read(code.bytes_at(op.address));
    instruction = to_instruction(decoded, op.address);
  }

  [[nodiscard]] const x86::MemoryOperand& memory() const { return *instruction.access(); }
  [[nodiscard]] bool is_legacy() const {
    return decoded.instruction.encoding == ZYDIS_INSTRUCTION_ENCODING_LEGACY;
  }
  [[nodiscard]] bool is_atomic() const {
    return (decoded.instruction.attributes & ZYDIS_ATTRIB_HAS_LOCK) != 0 ||
           decoded.instruction.mnemonic == ZYDIS_MNEMONIC_XCHG;
  }
  [[nodiscard]] bool counts() const {
    const ZydisMnemonic mnemonic = decoded.instruction.mnemonic;
    return mnemonic == ZYDIS_MNEMONIC_INC || mnemonic == ZYDIS_MNEMONIC_DEC ||
           ((mnemonic == ZYDIS_MNEMONIC_ADD || mnemonic == ZYDIS_MNEMONIC_SUB) &&
            instruction.source.kind == Operand::Kind::kImmediate &&
            instruction.source.immediate != 0);
  }

  // The other operand of a plain move, which holds the very value. Null for anything else.
  [[nodiscard]] const Operand* moved() const {
    const bool moves = instruction.operation == x86::Operation::kMove ||
                       instruction.operation == x86::Operation::kSignExtend;
    const Operand& other = memory().writes ? instruction.source : instruction.destination;
    const ZydisRegister named = decoded.storage[memory().writes ? 1 : 0].reg.value;
    if (!moves || !is_legacy()) return nullptr;
    if (other.kind == Operand::Kind::kImmediate) return &other;
    const bool is_high_byte = named >= ZYDIS_REGISTER_AH && named <= ZYDIS_REGISTER_BH;
    return other.kind == Operand::Kind::kRegister && other.reg < x86::kRegCount && !is_high_byte
               ? &other
               : nullptr;
  }

  // The stub reads the operand itself, just before the instruction does. Afterwards another thread
  // could have unmapped it. A masked load may leave out bytes that a plain one would fault on.
  [[nodiscard]] bool is_read_first() const {
    return moved() == nullptr && memory().reads && is_legacy() && !is_atomic() &&
           memory().size <= kWord && std::has_single_bit(memory().size);
  }

  const ListedOp& op;
  x86::Decoded decoded;
  x86::Instruction instruction;
};

class StubBuilder {
 public:
  StubBuilder(recovery::Code& code, std::span<const ListedOp> ops, Arena& arena)
      : code_(code),
        ops_(ops),
        arena_(arena),
        out_(static_cast<int64_t>(arena.here())),
        copier_(ops.front().address, ops.back().end(), out_, 0) {}

  Stub build(Sites sites) {
    Stub stub{.first_site = probed_sites.count};
    // For each site, the return address that an unwinder is shown.
    for (const WantedSite* site : sites) out_.put_value(site->address + 1);
    stub.entry = arena_.here() + out_.here();
    size_t done = 0;
    for (const ListedOp& op : ops_) {
      size_t count = 0;
      while (done + count < sites.size() && sites[done + count]->address == op.address) ++count;
      copier_.begin(op);
      if (count == 0) {
        copy(op);
      } else {
        copy_with_probe(Subject(code_, op), sites.subspan(done, count), done * kWord);
      }
      done += count;
    }
    if (!has_left_) copier_.leave_after(ops_.back());
    stub.end_site = probed_sites.count;
    finish();
    return stub;
  }

 private:
  void copy(const ListedOp& op) { copier_.copy(op, code_.bytes_at(op.address)); }

  void copy_with_probe(const Subject& subject, Sites sites, size_t return_slot) {
    const ListedOp& op = subject.op;
    const bool is_call = sites[0]->planned.kind != SiteKind::kOperand;
    const bool is_before =
        is_call || !subject.memory().reads || op.kind != x86::CodeOp::Kind::kPlain;
    const auto id = static_cast<uint32_t>(probed_sites.count);
    for (const WantedSite* site : sites) add_site(subject, *site, is_before, site != sites.back());
    if (is_call) {
      put_into_arguments(x86::kArgumentRegs[sites[0]->planned.argument],
                         offsetof(ProbeArguments, operand));
    } else {
      put_operand(subject);
    }
    if (!is_before) {
      copy(op);
      copier_.mark_at(op.end(), 0);
    }
    if (const Operand* moved = is_call ? nullptr : subject.moved()) put_value(*moved);
    put_call(is_before ? op.address : op.end(), id, return_slot);
    if (!is_before) return;
    // A copy of a call would spoil the processor's prediction of returns, so the original runs.
    has_left_ = &op == &ops_.back() && &op != ops_.data();
    if (has_left_) return out_.put_relative({0xe9}, out_.outside(op.address));
    copy(op);
  }

  void add_site(const Subject& subject, const WantedSite& wanted, bool is_before, bool has_next) {
    const format::PlanSite& planned = wanted.planned;
    ProbedSite site{.head = {.address = wanted.address,
                             .id = static_cast<uint16_t>(probed_sites.count),
                             .variable = wanted.variable,
                             .size = planned.value_size,
                             .is_probed_after = !is_before},
                    .displacement = planned.displacement,
                    .object_offset = planned.object_offset,
                    .has_next = has_next,
                    .stub_begin = ops_.front().address,
                    .stub_end = ops_.back().end()};
    if (planned.kind == SiteKind::kOperand) {
      describe_operand(subject, site);
    } else {
      site.head.op = planned.kind == SiteKind::kReadingCall   ? ProbedOp::kRead
                     : planned.kind == SiteKind::kWritingCall ? ProbedOp::kWrite
                                                              : ProbedOp::kFree;
    }
    if (site.head.op == ProbedOp::kRead) site.flags |= Accessor::kReads;
    if (site.head.op == ProbedOp::kFree) site.flags |= Accessor::kFrees;
    const auto frame = code_.frame_base(wanted.address);
    if (frame && (frame->reg == format::kRsp || frame->reg == format::kRbp)) {
      site.frame_offset = static_cast<int32_t>(frame->offset);
      site.is_frame_in_rbp = frame->reg == format::kRbp;
    }
    probed_sites.sites[probed_sites.count] = site;
    ++probed_sites.count;
  }

  static void describe_operand(const Subject& subject, ProbedSite& site) {
    const x86::MemoryOperand& memory = subject.memory();
    site.head.op = !memory.writes ? ProbedOp::kRead
                   : memory.reads ? ProbedOp::kUpdate
                                  : ProbedOp::kWrite;
    site.is_global = memory.is_absolute();
    const int32_t skip = site.displacement;
    const int32_t size = site.head.size;
    if ((subject.moved() != nullptr || subject.is_read_first()) && size > 0 && skip >= 0 &&
        skip + size <= memory.size && skip % kWord + size <= kWord)
      site.flags |= Accessor::kHasValue;
    if (subject.is_atomic()) site.flags |= Accessor::kIsAtomic;
    if (site.head.op == ProbedOp::kUpdate) site.flags |= Accessor::kUpdates;
    if (site.head.op == ProbedOp::kUpdate && subject.counts()) site.flags |= Accessor::kCounts;
  }

  // The end of an instruction whose memory operand is a field of the thread's ProbeArguments.
  void put_argument_operand(unsigned reg, size_t field) {
    out_.put({static_cast<uint8_t>(0x04 | (reg & 7) << 3), 0x25});
    out_.put_value(probe_arguments_offset() + static_cast<int32_t>(field));
  }

  void put_into_arguments(x86::Reg reg, size_t field) {
    const unsigned number = x86::encoding_of(reg);
    out_.put({0x64, static_cast<uint8_t>(number < 8 ? 0x48 : 0x4c), 0x89});  // mov fs:[field], reg
    put_argument_operand(number, field);
  }

  void put_value(const Operand& moved) {
    constexpr size_t kField = offsetof(ProbeArguments, value);
    if (moved.kind == Operand::Kind::kImmediate) {
      out_.put({0x64, 0x48, 0xc7});  // mov qword fs:[value], immediate
      put_argument_operand(0, kField);
      out_.put_value(static_cast<int32_t>(moved.immediate));
    } else if (moved.reg < x86::kGeneralCount) {
      put_into_arguments(moved.reg, kField);
    } else {
      const unsigned number = moved.reg - x86::kXmm0;
      out_.put({0x64, static_cast<uint8_t>(number < 8 ? 0x40 : 0x44), 0x0f, 0x11});  // movups
      put_argument_operand(number, kField);
    }
  }

  void put_operand(const Subject& subject) {
    const x86::MemoryOperand& memory = subject.memory();
    out_.move_stack(-kRedZone);
    copier_.mark(subject.op, kRedZone);
    out_.put({0x50});  // push rax
    rax_marks_.insert(out_.here());
    copier_.mark(subject.op, kRedZone + kWord);
    if (subject.op.field != 0) {
      out_.put_relative({0x48, 0x8d, 0x05}, out_.outside(subject.op.target));  // lea rax, [global]
    } else {
      out_.put_with_operand(0x8d, 0, memory, kRedZone + kWord);  // lea rax, operand
    }
    put_into_arguments(format::kRax, offsetof(ProbeArguments, operand));
    if (subject.is_read_first()) {
      if (memory.size == kWord) out_.put({0x48});
      if (memory.size < 4) out_.put({0x0f});
      const uint8_t load = memory.size == 1 ? 0xb6 : memory.size == 2 ? 0xb7 : 0x8b;
      out_.put({load, 0x00});  // mov or movzx rax, [rax]
      put_into_arguments(format::kRax, offsetof(ProbeArguments, value));
    }
    out_.put({0x58});  // pop rax
    copier_.mark(subject.op, kRedZone);
    out_.move_stack(kRedZone);
    copier_.mark(subject.op, 0);
  }

  // `position` is where the program stands meanwhile.
  void put_call(uintptr_t position, uint32_t id, size_t return_slot) {
    out_.move_stack(-kRedZone);
    copier_.mark_at(position, kRedZone);
    out_.put_relative({0xff, 0x35}, static_cast<int64_t>(return_slot));  // push [return address]
    copier_.mark_at(position, kRedZone + kWord);
    out_.put({0x68});  // push id
    out_.put_value(id);
    copier_.mark_at(position, kRedZone + 2 * kWord);
    out_.put_relative({0xff, 0x15}, out_.outside(arena_.entry_slot()));  // call [entry]
    out_.move_stack(kRedZone + 2 * kWord);
    copier_.mark_at(position, 0);
  }

  void finish() {
    const std::vector<x86::PcMapping>& marks = copier_.marks();
    for (size_t i = 0; i < marks.size(); ++i) {
      const uint32_t end = i + 1 < marks.size() ? marks[i + 1].copy : out_.here();
      if (end == marks[i].copy) continue;
      stub_map.add({.begin = arena_.here() + marks[i].copy,
                    .original = ops_.front().address + marks[i].original,
                    .size = end - marks[i].copy,
                    .depth = marks[i].depth,
                    .has_pushed_rax = rax_marks_.contains(marks[i].copy)});
    }
    arena_.put(out_.take());
  }

  recovery::Code& code_;
  std::span<const ListedOp> ops_;
  Arena& arena_;
  x86::Assembler out_;
  x86::Copier copier_;
  std::set<uint32_t> rax_marks_;
  bool has_left_ = false;
};

}  // namespace

bool can_probe(recovery::Code& code, const ListedOp& op, const format::PlanSite& site) {
  using Kind = x86::CodeOp::Kind;
  if (!op.is_ordinary || op.is_nop || site.value_size > kWord) return false;
  if (site.kind != SiteKind::kOperand) {
    return site.argument < x86::kArgumentRegs.size() &&
           (op.calls() || op.kind == Kind::kJump || op.kind == Kind::kIndirectJump);
  }
  const Subject subject(code, op);
  const ZydisDecodedInstruction& raw = subject.decoded.instruction;
  const x86::MemoryOperand* memory = subject.instruction.access();
  if (memory == nullptr) return false;
  // The operand of a string instruction, a gather or a bit test is not all that it accesses.
  const bool has_plain_address =
      raw.address_width == 64 && (raw.attributes & ZYDIS_ATTRIB_HAS_MODRM) != 0 &&
      (raw.attributes & (ZYDIS_ATTRIB_HAS_SEGMENT_FS | ZYDIS_ATTRIB_HAS_SEGMENT_GS)) == 0 &&
      (memory->index == x86::kNoReg || memory->index < x86::kGeneralCount) &&
      std::ranges::none_of(subject.decoded.operands(),
                           [](const ZydisDecodedOperand& operand) {
                             return operand.type == ZYDIS_OPERAND_TYPE_MEMORY &&
                                    operand.mem.type != ZYDIS_MEMOP_TYPE_MEM;
                           }) &&
      (raw.opcode_map != ZYDIS_OPCODE_MAP_0F || (raw.opcode & 0xe7) != 0xa3);
  const bool moves_stack = (subject.instruction.outputs & x86::bit(format::kRsp)) != 0 ||
                           raw.mnemonic == ZYDIS_MNEMONIC_PUSH ||
                           raw.mnemonic == ZYDIS_MNEMONIC_POP;
  return has_plain_address && (op.kind != Kind::kPlain || !moves_stack);
}

Stub put_stub(recovery::Code& code, std::span<const ListedOp> ops, Sites sites, Arena& arena) {
  return StubBuilder(code, ops, arena).build(sites);
}

}  // namespace ptmon::collector
