#include "recovery/loaded_code.h"

#include "common/os/dl_find_object.h"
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

uint64_t LoadedCode::Module::dynamic_value(int64_t tag) const {
  for (const Elf64_Dyn* entry = dynamic; entry != nullptr && entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag == tag) return entry->d_un.d_val;
  }
  return 0;
}

// The loader adds the bias to these, unless the section is read-only.
uint64_t LoadedCode::Module::dynamic_address(int64_t tag) const {
  const uint64_t value = dynamic_value(tag);
  return value == 0 || contains(value) ? value : value + bias;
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
                .dynamic = map.l_ld,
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
  for (const Patch& patch : landmarks_.patches) {
    // The module may have been unloaded since, and another may have taken its place.
    if (address - patch.address < sizeof patch.patched_word &&
        module->segment_at(patch.address, PT_LOAD) == segment &&
        std::memcmp(reinterpret_cast<const void*>(patch.address), &patch.patched_word, 8) == 0) {
      return std::span(patch.original).subspan(address - patch.address);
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

bool LoadedCode::is_runtime(uint64_t address) {
  const Module* module = module_at(address);
  return module != nullptr &&
         (module->contains(landmarks_.c_library) || module->contains(landmarks_.loader) ||
          module->contains(landmarks_.monitor));
}

uint64_t LoadedCode::unwind_index_of(uint64_t address) {
  const Module* module = module_at(address);
  return module != nullptr ? module->unwind_index : 0;
}

std::optional<Code::FrameBase> LoadedCode::frame_base(uint64_t address) {
  const auto rule = frame_rule_at(*this, address);
  return rule ? std::optional(rule->base) : std::nullopt;
}

const Elf64_Rela* LoadedCode::find_relocation(const Module& module, uint64_t slot) {
  const auto search = [&](int64_t table, int64_t size, size_t skipped) -> const Elf64_Rela* {
    const auto bytes = bytes_at(module.dynamic_address(table));
    const auto* entries = reinterpret_cast<const Elf64_Rela*>(bytes.data());
    const size_t count = std::min(bytes.size(), module.dynamic_value(size)) / sizeof *entries;
    for (size_t i = skipped; i < count; ++i) {
      if (module.bias + entries[i].r_offset == slot) return &entries[i];
    }
    return nullptr;
  };
  const Elf64_Rela* found = search(DT_JMPREL, DT_PLTRELSZ, 0);
  return found != nullptr ? found : search(DT_RELA, DT_RELASZ, module.dynamic_value(DT_RELACOUNT));
}

std::optional<Code::Import> LoadedCode::import_in(uint64_t slot) {
  const Module* known = module_at(slot);
  if (known == nullptr) return std::nullopt;
  const Module module = *known;
  const Elf64_Rela* relocation = find_relocation(module, slot);
  const auto type = relocation != nullptr ? ELF64_R_TYPE(relocation->r_info) : R_X86_64_NONE;
  if (type != R_X86_64_JUMP_SLOT && type != R_X86_64_GLOB_DAT) return std::nullopt;
  const auto symbol = read<Elf64_Sym>(module.dynamic_address(DT_SYMTAB) +
                                      ELF64_R_SYM(relocation->r_info) * sizeof(Elf64_Sym));
  if (!symbol) return std::nullopt;
  return Import{constant_string(module.dynamic_address(DT_STRTAB) + symbol->st_name),
                read<uint64_t>(slot).value_or(0)};
}

std::optional<LoadedCode::Place> LoadedCode::place_of(uint64_t address) {
  const Module* module = module_at(address);
  if (module == nullptr) return std::nullopt;
  return Place{module->path, address - module->bias};
}

}  // namespace ptmon::recovery
