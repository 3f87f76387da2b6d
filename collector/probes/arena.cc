#include "collector/probes/arena.h"

#include "collector/probes/listing.h"
#include "collector/probes/recorder.h"
#include "collector/state/stub_map.h"
#include "common/os/syscall.h"
#include "common/patching/assembler.h"

namespace ptmon::collector {
namespace {

// The slots come first, then the stubs, and then the sparse gates.
constexpr uintptr_t kCodeOffset = 64UL * 1024;
constexpr uintptr_t kSparseOffset = 1024UL * 1024;
constexpr uintptr_t kSize = 2 * kSparseOffset;

constexpr uint32_t kGateSize = 6;
constexpr uintptr_t kLowBits = 0xffff;

// Returns whether the memory is now the caller's.
bool reserve(uintptr_t address) {
  const long result =
      os::sys(SYS_mmap, address, kSize, PROT_READ,
              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0);
  // A kernel before 4.17 takes the address as a mere hint.
  if (result >= 0 && static_cast<uintptr_t>(result) != address) os::sys(SYS_munmap, result, kSize);
  return static_cast<uintptr_t>(result) == address;
}

// Above an executable lies its heap, which must be able to grow. Above the libraries lies the main
// thread's stack, so the search stays below in both cases, and leaves a gap that shows an overrun.
uintptr_t reserve_below(uintptr_t begin, uintptr_t end) {
  constexpr uintptr_t kLowest = 1 << 20;
  const uintptr_t top = begin & ~(os::kPageSize - 1);
  for (uintptr_t distance = kSize + kCodeOffset;
       top >= kLowest + distance && end - (top - distance) < INT32_MAX; distance += kSize) {
    if (reserve(top - distance)) return top - distance;
  }
  return 0;
}

}  // namespace

std::optional<Arena> Arena::near(uintptr_t module_begin, uintptr_t module_end) {
  const uintptr_t begin = reserve_below(module_begin, module_end);
  if (begin == 0) return std::nullopt;
  if (os::sys(SYS_mprotect, begin, kCodeOffset, PROT_READ | PROT_WRITE) == 0) return Arena(begin);
  os::sys(SYS_munmap, begin, kSize);
  return std::nullopt;
}

Arena::Arena(uintptr_t begin) : begin_(begin), next_code_(begin + kCodeOffset) {
  *reinterpret_cast<uintptr_t*>(entry_slot()) = reinterpret_cast<uintptr_t>(&ptmon_probe_entry);
}

bool Arena::has_room() const {
  // A stub has at most one probe for each instruction of a few hundred bytes of code.
  constexpr uintptr_t kLargestStub = 32UL * 1024;
  constexpr size_t kMostRows = 2048;
  return next_code_ + kLargestStub <= begin_ + kSparseOffset &&
         (slots_.size() + 4) * sizeof(uintptr_t) <= kCodeOffset && stub_map.has_room_for(kMostRows);
}

void Arena::put(std::vector<uint8_t> code) {
  constexpr uintptr_t kAlignment = 16;
  const uintptr_t address = next_code_;
  next_code_ = (address + code.size() + kAlignment - 1) & ~(kAlignment - 1);
  pending_.push_back({address, std::move(code)});
}

uintptr_t Arena::slot_of(uintptr_t address) {
  return slots_.try_emplace(address, begin_ + (slots_.size() + 1) * sizeof address).first->second;
}

void Arena::put_gate(uintptr_t gate, uintptr_t address) {
  x86::Assembler out(static_cast<int64_t>(gate));
  out.put_relative({0xff, 0x25}, out.outside(slot_of(address)));  // jmp [slot]
  pending_.push_back({gate, out.take()});
  stub_map.add({.begin = gate, .original = address, .size = kGateSize});
}

std::vector<uint8_t> Arena::put_jump(uintptr_t from, uintptr_t address) {
  const auto [gate, is_new] = gates_.try_emplace(address, next_code_);
  if (is_new) put_gate(std::exchange(next_code_, next_code_ + 16), address);
  x86::Assembler out(static_cast<int64_t>(from));
  out.put_relative({0xe9}, out.outside(gate->second));
  return out.take();
}

bool Arena::is_free_for_gate(uintptr_t place) const {
  const auto next = sparse_gates_.lower_bound(place - (kGateSize - 1));
  return place + kGateSize <= begin_ + kSize &&
         (next == sparse_gates_.end() || *next >= place + kGateSize);
}

std::vector<uint8_t> Arena::put_shared_jump(uintptr_t from, uintptr_t address) {
  const uintptr_t area = begin_ + kSparseOffset;
  // The first free place from `lowest` on, to which a jump that ends at `end` has these low bits.
  const auto find = [&](uintptr_t end, uintptr_t low_bits, uintptr_t lowest) -> uintptr_t {
    for (uintptr_t place = lowest + ((end + low_bits - lowest) & kLowBits); place < begin_ + kSize;
         place += kLowBits + 1) {
      if (is_free_for_gate(place)) return place;
    }
    return 0;
  };
  const uintptr_t first_end = from + kJumpSize;
  const uintptr_t second_end = first_end + 2;
  for (uintptr_t low_bits = 0xe900; low_bits <= 0xe9ff; low_bits += 8) {
    const uintptr_t first = find(first_end, low_bits, area);
    if (first == 0) continue;
    sparse_gates_.insert(first);
    const uintptr_t second = find(second_end, (first - first_end) >> 16 & kLowBits, area);
    if (second == 0) {
      sparse_gates_.erase(first);
      continue;
    }
    sparse_gates_.insert(second);
    put_gate(first, from);
    put_gate(second, address);
    x86::Assembler out(static_cast<int64_t>(from));
    out.put({0xe9, static_cast<uint8_t>(low_bits)});
    out.put_relative({0xe9}, out.outside(second));
    return out.take();
  }
  return {};
}

int Arena::commit() {
  const int error = replace_code(pending_);
  if (error == 0) pending_.clear();
  return error;
}

void Arena::lead_to(uintptr_t address, uintptr_t stub) {
  __atomic_store_n(reinterpret_cast<uintptr_t*>(slot_of(address)), stub, __ATOMIC_RELEASE);
}

}  // namespace ptmon::collector
