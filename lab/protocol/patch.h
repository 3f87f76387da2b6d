// A patch file: one module's probes, ready to be mapped at a set distance from the module.
// It holds the header and the survey's gates, which are writable, then sites, code and tables.
#pragma once

#include <compare>
#include <cstdint>
#include <span>

#include "lab/protocol/event.h"

namespace ptmon::lab::patch {

// Invalid in 64-bit mode. It raises SIGILL, which a debugger can pass on, unlike int3's SIGTRAP.
inline constexpr uint8_t kTrap = 0x06;

// How far a probe lowers the stack pointer: the red zone, and three words to save registers in.
inline constexpr int32_t kProbeDepth = 152;

// A probe's call is followed by a long nop, whose displacement is the Site's from the nop's start.
inline constexpr unsigned kSiteInNop = 3;
// From the start of a copy with a plain probe to that nop.
inline constexpr unsigned kProbeCallEnd = 14;

inline constexpr unsigned kTranslatorPushes = 3;

// The survey remembers in a few bits which sites have been at an address. Sites share them.
inline constexpr unsigned kReadBits = 18;
inline constexpr unsigned kWriteBits = 9;

// What a patch's code depends on, besides the module.
struct Placement {
  int64_t distance = 0;  // the patch's address minus the module's bias. 0 until one is chosen
  int64_t needs = 0;     // the offset of the survey's thread-local table from the thread pointer

  auto operator<=>(const Placement&) const = default;
};

// How a site's ranges follow from the registers. Routines are shown with their arguments.
enum class Shape : uint8_t {
  kOperand,
  kMoveString,  // the string instructions, with or without a prefix that repeats them
  kStoreString,
  kLoadString,
  kCompareString,
  kScanString,
  kCopy,             // to, from, size
  kBuffer,           // the register `base` points to as many bytes as `index` says
  kItems,            // buffer, size, count
  kCompare,          // left, right, size
  kFindByte,         // buffer, byte, size
  kText,             // text
  kTextUpTo,         // text, limit
  kFindCharacter,    // text, character
  kTwoTexts,         // text, text
  kCompareText,      // left, right
  kCompareTextUpTo,  // left, right, limit
  kCopyText,         // to, from
  kCopyTextUpTo,     // to, from, limit
  kAppendText,       // to, from
  kAppendTextUpTo,   // to, from, limit
  kObject,           // the register `base` points to `size` bytes
};

struct Site {
  enum Flag : uint8_t {
    kIsQuiet = 1,
    kIsInModule = 2,  // the displacement is an address in the file
    kRepeats = 4,
    kWhileEqual = 8,
    kIgnoresCase = 16,
    kIsDivisible = 32,  // an update without a bus lock: other cores can come between its halves
  };
  static constexpr uint8_t kNoRegister = 0xff;

  SiteKey key = 0;
  int64_t displacement = 0;
  uint32_t position = 0;  // of this record in the patch
  uint32_t number = 0;    // among the module's sites
  uint16_t size = 0;
  uint8_t base = kNoRegister;  // DWARF's numbers
  uint8_t index = kNoRegister;
  uint8_t scale = 0;
  Shape shape = Shape::kOperand;
  Action action = Action::kRead;
  uint8_t flags = 0;

  [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
  [[nodiscard]] unsigned survey_bit() const {
    return action == Action::kRead ? number % kReadBits : kReadBits + number % kWriteBits;
  }
};
static_assert(sizeof(Site) == 32);

// From here to the next mark, the patch's code stands for one instruction. Both offsets rise.
struct Mark {
  uint32_t copy = 0;      // in the patch
  uint32_t original = 0;  // from the module's first code
  uint16_t depth = 0;     // how far the stack pointer is below the program's own
  uint16_t is_start = 0;  // a thread that is about to run the instruction may go on here
};

// Bytes of the module's code to replace. The patch holds the old ones, and then the new ones.
struct Edit {
  uint64_t address = 0;
  uint32_t size = 0;
  uint32_t bytes = 0;
};

struct Table {
  uint32_t offset = 0;
  uint32_t count = 0;
};

struct Extent {
  uint64_t begin = 0;
  uint64_t end = 0;

  [[nodiscard]] bool contains(uint64_t address) const { return address - begin < end - begin; }
};

struct Header {
  // The library fills in these three.
  uint64_t entry = 0;  // what a probe calls
  uint64_t bias = 0;
  uint64_t shadow = 0;

  Extent code;  // addresses in the file
  Extent constants;
  Extent relocated_constants;
  uint32_t writable_size = 0;
  uint32_t first_site = 0;  // where the module's sites begin in the desk's tables
  uint32_t is_survey = 0;
  // Of computed jumps; it begins with kTranslatorPushes one-byte pushes. A patch of traps alone has
  // none, and there each edit is one instruction.
  uint32_t translator = 0;
  uint32_t copies_end = 0;
  Table marks;
  Table edits;

  template <typename T>
  [[nodiscard]] std::span<const T> rows(Table table) const {
    return {reinterpret_cast<const T*>(address() + table.offset), table.count};
  }
  [[nodiscard]] uintptr_t address() const { return reinterpret_cast<uintptr_t>(this); }
};

// In a survey each site has a word after the header, which its probe masks the address with.
// While that is 0 the probe finds no record of itself, so it calls the library every time.
constexpr uint32_t gate_offset(uint32_t site_number) {
  return static_cast<uint32_t>(sizeof(Header) + sizeof(uint64_t) * site_number);
}

}  // namespace ptmon::lab::patch
