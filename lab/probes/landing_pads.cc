#include "lab/probes/landing_pads.h"

#include <dwarf.h>

#include <cstring>
#include <string>

namespace ptmon::lab {
namespace {

// Reads DWARF's encodings. After a failure everything reads as 0.
class Cursor {
 public:
  Cursor(const x86::Image& image, uint64_t address)
      : bytes_(image.bytes_at(address)), address_(address) {}

  [[nodiscard]] bool failed() const { return failed_; }
  [[nodiscard]] uint64_t address() const { return address_; }

  template <typename T>
  T fixed() {
    T value{};
    failed_ = failed_ || bytes_.size() < sizeof value;
    if (failed_) return value;
    std::memcpy(&value, bytes_.data(), sizeof value);
    bytes_ = bytes_.subspan(sizeof value);
    address_ += sizeof value;
    return value;
  }

  uint8_t byte() { return fixed<uint8_t>(); }

  uint64_t varying() {
    uint64_t value = 0;
    for (unsigned shift = 0;; shift += 7) {
      const uint8_t part = byte();
      value |= uint64_t{part & 0x7fU} << (shift % 64);
      if (part < 0x80) return value;
    }
  }

  uint64_t encoded(uint8_t encoding) {
    const uint64_t here = address_;
    const uint64_t value = number(encoding & 0x0f);
    const int relation = encoding & 0x70;
    failed_ = failed_ || (relation != DW_EH_PE_absptr && relation != DW_EH_PE_pcrel);
    return value != 0 && relation == DW_EH_PE_pcrel ? here + value : value;
  }

 private:
  uint64_t number(int form) {
    switch (form) {
      case DW_EH_PE_uleb128: return varying();
      case DW_EH_PE_udata2: return fixed<uint16_t>();
      case DW_EH_PE_udata4: return fixed<uint32_t>();
      case DW_EH_PE_sdata4: return static_cast<uint64_t>(fixed<int32_t>());
      case DW_EH_PE_absptr:
      case DW_EH_PE_udata8:
      case DW_EH_PE_sdata8: return fixed<uint64_t>();
      default: failed_ = true; return 0;
    }
  }

  std::span<const std::byte> bytes_;
  uint64_t address_;
  bool failed_ = false;
};

struct Encodings {
  uint8_t code = DW_EH_PE_absptr;
  uint8_t table = DW_EH_PE_omit;
};

std::optional<Encodings> read_common_entry(Cursor cursor) {
  cursor.fixed<uint64_t>();  // length and id
  cursor.byte();             // version
  std::string letters;
  while (const uint8_t letter = cursor.byte()) letters += static_cast<char>(letter);
  Encodings encodings;
  if (!letters.starts_with('z')) return encodings;
  // Two alignments, the return address's column, and the size of what follows.
  for (int i = 0; i < 4; ++i) cursor.varying();
  for (const char letter : letters) {
    if (letter == 'P') cursor.encoded(cursor.byte());
    if (letter == 'L') encodings.table = cursor.byte();
    if (letter == 'R') encodings.code = cursor.byte();
  }
  return cursor.failed() ? std::nullopt : std::optional(encodings);
}

bool read_call_sites(Cursor cursor, uint64_t function, std::vector<uint64_t>& pads) {
  const uint8_t base_encoding = cursor.byte();
  const uint64_t base = base_encoding == DW_EH_PE_omit ? function : cursor.encoded(base_encoding);
  if (cursor.byte() != DW_EH_PE_omit) cursor.varying();  // where the types are
  const uint8_t encoding = cursor.byte();
  const uint64_t size = cursor.varying();
  for (const uint64_t end = cursor.address() + size; cursor.address() < end && !cursor.failed();) {
    cursor.encoded(encoding);  // the calls' start and length
    cursor.encoded(encoding);
    if (const uint64_t pad = cursor.encoded(encoding); pad != 0) pads.push_back(base + pad);
    cursor.varying();  // the action
  }
  return !cursor.failed();
}

bool read_entry(const x86::Image& image, uint64_t entry, uint64_t function,
                std::vector<uint64_t>& pads) {
  Cursor cursor(image, entry + sizeof(uint32_t));
  const uint64_t here = cursor.address();
  const auto encodings = read_common_entry({image, here - cursor.fixed<uint32_t>()});
  if (!encodings) return false;
  if (encodings->table == DW_EH_PE_omit) return true;
  cursor.encoded(encodings->code);  // start and length
  cursor.encoded(encodings->code);
  cursor.varying();
  const uint64_t table = cursor.encoded(encodings->table);
  return !cursor.failed() && (table == 0 || read_call_sites({image, table}, function, pads));
}

}  // namespace

LandingPads find_landing_pads(const x86::Image& image) {
  constexpr uint64_t kSearchTable = 12;
  LandingPads pads;
  // The image has a range for each row of the search table, and has checked its encoding.
  Cursor rows(image, image.unwind_index() + kSearchTable);
  for (const x86::Range& range : image.code_ranges()) {
    rows.fixed<int32_t>();
    const uint64_t entry = image.unwind_index() + static_cast<uint64_t>(rows.fixed<int32_t>());
    if (!read_entry(image, entry, range.begin, pads.addresses)) {
      pads.unreadable.push_back(range.begin);
    }
  }
  return pads;
}

}  // namespace ptmon::lab
