#include "collector/rollback/detour.h"

#include "collector/rollback/trap.h"
#include "collector/rollback/workspace.h"

namespace ptmon::collector {
namespace {

constexpr uint8_t kJump = 0xe9;
constexpr size_t kJumpBytes = 5;

class Assembler {
 public:
  explicit Assembler(std::byte* at) : at_(at) {}

  [[nodiscard]] uint64_t here() const { return reinterpret_cast<uint64_t>(at_); }
  // Appends the opcode and then the low 32 bits of the operand.
  void emit(std::initializer_list<uint8_t> opcode, uint64_t operand) {
    for (const uint8_t byte : opcode) *at_++ = std::byte{byte};
    const auto low = static_cast<uint32_t>(operand);
    std::memcpy(std::exchange(at_, at_ + sizeof low), &low, sizeof low);
  }
  // The same for an operand that is relative to the end of the instruction.
  void emit_relative(std::initializer_list<uint8_t> opcode, uint64_t target) {
    emit(opcode, target - (here() + opcode.size() + sizeof(uint32_t)));
  }
  void push(uint64_t value) {
    emit({0x68}, value);
    emit({0xc7, 0x44, 0x24, 0x04}, value >> 32);  // movl $high, 4(%rsp)
  }

  bool copy(const x86::Instruction& instruction, std::span<const std::byte> code) {
    std::byte* begin = std::exchange(at_, at_ + instruction.length);
    std::memcpy(begin, code.data(), instruction.length);
    // An operand that is relative to rip shows by having moved.
    const auto moves = [&] {
      const auto moved = x86::decode({begin, at_}, reinterpret_cast<uint64_t>(begin));
      return !moved || moved->memory[0].displacement != instruction.memory[0].displacement;
    };
    for (std::byte* field = begin + 2; moves() && field + sizeof(uint32_t) <= at_; ++field) {
      std::memcpy(begin, code.data(), instruction.length);
      Assembler(field).emit({}, static_cast<uint64_t>(instruction.memory[0].displacement) - here());
    }
    return !moves();
  }

 private:
  std::byte* at_;
};

std::byte* map_page_near(uint64_t address) {
  constexpr uint64_t kStep = 1 << 20;
  for (uint64_t distance = kStep; distance < 1024 * kStep; distance += kStep) {
    for (const uint64_t hint : {address - distance, address + 512 * kStep + distance}) {
      const uint64_t page = hint & ~(os::kPageSize - 1);
      // Above the program lies its heap, which must be able to grow.
      if (hint > address && address > distance + kStep) continue;
      const long mapped = os::sys(SYS_mmap, page, os::kPageSize, PROT_READ | PROT_WRITE,
                                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
      if (static_cast<uint64_t>(mapped) == page) return reinterpret_cast<std::byte*>(mapped);
      if (mapped >= 0) os::sys(SYS_munmap, mapped, os::kPageSize);
    }
  }
  return nullptr;
}

bool displace(recovery::LoadedCode& code, const recovery::Body& function, Assembler out) {
  const auto is_displaced = [&](uint64_t address) { return address - function.entry < kJumpBytes; };
  for (const recovery::Insn* step : function.insns) {
    if (is_displaced(step->jumps_to) || is_displaced(step->landing_pad)) return false;
  }
  uint64_t address = function.entry;
  while (is_displaced(address)) {
    const auto index = function.index_of(address);
    if (!index) return false;
    const recovery::Insn& step = *function.insns[*index];
    address = step.end();
    if (step.flow == x86::Flow::kNext) {
      if (!out.copy(step, code.bytes_at(step.address))) return false;
      continue;
    }
    if (step.target == 0 || step.flow == x86::Flow::kBranch || is_displaced(address)) return false;
    // A callee must find the function's own return address, or it could not be unwound.
    if (step.flow == x86::Flow::kCall) out.push(address);
    address = step.target;
    break;
  }
  out.emit_relative({kJump}, address);
  return true;
}

// Returns the function's own entry, or else that of an unloaded module, or else a new one.
recovery::LoadedCode::Patch* patch_for(uint64_t function) {
  const auto used = std::span(patches.items).first(patches.count);
  auto found = std::find_if(used.begin(), used.end(),
                            [&](const auto& patch) { return patch.address == function; });
  if (found == used.end()) {
    found = std::find_if(used.begin(), used.end(), [](const auto& patch) {
      return !loaded_code().module_offset_of(patch.address);
    });
  }
  return found != used.end() || used.size() < patches.items.size()
             ? &patches.items[static_cast<size_t>(found - used.begin())]
             : nullptr;
}

bool overwrite(uint64_t address, uint64_t word) {
  const uint64_t first = address & ~(os::kPageSize - 1);
  const uint64_t size = address + sizeof word - first;
  if (os::sys(SYS_mprotect, first, size, PROT_READ | PROT_WRITE | PROT_EXEC) != 0) return false;
  // In one store, so that no thread sees half a jump.
  asm volatile("xchg %0, (%1)" : "+r"(word) : "r"(address) : "memory");
  os::sys(SYS_mprotect, first, size, PROT_READ | PROT_EXEC);
  return true;
}

}  // namespace

bool has_detour(recovery::LoadedCode& code, uint64_t function) {
  const auto* patch = patch_for(function);
  return patch != nullptr && patch->address == function &&
         code.bytes_at(function).size() >= sizeof(uint64_t) &&
         std::memcmp(reinterpret_cast<const void*>(function), &patch->patched_word,
                     sizeof(uint64_t)) == 0;
}

std::string_view install_detour(recovery::LoadedCode& code, const recovery::Body& function) {
  if (patch_for(function.entry) == nullptr) return "too many functions are named";
  recovery::LoadedCode::Patch& patch = *patch_for(function.entry);
  const auto original = code.bytes_at(function.entry);
  if (original.size() < sizeof patch.patched_word) return "it is too short";
  if (std::ranges::any_of(probe_patches.used(), [&](const auto& other) {
        return other.address - function.entry < sizeof patch.patched_word;
      }))
    return "a probe of the watch plan is on its first instructions";
  std::byte* page = map_page_near(function.entry);
  if (page == nullptr) return "there is no free page near it";

  const Detour& detour = *new (page) Detour{function.entry, reinterpret_cast<uint64_t>(ptmon_trap)};
  Assembler entry(page + Detour::kEntryOffset);
  const uint64_t entry_address = entry.here();
  entry.push(reinterpret_cast<uint64_t>(&detour));
  entry.emit_relative({0xff, 0x25}, reinterpret_cast<uint64_t>(&detour.trap));

  patch = {.address = function.entry, .size = sizeof patch.patched_word};
  std::copy_n(original.begin(), std::min(original.size(), patch.original.size()),
              patch.original.begin());
  std::memcpy(&patch.patched_word, original.data(), sizeof patch.patched_word);
  Assembler jump(reinterpret_cast<std::byte*>(&patch.patched_word));
  jump.emit({kJump}, entry_address - (function.entry + kJumpBytes));

  std::string_view problem;
  if (!displace(code, function, Assembler(page + Detour::kOnwardOffset))) {
    problem = "its first instructions cannot be moved";
  } else if (os::sys(SYS_mprotect, page, os::kPageSize, PROT_READ | PROT_EXEC) != 0 ||
             !overwrite(function.entry, patch.patched_word)) {
    problem = "this process may not change its code";
  }
  if (problem.empty() && &patch == &patches.items[patches.count]) ++patches.count;
  if (problem.empty()) return problem;
  patch = {};
  os::sys(SYS_munmap, page, os::kPageSize);
  return problem;
}

}  // namespace ptmon::collector
