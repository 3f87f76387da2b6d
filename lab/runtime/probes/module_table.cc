#include "lab/runtime/probes/module_table.h"

#include <algorithm>

#include "lab/runtime/probes/probes.h"

namespace ptmon::lab::runtime {
namespace {

using patch::PcMapping;

template <typename Predicate>
const LiveModule* find_module(Predicate is_wanted) {
  const uint32_t count = module_table.count.load(std::memory_order_acquire);
  for (const LiveModule& module : std::span(module_table.modules).first(count)) {
    if (module.number.load(std::memory_order_acquire) != 0 && is_wanted(module)) return &module;
  }
  return nullptr;
}

const LiveModule* module_at(uint64_t address) {
  return find_module([&](const LiveModule& module) { return module.extent.contains(address); });
}

const patch::Header* patch_at(uint64_t address) {
  const LiveModule* found = find_module([&](const LiveModule& module) {
    return module.patch != nullptr && address - module.room.address < module.patch->copies_end;
  });
  return found != nullptr ? found->patch : nullptr;
}

// For a routine that a copy has called, and that has changed nothing but the stack pointer.
Position in_caller(uint64_t return_slot) {
  return original_position({*reinterpret_cast<const uint64_t*>(return_slot), return_slot + 8});
}

}  // namespace

SiteKey site_at(uint64_t address) {
  const LiveModule* module = module_at(address);
  if (module == nullptr) return offset_of(address);
  return site_key(module->number.load(std::memory_order_relaxed), address - module->bias);
}

Position original_position(Position position) {
  if (position.pc == reinterpret_cast<uint64_t>(&ptmon_lab_probe_entry) ||
      position.pc == reinterpret_cast<uint64_t>(&ptmon_lab_pass)) {
    return in_caller(position.sp);
  }
  const patch::Header* header = patch_at(position.pc);
  if (header == nullptr) return position;
  const uint64_t offset = position.pc - header->address();
  const uint64_t pushes = offset - header->translator;
  if (header->translator != 0 && pushes <= patch::kTranslatorPushes) {
    return in_caller(position.sp + 8 * pushes);
  }
  const auto marks = header->rows<PcMapping>(header->marks);
  const auto after = std::ranges::upper_bound(marks, offset, {}, &PcMapping::copy);
  if (after == marks.begin()) return position;
  return {header->bias + header->code.begin + after[-1].original, position.sp + after[-1].depth};
}

std::optional<uint64_t> copy_of(uint64_t address) {
  const LiveModule* module = module_at(address);
  if (module == nullptr || module->patch == nullptr) return std::nullopt;
  const patch::Header& header = *module->patch;
  const uint64_t offset = address - header.bias - header.code.begin;
  const auto marks = header.rows<PcMapping>(header.marks);
  auto mark = std::ranges::lower_bound(marks, offset, {}, &PcMapping::original);
  for (; mark != marks.end() && mark->original == offset; ++mark) {
    if (mark->is_start != 0) return header.address() + mark->copy;
  }
  return std::nullopt;
}

std::span<const uint8_t> trapped_instruction_at(uint64_t address) {
  const LiveModule* module = module_at(address);
  if (module == nullptr || module->patch == nullptr || module->patch->translator != 0) return {};
  const patch::Header& header = *module->patch;
  const uint64_t in_file = address - header.bias;
  const auto edits = header.rows<patch::Edit>(header.edits);
  const auto edit = std::ranges::lower_bound(edits, in_file, {}, &patch::Edit::address);
  if (edit == edits.end() || edit->address != in_file) return {};
  return header.rows<uint8_t>({edit->bytes, edit->size});
}

}  // namespace ptmon::lab::runtime
