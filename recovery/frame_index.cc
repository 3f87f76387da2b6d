#include "recovery/frame_index.h"

namespace ptmon::recovery {
namespace {

// Every x86-64 linker writes the search table as pairs of 32-bit offsets from the header.
constexpr uint32_t kUsualEncodings = 0x3b031b01;

enum Encoding : uint8_t {
  kAbsolute = 0,
  kLeb128 = 1,
  kUnsigned32 = 3,
  kUnsigned64 = 4,
  kSigned32 = 0xb,
  kSigned64 = 0xc,
  kRelative = 0x10,
  kOmitted = 0xff,
};

// Once a read fails, it stays failed and gives zeros.
class Cursor {
 public:
  Cursor(Code& code, uint64_t address) : bytes_(code.bytes_at(address)), address_(address) {}

  template <typename T>
  T fixed() {
    T value{};
    failed_ |= bytes_.size() < sizeof value;
    if (failed_) return value;
    std::memcpy(&value, bytes_.data(), sizeof value);
    bytes_ = bytes_.subspan(sizeof value);
    address_ += sizeof value;
    return value;
  }

  uint64_t leb128() {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
      const auto byte = fixed<uint8_t>();
      value |= uint64_t{byte & 0x7fU} << shift;
      if (byte < 0x80) break;
    }
    return value;
  }

  uint64_t encoded(uint8_t encoding) {
    const uint64_t base = (encoding & 0x70) == kRelative ? address_ : 0;
    failed_ |= (encoding & 0x70) > kRelative;
    uint64_t value = 0;
    switch (encoding & 0xf) {
      case kLeb128: value = leb128(); break;
      case kUnsigned32: value = fixed<uint32_t>(); break;
      case kSigned32: value = static_cast<uint64_t>(fixed<int32_t>()); break;
      case kAbsolute:
      case kUnsigned64:
      case kSigned64: value = fixed<uint64_t>(); break;
      default: failed_ = true;
    }
    return value != 0 ? base + value : 0;
  }

  [[nodiscard]] uint64_t address() const { return address_; }
  [[nodiscard]] bool failed() const { return failed_; }

 private:
  std::span<const std::byte> bytes_;
  uint64_t address_;
  bool failed_ = false;
};

class SearchTable {
 public:
  SearchTable(Code& code, uint64_t address) : header_(code.unwind_index_of(address)) {
    constexpr size_t kRowsOffset = 12;
    if (header_ == 0 || code.read<uint32_t>(header_) != kUsualEncodings) return;
    rows_ = code.bytes_at(header_ + kRowsOffset);
    size_ = std::min<size_t>(code.read<uint32_t>(header_ + 8).value_or(0), rows_.size() / 8);
  }

  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] uint64_t code_of(size_t row) const { return field(2 * row); }
  [[nodiscard]] uint64_t entry_of(size_t row) const { return field(2 * row + 1); }

  // How many rows start at or before the address.
  [[nodiscard]] size_t rows_up_to(uint64_t address) const {
    size_t low = 0;
    for (size_t high = size_; low < high;) {
      const size_t middle = (low + high) / 2;
      if (code_of(middle) <= address) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  }

 private:
  [[nodiscard]] uint64_t field(size_t index) const {
    int32_t offset = 0;
    std::memcpy(&offset, &rows_[4 * index], sizeof offset);
    return header_ + static_cast<uint64_t>(offset);
  }

  uint64_t header_;
  std::span<const std::byte> rows_;
  size_t size_ = 0;
};

constexpr uint64_t kCodeOffset = 8;
constexpr uint64_t kLengthOffset = 12;
constexpr uint64_t kAugmentationOffset = 16;

uint64_t end_of_entry(Code& code, uint64_t entry) {
  return entry + 4 + code.read<uint32_t>(entry).value_or(0);
}

std::optional<CodeRange> range_in_row(Code& code, const SearchTable& table, size_t row) {
  const auto length = code.read<uint32_t>(table.entry_of(row) + kLengthOffset);
  if (!length) return std::nullopt;
  return CodeRange{table.code_of(row), table.code_of(row) + *length, table.entry_of(row)};
}

// How the entries under this common entry point to their exception tables.
std::optional<uint8_t> table_encoding(Code& code, uint64_t common) {
  Cursor cursor(code, common + 9);
  std::array<char, 8> letters{};
  for (char& letter : letters) {
    if ((letter = cursor.fixed<char>()) == '\0') break;
  }
  if (letters[0] != 'z' || letters.back() != '\0') return std::nullopt;
  // The two alignments, the return address's column, and the length of what follows.
  for (int field = 0; field < 4; ++field) cursor.leb128();
  for (const char letter : letters) {
    if (letter == 'P') cursor.encoded(cursor.fixed<uint8_t>());
    if (letter == 'R' && (cursor.fixed<uint8_t>() & 7) != kUnsigned32) return std::nullopt;
    if (letter == 'L') {
      const auto encoding = cursor.fixed<uint8_t>();
      return cursor.failed() ? std::nullopt : std::optional(encoding);
    }
  }
  return kOmitted;
}

}  // namespace

std::optional<CodeRange> range_at(Code& code, uint64_t address) {
  const SearchTable table(code, address);
  const size_t rows = table.rows_up_to(address);
  const auto range = rows > 0 ? range_in_row(code, table, rows - 1) : std::nullopt;
  return range && range->contains(address) ? range : std::nullopt;
}

bool starts_range(Code& code, uint64_t address) {
  const auto range = range_at(code, address);
  return range && range->begin == address;
}

std::optional<CodeRange> range_listed_after(Code& code, const CodeRange& range) {
  uint64_t entry = end_of_entry(code, range.entry);
  const bool is_common_entry = code.read<uint32_t>(entry + 4) == 0U;
  if (is_common_entry) entry = end_of_entry(code, entry);
  Cursor cursor(code, entry + kCodeOffset);
  const auto next = range_at(code, cursor.encoded(kRelative | kSigned32));
  return next && next->entry == entry ? next : std::nullopt;
}

std::optional<CodeRange> range_listed_before(Code& code, const CodeRange& range) {
  const SearchTable table(code, range.begin);
  const size_t rows = table.rows_up_to(range.begin);
  if (rows > 1 && end_of_entry(code, table.entry_of(rows - 2)) == range.entry) {
    return range_in_row(code, table, rows - 2);
  }
  std::optional<size_t> nearest;
  uint64_t nearest_entry = 0;
  for (size_t row = 0; row < table.size(); ++row) {
    const uint64_t entry = table.entry_of(row);
    if (entry >= range.entry || entry <= nearest_entry) continue;
    nearest = row;
    nearest_entry = entry;
  }
  return nearest ? range_in_row(code, table, *nearest) : std::nullopt;
}

std::optional<uint64_t> landing_pad(Code& code, const CodeRange& range, uint64_t address) {
  const uint64_t common = range.entry + 4 - code.read<uint32_t>(range.entry + 4).value_or(0);
  const auto encoding = table_encoding(code, common);
  if (!encoding) return std::nullopt;
  if (*encoding == kOmitted) return 0;
  Cursor entry(code, range.entry + kAugmentationOffset);
  entry.leb128();
  const uint64_t exception_table = entry.encoded(*encoding);
  if (entry.failed()) return std::nullopt;
  if (exception_table == 0) return 0;

  Cursor table(code, exception_table);
  const auto base_encoding = table.fixed<uint8_t>();
  const uint64_t base = base_encoding != kOmitted ? table.encoded(base_encoding) : range.begin;
  if (table.fixed<uint8_t>() != kOmitted) table.leb128();
  const auto row_encoding = table.fixed<uint8_t>();
  const uint64_t length = table.leb128();
  for (const uint64_t end = table.address() + length; table.address() < end && !table.failed();) {
    const uint64_t first = range.begin + table.encoded(row_encoding);
    const uint64_t size = table.encoded(row_encoding);
    const uint64_t pad = table.encoded(row_encoding);
    table.leb128();
    if (!table.failed() && address - first < size) return pad != 0 ? base + pad : 0;
  }
  return table.failed() ? std::nullopt : std::optional<uint64_t>(0);
}

}  // namespace ptmon::recovery
