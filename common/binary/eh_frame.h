// Reads a module's .eh_frame: which ranges of code it describes, and where exceptions land in them.
//
// Each function, and each cold part that the compiler split off one, has a frame description entry
// (FDE). An FDE points to a common information entry (CIE), which says how its pointers are
// encoded. It may also point to a language-specific data area (LSDA), whose call-site table gives
// the landing pads. .eh_frame_hdr lists the FDEs by address, so a lookup is a binary search. The
// rules for unwinding are not read here: libgcc interprets them inside the host, and libdw offline.
//
// The bytes may be damaged. Every read is checked against the end of its segment, and every loop
// consumes bytes. Nothing allocates or takes a lock, so a signal handler may use all of this.
#pragma once

#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <type_traits>

namespace ptmon::x86 {

// The value at an offset, unless the bytes end before it does.
template <typename T>
std::optional<T> read_at(std::span<const std::byte> bytes, size_t offset = 0) {
  if (offset > bytes.size() || bytes.size() - offset < sizeof(T)) return std::nullopt;
  T value;
  std::memcpy(&value, &bytes[offset], sizeof value);
  return value;
}

struct Fde {
  uint64_t begin = 0;  // of the code that it describes
  uint64_t end = 0;
  uint64_t entry = 0;  // its own address

  [[nodiscard]] bool contains(uint64_t address) const { return address >= begin && address < end; }
};

class EhFrame {
 public:
  // `module.bytes_at(address)` gives the bytes from an address to the end of their segment.
  // `header` is the address of .eh_frame_hdr. The table is empty if that is 0, or has an unusual
  // encoding.
  template <typename Module>
  EhFrame(Module& module, uint64_t header)
      : module_(const_cast<std::remove_const_t<Module>*>(&module)),
        bytes_at_([](void* source, uint64_t address) -> std::span<const std::byte> {
          return static_cast<Module*>(source)->bytes_at(address);
        }),
        header_(header) {
    find_rows();
  }

  // The rows of the header's table. An FDE that cannot be read describes no code.
  [[nodiscard]] size_t size() const { return rows_.size() / kRowSize; }
  [[nodiscard]] Fde operator[](size_t row) const;

  [[nodiscard]] std::optional<Fde> find(uint64_t address) const;

  // Neighbours in .eh_frame itself, where a function's cold part comes right after the function.
  [[nodiscard]] std::optional<Fde> listed_after(const Fde& fde) const;
  [[nodiscard]] std::optional<Fde> listed_before(const Fde& fde) const;

  // Calls `visit(first, size, pad)` for each range of calls whose exceptions have a landing pad.
  // False if the tables are damaged, or have a form that is not understood.
  template <typename Visit>
  [[nodiscard]] bool for_each_call_site(const Fde& fde, Visit visit) const {
    return read_call_sites(fde, &visit,
                           [](void* self, uint64_t first, uint64_t size, uint64_t pad) {
                             (*static_cast<Visit*>(self))(first, size, pad);
                           });
  }

  // Where an exception from the call at `address` lands: 0 for nowhere, nothing if it is not known.
  [[nodiscard]] std::optional<uint64_t> landing_pad(const Fde& fde, uint64_t address) const;

 private:
  class Cursor;
  struct Contents {
    uint64_t code_size = 0;
    uint64_t lsda = 0;
  };
  static constexpr size_t kRowSize = 8;

  void find_rows();
  [[nodiscard]] Cursor cursor_at(uint64_t address) const;
  [[nodiscard]] uint64_t code_of(size_t row) const;
  [[nodiscard]] uint64_t entry_of(size_t row) const;
  [[nodiscard]] uint64_t end_of(uint64_t entry) const;
  [[nodiscard]] size_t rows_up_to(uint64_t address) const;
  [[nodiscard]] std::optional<Contents> contents_of(uint64_t entry) const;
  bool read_call_sites(const Fde& fde, void* self,
                       void (*visit)(void*, uint64_t, uint64_t, uint64_t)) const;

  void* module_;
  std::span<const std::byte> (*bytes_at_)(void* module, uint64_t address);
  uint64_t header_;
  std::span<const std::byte> rows_;
};

}  // namespace ptmon::x86
