#include "common/patching/copier.h"

#include "common/binary/zydis.h"

namespace ptmon::x86 {
namespace {

constexpr int32_t kRedZone = 128;
constexpr int32_t kWord = 8;

}  // namespace

Copier::Copier(uint64_t begin, uint64_t end, Assembler& out, uint32_t translator)
    : begin_(begin), out_(out), translator_(translator), copies_(end - begin) {}

void Copier::begin(const CodeOp& op) {
  copies_[op.address - begin_] = out_.here();
  mark(op, 0);
  marks_.back().is_start = 1;
}

void Copier::mark_at(uint64_t address, int32_t depth) {
  marks_.push_back(
      {out_.here(), static_cast<uint32_t>(address - begin_), static_cast<uint16_t>(depth)});
}

void Copier::put_jump(Assembler::Bytes opcode, uint64_t target) {
  out_.put_relative(opcode, out_.outside(target));
  if (translator_ != 0 && target - begin_ < copies_.size())
    fixups_.push_back({out_.here(), target});
}

void Copier::link() {
  for (const Fixup& fixup : fixups_) {
    const uint32_t copy = copies_[fixup.target - begin_];
    if (copy != 0) out_.set(fixup.end - 4, copy - fixup.end);
  }
}

void Copier::leave_after(const CodeOp& op) {
  if (!op.falls_through() || op.calls()) return;
  mark_at(op.end(), 0);
  put_jump({0xe9}, op.end());
}

void Copier::copy(const CodeOp& op, std::span<const std::byte> code) {
  const auto bytes = bytes_ = code.first(op.length);
  switch (op.kind) {
    case CodeOp::Kind::kPlain:
    case CodeOp::Kind::kReturn:
      out_.put_all(bytes);
      if (op.field != 0) {
        out_.set(out_.here() - op.length + op.field,
                 static_cast<int32_t>(out_.outside(op.target) - out_.here()));
      }
      break;
    case CodeOp::Kind::kJump: put_jump({0xe9}, op.target); break;
    case CodeOp::Kind::kBranch: {
      // The condition is in the last byte before the distance. Prefixes are mere hints.
      const bool is_long = op.length >= 6 && bytes[op.length - 6U] == std::byte{0x0f};
      const auto condition = static_cast<uint8_t>(bytes[op.length - (is_long ? 5U : 2U)]) & 0x0f;
      put_jump({0x0f, static_cast<uint8_t>(0x80 | condition)}, op.target);
      break;
    }
    case CodeOp::Kind::kCountBranch:
      out_.put_all(bytes.first(op.length - 1U));
      out_.put({2});  // to the long jump, past a short one that skips it
      mark_at(op.end(), 0);
      out_.put({0xeb, 5});
      put_jump({0xe9}, op.target);
      break;
    case CodeOp::Kind::kCall: copy_call(op); break;
    case CodeOp::Kind::kIndirectCall: copy_indirect_call(op); break;
    case CodeOp::Kind::kIndirectJump: copy_indirect_jump(op); break;
  }
}

// Pushes an indirect transfer's target. That faults where the original would, at the same address.
void Copier::push_target(const CodeOp& op, int32_t depth) {
  if (op.field != 0) return out_.put_relative({0xff, 0x35}, out_.outside(op.target));
  Decoded decoded;
  decoded.read(bytes_);
  const Instruction instruction = to_instruction(decoded, op.address);
  if (instruction.load() == nullptr) return out_.put_push(instruction.destination.reg);
  const ZydisRegister segment = decoded.storage[0].mem.segment;
  if (segment == ZYDIS_REGISTER_FS) out_.put({0x64});
  if (segment == ZYDIS_REGISTER_GS) out_.put({0x65});
  if (decoded.instruction.address_width == 32) out_.put({0x67});
  out_.put_with_operand(0xff, 6, *instruction.load(), depth);
}

// Nothing lives in the red zone across a call, and signals leave it alone.
void Copier::copy_call(const CodeOp& op) {
  out_.put({0x48, 0x89, 0x44, 0x24, 0xf0});                       // mov [rsp-16], rax
  out_.put_relative({0x48, 0x8d, 0x05}, out_.outside(op.end()));  // lea rax, [return site]
  out_.put({0x50});                                               // push rax
  mark(op, kWord);
  out_.put({0x48, 0x8b, 0x44, 0x24, 0xf8});  // mov rax, [rsp-8]
  put_jump({0xe9}, op.target);
}

void Copier::copy_indirect_call(const CodeOp& op) {
  push_target(op, 0);
  mark(op, kWord);
  out_.put({0x48, 0x89, 0x44, 0x24, 0xf0});                       // mov [rsp-16], rax
  out_.put({0x48, 0x8b, 0x04, 0x24});                             // mov rax, [rsp]
  out_.put({0x48, 0x89, 0x44, 0x24, 0xf8});                       // mov [rsp-8], rax
  out_.put_relative({0x48, 0x8d, 0x05}, out_.outside(op.end()));  // lea rax, [return site]
  out_.put({0x48, 0x89, 0x04, 0x24});                             // mov [rsp], rax
  out_.put({0x48, 0x8b, 0x44, 0x24, 0xf0});                       // mov rax, [rsp-16]
  out_.put({0xff, 0x64, 0x24, 0xf8});                             // jmp [rsp-8]
}

// The target is looked up at run time, so no jump table has to be found or understood.
void Copier::copy_indirect_jump(const CodeOp& op) {
  out_.move_stack(-kRedZone);
  mark(op, kRedZone);
  push_target(op, kRedZone);
  mark(op, kRedZone + kWord);
  if (translator_ != 0) out_.put_relative({0xe8}, translator_);
  out_.put({0xc2, kRedZone, 0});  // ret 128: jumps and gives the stack back in one step
}

}  // namespace ptmon::x86
