#include "common/binary/eh_frame.h"

#include <dwarf.h>

#include <algorithm>
#include <array>

namespace ptmon::x86 {

// Reads DWARF's encodings. Once a read has failed, every later one gives 0.
class EhFrame::Cursor {
 public:
  Cursor(std::span<const std::byte> bytes, uint64_t address) : bytes_(bytes), address_(address) {}

  [[nodiscard]] size_t left() const { return bytes_.size(); }
  [[nodiscard]] bool failed() const { return failed_; }

  template <typename T>
  T fixed() {
    failed_ |= bytes_.size() < sizeof(T);
    if (failed_) return 0;
    const T value = read_at<T>(bytes_).value_or(0);
    bytes_ = bytes_.subspan(sizeof value);
    address_ += sizeof value;
    return value;
  }
  uint8_t byte() { return fixed<uint8_t>(); }

  uint64_t leb128() {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
      const uint8_t part = byte();
      value |= uint64_t{part & 0x7fU} << shift;
      if (part < 0x80) return value;
    }
    failed_ = true;
    return 0;
  }

  uint64_t encoded(uint8_t encoding) {
    const uint64_t base = (encoding & 0x70) == DW_EH_PE_pcrel ? address_ : 0;
    failed_ |= (encoding & 0x70) > DW_EH_PE_pcrel;
    uint64_t value = 0;
    switch (encoding & 0xf) {
      case DW_EH_PE_uleb128: value = leb128(); break;
      case DW_EH_PE_udata2: value = fixed<uint16_t>(); break;
      case DW_EH_PE_udata4: value = fixed<uint32_t>(); break;
      case DW_EH_PE_sdata4: value = static_cast<uint64_t>(fixed<int32_t>()); break;
      case DW_EH_PE_absptr:
      case DW_EH_PE_udata8:
      case DW_EH_PE_sdata8: value = fixed<uint64_t>(); break;
      default: failed_ = true;
    }
    return value != 0 ? base + value : 0;
  }

 private:
  std::span<const std::byte> bytes_;
  uint64_t address_;
  bool failed_ = false;
};

EhFrame::Cursor EhFrame::cursor_at(uint64_t address) const {
  return {bytes_at_(module_, address), address};
}

// Every x86-64 linker writes the table as pairs of 32-bit offsets from the header.
void EhFrame::find_rows() {
  constexpr uint32_t kUsualEncodings = 0x3b031b01;
  constexpr size_t kHeaderSize = 12;
  const auto bytes = header_ != 0 ? bytes_at_(module_, header_) : std::span<const std::byte>();
  const auto count = read_at<uint32_t>(bytes, kHeaderSize - sizeof(uint32_t));
  if (!count || read_at<uint32_t>(bytes) != kUsualEncodings) return;
  rows_ = bytes.subspan(kHeaderSize, std::min(*count * kRowSize, bytes.size() - kHeaderSize));
}

uint64_t EhFrame::code_of(size_t row) const {
  return header_ + static_cast<uint64_t>(read_at<int32_t>(rows_, row * kRowSize).value_or(0));
}

uint64_t EhFrame::entry_of(size_t row) const {
  return header_ + static_cast<uint64_t>(read_at<int32_t>(rows_, row * kRowSize + 4).value_or(0));
}

// A CIE and an FDE both start with their length. Then a CIE has 0, and an FDE its distance from
// one.
uint64_t EhFrame::end_of(uint64_t entry) const {
  return entry + 4 + cursor_at(entry).fixed<uint32_t>();
}

// How many rows start at or before the address.
size_t EhFrame::rows_up_to(uint64_t address) const {
  size_t low = 0;
  for (size_t high = size(); low < high;) {
    const size_t middle = (low + high) / 2;
    if (code_of(middle) <= address) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}

std::optional<EhFrame::Contents> EhFrame::contents_of(uint64_t entry) const {
  constexpr uint64_t kAugmentationInCie = 9;
  Cursor fde = cursor_at(entry + 4);
  Cursor cie = cursor_at(entry + 4 - fde.fixed<uint32_t>() + kAugmentationInCie);
  // The augmentation has a letter for each optional field.
  std::array<uint8_t, 8> letters{};
  for (uint8_t& letter : letters) {
    if ((letter = cie.byte()) == 0) break;
  }
  if ((letters[0] != 'z' && letters[0] != 0) || letters.back() != 0) return std::nullopt;
  // The two alignments, the return address's column, and the length of the optional fields.
  for (int field = 0; field < 4; ++field) cie.leb128();
  uint8_t code_encoding = DW_EH_PE_absptr;
  uint8_t lsda_encoding = DW_EH_PE_omit;
  for (const uint8_t letter : letters) {
    if (letter == 'P') cie.encoded(cie.byte());  // the personality routine
    if (letter == 'R') code_encoding = cie.byte();
    if (letter == 'L') lsda_encoding = cie.byte();
  }
  fde.encoded(code_encoding);  // the start, which the header's table has too
  Contents contents{.code_size = fde.encoded(code_encoding & 0xf)};
  if (lsda_encoding != DW_EH_PE_omit) {
    fde.leb128();
    contents.lsda = fde.encoded(lsda_encoding);
  }
  return cie.failed() || fde.failed() ? std::nullopt : std::optional(contents);
}

Fde EhFrame::operator[](size_t row) const {
  const uint64_t begin = code_of(row);
  const uint64_t size = contents_of(entry_of(row)).value_or(Contents()).code_size;
  return {begin, std::max(begin, begin + size), entry_of(row)};
}

std::optional<Fde> EhFrame::find(uint64_t address) const {
  const size_t rows = rows_up_to(address);
  const Fde fde = rows > 0 ? (*this)[rows - 1] : Fde();
  return fde.contains(address) ? std::optional(fde) : std::nullopt;
}

std::optional<Fde> EhFrame::listed_after(const Fde& fde) const {
  uint64_t entry = end_of(fde.entry);
  const bool is_cie = cursor_at(entry + 4).fixed<uint32_t>() == 0;
  if (is_cie) entry = end_of(entry);
  const auto next = find(cursor_at(entry + 8).encoded(DW_EH_PE_pcrel | DW_EH_PE_sdata4));
  return next && next->entry == entry ? next : std::nullopt;
}

std::optional<Fde> EhFrame::listed_before(const Fde& fde) const {
  const size_t rows = rows_up_to(fde.begin);
  if (rows > 1 && end_of(entry_of(rows - 2)) == fde.entry) return (*this)[rows - 2];
  std::optional<size_t> nearest;
  for (size_t row = 0; row < size(); ++row) {
    if (entry_of(row) < fde.entry && (!nearest || entry_of(row) > entry_of(*nearest)))
      nearest = row;
  }
  return nearest ? std::optional((*this)[*nearest]) : std::nullopt;
}

bool EhFrame::read_call_sites(const Fde& fde, void* self,
                              void (*visit)(void*, uint64_t, uint64_t, uint64_t)) const {
  const auto contents = contents_of(fde.entry);
  if (!contents || contents->lsda == 0) return contents.has_value();
  Cursor lsda = cursor_at(contents->lsda);
  const uint8_t base_encoding = lsda.byte();
  const uint64_t base = base_encoding != DW_EH_PE_omit ? lsda.encoded(base_encoding) : fde.begin;
  if (lsda.byte() != DW_EH_PE_omit) lsda.leb128();  // where the table of types is
  const uint8_t encoding = lsda.byte();
  const uint64_t length = lsda.leb128();
  if (length > lsda.left()) return false;
  for (const size_t rest = lsda.left() - length; lsda.left() > rest && !lsda.failed();) {
    const uint64_t first = fde.begin + lsda.encoded(encoding);
    const uint64_t size = lsda.encoded(encoding);
    const uint64_t pad = lsda.encoded(encoding);
    lsda.leb128();  // the action
    if (pad != 0 && !lsda.failed()) visit(self, first, size, base + pad);
  }
  return !lsda.failed();
}

std::optional<uint64_t> EhFrame::landing_pad(const Fde& fde, uint64_t address) const {
  uint64_t found = 0;
  const bool is_read = for_each_call_site(fde, [&](uint64_t first, uint64_t size, uint64_t pad) {
    if (found == 0 && address - first < size) found = pad;
  });
  return is_read ? std::optional(found) : std::nullopt;
}

}  // namespace ptmon::x86
