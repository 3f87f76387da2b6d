#include "recovery/dynamic_section.h"

#include <algorithm>

namespace ptmon::recovery {
namespace {

// Older versions of <elf.h> lack DT_RELR.
constexpr int64_t kPackedRelocations = 36;

// A table of `size` bytes, cut at the end of its segment.
template <typename T>
std::span<const T> table_at(Code& code, uint64_t address, uint64_t size) {
  const auto bytes = code.bytes_at(address);
  if (address == 0 || reinterpret_cast<uintptr_t>(bytes.data()) % alignof(T) != 0) return {};
  return {reinterpret_cast<const T*>(bytes.data()), std::min(bytes.size(), size) / sizeof(T)};
}

}  // namespace

DynamicSection::DynamicSection(Code& code, uint64_t address)
    : code_(code), layout_(code.layout_of(address)) {
  for (const Elf64_Phdr& segment : layout_.segments) {
    if (segment.p_type != PT_DYNAMIC) continue;
    entries_ = table_at<Elf64_Dyn>(code, layout_.bias + segment.p_vaddr, segment.p_filesz);
  }
}

uint64_t DynamicSection::value_of(int64_t tag) const {
  for (const Elf64_Dyn& entry : entries_) {
    if (entry.d_tag == DT_NULL) break;
    if (entry.d_tag == tag) return entry.d_un.d_val;
  }
  return 0;
}

// The loader adds the module's bias to some entries, and to none if the section is read-only.
uint64_t DynamicSection::address_of(int64_t tag) const {
  const uint64_t value = value_of(tag);
  const bool is_biased = std::ranges::any_of(layout_.segments, [&](const Elf64_Phdr& segment) {
    return segment.p_type == PT_LOAD && value - layout_.bias - segment.p_vaddr < segment.p_memsz;
  });
  return value == 0 || is_biased ? value : value + layout_.bias;
}

std::span<const Elf64_Rela> DynamicSection::relocations(int64_t table, int64_t size) {
  return table_at<Elf64_Rela>(code_, address_of(table), value_of(size));
}

std::string_view DynamicSection::string_at(uint64_t offset) {
  return code_.constant_string(address_of(DT_STRTAB) + offset);
}

// The version that the module asks of another for this symbol, such as GLIBC_2.34, or nothing.
std::string_view DynamicSection::version_of(uint64_t symbol) {
  constexpr uint64_t kMostVersions = 1024;
  const uint64_t indexes = address_of(DT_VERSYM);
  const auto index = code_.read<Elf64_Versym>(indexes + symbol * sizeof(Elf64_Versym));
  if (indexes == 0 || !index) return {};
  uint64_t at = address_of(DT_VERNEED);
  for (uint64_t left = std::min(value_of(DT_VERNEEDNUM), kMostVersions); left > 0; --left) {
    const Elf64_Verneed library = code_.read<Elf64_Verneed>(at).value_or(Elf64_Verneed());
    uint64_t next = at + library.vn_aux;
    for (unsigned i = 0; i < library.vn_cnt; ++i) {
      const Elf64_Vernaux version = code_.read<Elf64_Vernaux>(next).value_or(Elf64_Vernaux());
      if (version.vna_other == *index) return string_at(version.vna_name);
      next += version.vna_next;
    }
    at += library.vn_next;
  }
  return {};
}

std::optional<Code::Import> DynamicSection::import_in(uint64_t slot) {
  const auto others = relocations(DT_RELA, DT_RELASZ);
  for (const auto table : {relocations(DT_JMPREL, DT_PLTRELSZ),
                           others.subspan(std::min(value_of(DT_RELACOUNT), others.size()))}) {
    for (const Elf64_Rela& relocation : table) {
      if (layout_.bias + relocation.r_offset != slot) continue;
      const auto type = ELF64_R_TYPE(relocation.r_info);
      const uint64_t index = ELF64_R_SYM(relocation.r_info);
      const auto symbol = code_.read<Elf64_Sym>(address_of(DT_SYMTAB) + index * sizeof(Elf64_Sym));
      if ((type != R_X86_64_JUMP_SLOT && type != R_X86_64_GLOB_DAT) || !symbol) return std::nullopt;
      return Code::Import{.name = string_at(symbol->st_name), .version = version_of(index)};
    }
  }
  return std::nullopt;
}

bool DynamicSection::may_publish(uint64_t address) {
  const uint64_t symbols = address_of(DT_SYMTAB);
  const uint64_t strings = address_of(DT_STRTAB);
  const bool is_relocatable = std::ranges::any_of(layout_.segments, [](const Elf64_Phdr& segment) {
    return segment.p_type == PT_LOAD && segment.p_vaddr == 0;
  });
  // Without a relocation of its own, a pointer shows only in the data, which may have changed.
  if (!is_relocatable || value_of(kPackedRelocations) != 0 || strings <= symbols) return true;

  const uint64_t offset = address - layout_.bias;
  for (const auto table : {relocations(DT_JMPREL, DT_PLTRELSZ), relocations(DT_RELA, DT_RELASZ)}) {
    for (const Elf64_Rela& relocation : table) {
      if (static_cast<uint64_t>(relocation.r_addend) == offset) return true;
    }
  }
  // No entry gives the number of symbols, but they end before their names begin.
  const auto table = table_at<Elf64_Sym>(code_, symbols, strings - symbols);
  return std::ranges::any_of(table,
                             [&](const Elf64_Sym& symbol) { return symbol.st_value == offset; });
}

}  // namespace ptmon::recovery
