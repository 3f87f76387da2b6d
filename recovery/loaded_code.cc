#include "recovery/loaded_code.h"

#include "common/os/dl_find_object.h"
#include "recovery/dynamic_section.h"
#include "recovery/frame_index.h"
#include "recovery/frame_rule.h"

namespace ptmon::recovery {

const Elf64_Phdr* LoadedCode::Module::segment_at(uint64_t address, uint32_t type) const {
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type == type && address - bias - segment.p_vaddr < segment.p_memsz)
      return &segment;
  }
  return nullptr;
}

const LoadedCode::Module* LoadedCode::module_at(uint64_t address) {
  for (const Module& module : modules_) {
    if (module.contains(address)) return &module;
  }
  dl_find_object found{};
  if (_dl_find_object(reinterpret_cast<void*>(address), &found) != 0) return nullptr;
  const link_map& map = *found.dlfo_link_map;
  Module module{.begin = UINT64_MAX,
                .bias = map.l_addr,
                .unwind_index = reinterpret_cast<uint64_t>(found.dlfo_eh_frame),
                .path = map.l_name,
                .segments = landmarks_.executable_segments};
  if (&map != _r_debug.r_map) {
    const auto* header = static_cast<const Elf64_Ehdr*>(found.dlfo_map_start);
    if (std::memcmp(header->e_ident, ELFMAG, SELFMAG) != 0 ||
        header->e_phoff + header->e_phnum * sizeof(Elf64_Phdr) > 4096) {
      return nullptr;
    }
    module.segments = {reinterpret_cast<const Elf64_Phdr*>(
                           reinterpret_cast<const std::byte*>(header) + header->e_phoff),
                       header->e_phnum};
  }
  for (const Elf64_Phdr& segment : module.segments) {
    if (segment.p_type != PT_LOAD) continue;
    module.begin = std::min(module.begin, module.bias + segment.p_vaddr);
    module.end = std::max(module.end, module.bias + segment.p_vaddr + segment.p_memsz);
  }
  if (!module.contains(address)) return nullptr;
  if (modules_.full()) modules_.clear();
  modules_.add(module);
  return &modules_.back();
}

std::span<const std::byte> LoadedCode::bytes_at(uint64_t address) {
  const Module* module = module_at(address);
  const Elf64_Phdr* segment = module != nullptr ? module->segment_at(address, PT_LOAD) : nullptr;
  if (segment == nullptr || (segment->p_flags & PF_R) == 0) return {};
  for (const std::span<const Patch> list : patches()) {
    for (const Patch& patch : list) {
      // The patch may have been undone, or another module may have taken the place of its own.
      if (address - patch.address < patch.size &&
          module->segment_at(patch.address, PT_LOAD) == segment &&
          std::memcmp(reinterpret_cast<const void*>(patch.address), &patch.patched_word,
                      patch.size) == 0) {
        return std::span(patch.original).subspan(address - patch.address);
      }
    }
  }
  // A program may have put guard pages in its zeroed data, and no table lies there.
  const uint64_t end = module->bias + segment->p_vaddr + segment->p_filesz;
  return {reinterpret_cast<const std::byte*>(address), end - std::min(end, address)};
}

bool LoadedCode::is_constant(uint64_t address) {
  const Module* module = module_at(address);
  const Elf64_Phdr* segment = module != nullptr ? module->segment_at(address, PT_LOAD) : nullptr;
  return segment != nullptr &&
         ((segment->p_flags & PF_W) == 0 || module->segment_at(address, PT_GNU_RELRO) != nullptr);
}

bool LoadedCode::is_libc_or_monitor(uint64_t address) {
  const Module* module = module_at(address);
  return module != nullptr &&
         (module->contains(landmarks_.c_library) || module->contains(landmarks_.loader) ||
          module->contains(landmarks_.monitor));
}

Code::Layout LoadedCode::layout_of(uint64_t address) {
  const Module* module = module_at(address);
  return module != nullptr ? Layout{module->bias, module->segments} : Layout();
}

uint64_t LoadedCode::unwind_index_of(uint64_t address) {
  const Module* module = module_at(address);
  return module != nullptr ? module->unwind_index : 0;
}

std::optional<x86::FrameBase> LoadedCode::frame_base(uint64_t address) {
  const auto rule = frame_rule_at(*this, address);
  return rule ? std::optional(rule->base) : std::nullopt;
}

std::optional<Code::Import> LoadedCode::import_in(uint64_t slot) {
  auto import = DynamicSection(*this, slot).import_in(slot);
  if (import) import->target = read<uint64_t>(slot).value_or(0);
  return import;
}

bool LoadedCode::are_in_one_module(uint64_t first, uint64_t second) {
  const Module* module = module_at(first);
  return module != nullptr && module->contains(second);
}

std::optional<LoadedCode::ModuleOffset> LoadedCode::module_offset_of(uint64_t address) {
  const Module* module = module_at(address);
  if (module == nullptr) return std::nullopt;
  return ModuleOffset{module->path, address - module->bias};
}

}  // namespace ptmon::recovery
