#include "lab/probes/stubs.h"

#include <cstddef>

namespace ptmon::lab {
namespace {

constexpr uint8_t kJumpIfZero = 0x74;
constexpr uint8_t kJumpUnlessBelow = 0x73;
constexpr uint8_t kJumpIfRcxZero = 0xe3;

// Far quicker than pushf and popf.
void put_flags_into_rax(Assembler& out) { out.put({0x9f, 0x0f, 0x90, 0xc0}); }  // lahf; seto al
void put_flags_from_rax(Assembler& out) { out.put({0x04, 0x7f, 0x9e}); }        // add al, 127; sahf

void put_address_into_rcx(Assembler& out, const patch::Site& site) {
  if (site.has(patch::Site::kIsInModule)) {
    out.put_relative({0x48, 0x8d, 0x0d}, out.outside(static_cast<uint64_t>(site.displacement)));
  } else if (site.displacement != static_cast<int32_t>(site.displacement)) {
    out.put({0x48, 0xb9});  // movabs rcx
    out.put_value(site.displacement);
  } else {
    const x86::MemoryOperand operand{.displacement = site.displacement,
                                     .base = site.base,
                                     .index = site.index,
                                     .scale = site.scale};
    out.put_with_operand(0x8d, 1, operand, patch::kProbeDepth);
  }
}

// From a shadow address in rcx to the bits that all the words of a wide access have in common.
void put_common_bits(Assembler& out, uint16_t size, bool keeps_rax) {
  if (keeps_rax) out.put({0x89, 0x44, 0x24, 0x10});  // mov [rsp+16], eax
  out.put({0x48, 0x8b, 0x01});                       // mov rax, [rcx]
  for (uint16_t offset = 8; offset < size; offset += 8) {
    out.put({0x48, 0x23, 0x41, static_cast<uint8_t>(offset)});  // and rax, [rcx+offset]
  }
  out.put({0x48, 0x89, 0xc1});                       // mov rcx, rax
  if (keeps_rax) out.put({0x8b, 0x44, 0x24, 0x10});  // mov eax, [rsp+16]
}

void put_call(Assembler& out, const patch::Site& site, int64_t slot) {
  out.put_relative({0xff, 0x15}, slot);  // call [slot]
  const int64_t nop = out.here();
  out.put({0x0f, 0x1f, 0x80});
  out.put_value(static_cast<int32_t>(site.position - nop));
}

}  // namespace

void put_probe(Assembler& out, const patch::Site& site) {
  put_call(out, site, offsetof(patch::Header, entry));
}

void put_step_probe(Assembler& out, const patch::Site& site) {
  put_call(out, site, offsetof(patch::Header, step_entry));
}

void put_survey_probe(Assembler& out, const patch::Site& site, bool keeps_flags, int64_t needs) {
  constexpr uint16_t kWidestVector = 64;
  if (site.shape != patch::Shape::kOperand || site.size > kWidestVector) {
    return put_probe(out, site);
  }
  const bool is_wide = site.size > 8;
  const bool uses_rax = keeps_flags || is_wide;
  out.put({0x48, 0x89, 0x0c, 0x24});  // mov [rsp], rcx
  put_address_into_rcx(out, site);
  if (uses_rax) out.put({0x48, 0x89, 0x44, 0x24, 0x08});  // mov [rsp+8], rax
  if (keeps_flags) put_flags_into_rax(out);
  out.put_relative({0x48, 0x23, 0x0d}, patch::gate_offset(site.number));  // and rcx, [gate]
  out.put_relative({0x48, 0x03, 0x0d}, offsetof(patch::Header, shadow));  // add rcx, [shadow]
  if (is_wide) {
    put_common_bits(out, site.size, keeps_flags);
  } else {
    out.put({0x48, 0x8b, 0x09});  // mov rcx, [rcx]
  }
  out.put({0x48, 0xf7, 0xd1});              // not rcx
  out.put({0x64, 0x48, 0x23, 0x0c, 0x25});  // and rcx, fs:[the bits that must be there]
  out.put_value(static_cast<int32_t>(needs + int64_t{8} * site.survey_bit()));
  if (keeps_flags) put_flags_from_rax(out);
  if (uses_rax) out.put({0x48, 0x8b, 0x44, 0x24, 0x08});  // mov rax, [rsp+8]
  const uint32_t known = out.put_skip(keeps_flags ? kJumpIfRcxZero : kJumpIfZero);
  out.put({0x48, 0x8b, 0x0c, 0x24});  // mov rcx, [rsp]
  put_probe(out, site);
  out.land(known);
  out.put({0x48, 0x8b, 0x0c, 0x24});
}

void put_translator(Assembler& out, x86::Range code, uint32_t table) {
  out.put({0x50, 0x51, 0x52});  // push rax, rcx, rdx
  put_flags_into_rax(out);
  out.put({0x48, 0x8b, 0x4c, 0x24, 0x20});                        // mov rcx, [rsp+32]
  out.put_relative({0x48, 0x8d, 0x15}, out.outside(code.begin));  // lea rdx, [code]
  out.put({0x48, 0x29, 0xd1});                                    // sub rcx, rdx
  out.put({0x48, 0x81, 0xf9});                                    // cmp rcx, size
  out.put_value(static_cast<uint32_t>(code.end - code.begin));
  const uint32_t elsewhere = out.put_skip(kJumpUnlessBelow);
  out.put_relative({0x48, 0x8d, 0x15}, 0);  // lea rdx, [patch]
  out.put({0x8b, 0x8c, 0x8a});              // mov ecx, [rdx+rcx*4+table]
  out.put_value(table);
  const uint32_t unmoved = out.put_skip(kJumpIfRcxZero);
  out.put({0x48, 0x01, 0xd1});              // add rcx, rdx
  out.put({0x48, 0x89, 0x4c, 0x24, 0x20});  // mov [rsp+32], rcx
  out.land(elsewhere);
  out.land(unmoved);
  put_flags_from_rax(out);
  out.put({0x5a, 0x59, 0x58, 0xc3});  // pop rdx, rcx, rax; ret
}

}  // namespace ptmon::lab
