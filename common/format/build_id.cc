#include "common/format/build_id.h"

#include <elf.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include <algorithm>
#include <cstring>

namespace ptmon::format {
namespace {

size_t padded(size_t size) { return (size + 3) & ~size_t{3}; }

}  // namespace

BuildId BuildId::of(std::span<const std::byte> bytes) {
  BuildId id;
  id.size = static_cast<uint8_t>(std::min(bytes.size(), id.bytes.size()));
  std::memcpy(id.bytes.data(), bytes.data(), id.size);
  return id;
}

BuildId build_id_in_notes(std::span<const std::byte> notes) {
  while (notes.size() >= sizeof(Elf64_Nhdr)) {
    Elf64_Nhdr note;
    std::memcpy(&note, notes.data(), sizeof note);
    const size_t payload = sizeof note + padded(note.n_namesz);
    if (payload + note.n_descsz > notes.size()) break;
    if (note.n_type == NT_GNU_BUILD_ID && note.n_namesz == sizeof ELF_NOTE_GNU &&
        std::memcmp(&notes[sizeof note], ELF_NOTE_GNU, sizeof ELF_NOTE_GNU) == 0) {
      return BuildId::of(notes.subspan(payload, note.n_descsz));
    }
    notes = notes.subspan(std::min(notes.size(), payload + padded(note.n_descsz)));
  }
  return {};
}

BuildId fingerprint(std::span<const std::byte> first_code, uint64_t code_size) {
  const std::array<uint64_t, 2> words{XXH64(first_code.data(), first_code.size(), 0), code_size};
  return BuildId::of(std::as_bytes(std::span(words)).first(12));
}

}  // namespace ptmon::format
