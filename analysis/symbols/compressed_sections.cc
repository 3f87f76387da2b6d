#include "analysis/symbols/compressed_sections.h"

#include <fmt/format.h>
#include <gelf.h>
#include <zstd.h>

#include <array>
#include <cstring>
#include <string_view>

namespace ptmon::symbols {
namespace {

constexpr Elf64_Word kZstdCompression = 2;  // ELFCOMPRESS_ZSTD, which glibc has from 2.37 on

// The shortest block of zstd has four bytes.
constexpr uint64_t kHighestZstdRatio = ZSTD_BLOCKSIZE_MAX / 4;

std::string damaged(std::string_view how) { return fmt::format("is damaged ({})", how); }

// Returns the problem, or nothing.
std::string decompress_section(Elf_Scn* section, GElf_Shdr header, DecompressedSections& result) {
  Elf_Data* raw = elf_rawdata(section, nullptr);
  Elf64_Chdr prefix;
  if (raw == nullptr || raw->d_buf == nullptr || raw->d_size < sizeof prefix)
    return damaged("it is cut short");
  std::memcpy(&prefix, raw->d_buf, sizeof prefix);
  if (prefix.ch_type == ELFCOMPRESS_ZLIB)
    return elf_compress(section, 0, 0) < 0 ? damaged(elf_errmsg(-1)) : "";
  if (prefix.ch_type != kZstdCompression)
    return fmt::format("has compression type {}, which is neither zlib nor zstd", prefix.ch_type);

  const size_t packed_size = raw->d_size - sizeof prefix;
  if (prefix.ch_size / kHighestZstdRatio > packed_size) return damaged("its size is impossible");
  std::unique_ptr<std::byte[]> content(new (std::nothrow) std::byte[prefix.ch_size]);
  if (!content) return fmt::format("needs {} bytes, which do not fit in memory", prefix.ch_size);
  const size_t size = ZSTD_decompress(content.get(), prefix.ch_size,
                                      static_cast<char*>(raw->d_buf) + sizeof prefix, packed_size);
  if (ZSTD_isError(size) != 0) return damaged(fmt::format("zstd: {}", ZSTD_getErrorName(size)));
  if (size != prefix.ch_size) return damaged("it is cut short");

  // Which of the two views libdw reads depends on its version.
  const std::array views{raw, elf_getdata(section, nullptr)};
  header.sh_flags &= ~uint64_t{SHF_COMPRESSED};
  header.sh_size = size;
  if (views[1] == nullptr || gelf_update_shdr(section, &header) == 0)
    return damaged(elf_errmsg(-1));
  for (Elf_Data* view : views) {
    view->d_buf = content.get();
    view->d_size = size;
    view->d_type = ELF_T_BYTE;
  }
  result.contents.push_back(std::move(content));
  return "";
}

}  // namespace

DecompressedSections decompress_debug_sections(Elf* elf) {
  DecompressedSections result;
  size_t names = 0;
  if (elf_getshdrstrndx(elf, &names) != 0) return result;
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf, section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr || (header.sh_flags & SHF_COMPRESSED) == 0 ||
        header.sh_type == SHT_NOBITS) {
      continue;
    }
    const char* name = elf_strptr(elf, names, header.sh_name);
    if (name == nullptr || !std::string_view(name).starts_with(".debug_")) continue;
    const std::string problem = decompress_section(section, header, result);
    if (problem.empty()) continue;
    result.problem = fmt::format("{} {}", name, problem);
    break;
  }
  return result;
}

}  // namespace ptmon::symbols
