// Gives stubs unwind information, for a signal handler that interrupts one and then unwinds: a
// profiler's backtrace, or asynchronous cancellation. libgcc asks _dl_find_object for the table
// that covers an address. Registering tables with libgcc instead would make every exception take a
// lock.
//
// A stub's table says that it was called from the instruction that it stands for.

#include <cstring>

#include "collector/state/stub_map.h"
#include "common/os/dl_find_object.h"

namespace ptmon::collector {
namespace {

// An .eh_frame_hdr without a search table, and then an .eh_frame of one CIE and one FDE.
struct [[gnu::packed]] UnwindTable {
  std::array<uint8_t, 4> header{1, 0x1b, 0xff, 0xff};  // a version, and a pc-relative pointer
  int32_t to_entries = 4;

  uint32_t cie_size = 12;
  uint32_t cie_id = 0;
  // Version 1, no augmentation, factors 1 and -8, the return address in column 16, and padding.
  std::array<uint8_t, 8> cie{1, 0, 1, 0x78, 16};

  uint32_t fde_size = 36;
  uint32_t to_cie = 20;
  uint64_t begin = 0;
  uint64_t size = 0;
  std::array<uint8_t, 2> define_cfa{0x0c, 7};               // DW_CFA_def_cfa: rsp, plus
  std::array<uint8_t, 2> depth{};                           // this, in LEB128
  std::array<uint8_t, 4> define_return{0x16, 16, 9, 0x0e};  // DW_CFA_val_expression, DW_OP_const8u
  uint64_t return_address = 0;

  uint32_t end = 0;
};
static_assert(sizeof(UnwindTable) == 68);

// Each is filled in when it is asked for, always with the same bytes.
alignas(8) constinit std::array<std::array<std::byte, 72>, StubMap::kMostRows> tables{};

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): the linker's name
extern "C" int __wrap__dl_find_object(void* address, dl_find_object* result);

[[gnu::visibility("default")]] int find_object_or_stub(
    void* address, dl_find_object* result) __asm__("_dl_find_object");

int find_object_or_stub(void* address, dl_find_object* result) {
  if (__wrap__dl_find_object(address, result) == 0) return 0;
  const StubMap::Row* row = stub_map.find(reinterpret_cast<uintptr_t>(address));
  if (row == nullptr) return -1;
  const UnwindTable table{
      .begin = row->begin,
      .size = row->size,
      .depth = {static_cast<uint8_t>(row->depth | 0x80), static_cast<uint8_t>(row->depth >> 7)},
      .return_address = row->original + 1};
  // The result is that of the instruction's own module, with another table.
  if (__wrap__dl_find_object(reinterpret_cast<void*>(row->original), result) != 0) return -1;
  result->dlfo_eh_frame = std::memcpy(tables[stub_map.index_of(*row)].data(), &table, sizeof table);
  return 0;
}

}  // namespace ptmon::collector
