// A patch file: one module's probes, ready to be mapped at a set distance from the module. It holds
// the header and the survey's gates, which are writable, then sites, code and tables.
#pragma once

#include <compare>
#include <cstdint>
#include <span>

#include "common/patching/pc_mapping.h"
#include "lab/protocol/event.h"

namespace ptmon::lab::patch {

// Invalid in 64-bit mode. It raises SIGILL, which a debugger can pass on, unlike int3's SIGTRAP.
inline constexpr uint8_t kTrap = 0x06;

// How far a probe lowers the stack pointer: the red zone, and three words to save registers in.
inline constexpr int32_t kProbeDepth = 152;

// A probe's call is followed by a long nop, whose displacement is the Site's from the nop's start.
inline constexpr unsigned kSiteInNop = 3;
// From the start of a copy with a plain probe to its call, and to that nop.
inline constexpr unsigned kProbeCallStart = 8;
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

  // Not accesses, but a function's ends. At an entry, `displacement` and `size` are the patch's
  // table of its format::FunctionVariables.
  kEntry,
  kReturn,
  kTailCall,     // to a function with probes
  kLeavingJump,  // to code without probes, which then returns for it
};

struct Site {
  enum Flag : uint8_t {
    kIsQuiet = 1,
    kIsInModule = 2,  // the displacement is an address in the file
    kRepeats = 4,
    kWhileEqual = 8,
    kIgnoresCase = 16,
    kIsDivisible = 32,  // an update without a bus lock: other cores can come between its halves
    kIsStepped = 64,    // it is the head of a StepInfo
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

using x86::PcMapping;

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

// An instruction, for execution suppression. Registers are sets as in common/binary/instruction.h.
struct StepInfo {
  enum class Role : uint8_t {
    kPlain,
    kNothing,
    kPush,
    kPop,
    kLeave,
    kReturn,
    kBranch,  // or a computed jump within the function
    kString,
    kCall,
    kIndirectCall,
    kForeignCall,
  };
  enum Trait : uint16_t {
    kIsCounted = 1 << 0,  // its probe is on before stepping begins
    kIsEntry = 1 << 1,
    kIsTail = 1 << 2,
    kIsInFrame = 1 << 3,
    kIsThreadLocal = 1 << 4,
    kMayTrap = 1 << 5,
    kDivides = 1 << 6,
    kIsCheck = 1 << 7,  // one of its ways gives up, as at an assertion
    // Of a library routine.
    kNeverReturns = 1 << 8,
    kUsesHeap = 1 << 9,
    kAllocatesRaw = 1 << 10,
    kSynchronizes = 1 << 11,
    kLocks = 1 << 12,         // or unlocks
    kWritesAtMost = 1 << 13,  // its range is only a bound, or a beginning
    kWritesText = 1 << 14,
    kMovesBlock = 1 << 15,
  };

  Site site;             // its operand or its ranges. An operand of size 0 is not accessed
  uint64_t inputs = 0;   // without those that form an address. For a call, its arguments
  uint64_t outputs = 0;  // for a branch, those of all its ways up to the join
  // For a branch, as distances from it.
  int32_t way = 0;   // the shortest to a return; 0 if none is known
  int32_t join = 0;  // 0 for the return
  Table stores;      // Sites for the static and local variables that its ways write
  uint16_t traits = 0;
  Role role = Role::kPlain;
  uint8_t length = 0;
  uint8_t target = Site::kNoRegister;  // of an indirect call

  [[nodiscard]] bool has(Trait trait) const { return (traits & trait) != 0; }
};

struct Extent {
  uint64_t begin = 0;
  uint64_t end = 0;

  [[nodiscard]] bool contains(uint64_t address) const { return address - begin < end - begin; }
};

struct Header {
  // The library fills in these four.
  uint64_t entry = 0;       // what a probe calls
  uint64_t step_entry = 0;  // the same once stepping has begun, and until then a bare return
  uint64_t bias = 0;
  uint64_t shadow = 0;

  Extent code;  // addresses in the file
  Extent constants;
  Extent relocated_constants;
  uint32_t writable_size = 0;
  uint32_t first_site = 0;  // where the module's sites begin in the mailbox's tables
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

inline const Header& header_of(const Site& site) {
  return *reinterpret_cast<const Header*>(reinterpret_cast<uintptr_t>(&site) - site.position);
}

// In a survey each site has a word after the header, which its probe masks the address with.
// While that is 0 the probe finds no record of itself, so it calls the library every time.
constexpr uint32_t gate_offset(uint32_t site_number) {
  return static_cast<uint32_t>(sizeof(Header) + sizeof(uint64_t) * site_number);
}

}  // namespace ptmon::lab::patch
