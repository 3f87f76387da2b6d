// What the search for lock discipline keeps of a function: its basic blocks, and in each the calls
// and the accesses to named fields. A summary is far smaller than the decoded function and refers
// to nothing in it, so a whole program's can be kept, and used for every dump of the build.
//
// Fields and locks are known by name: "item::references" stands for that field of every item.
#pragma once

#include <unordered_map>

#include "analysis/symbols/variables.h"
#include "common/binary/library_calls.h"

namespace ptmon::locksets {

// The hash of a name, which is the same in every module.
using Name = uint64_t;
inline constexpr Name kNoName = 0;

Name name_of(std::string_view text);

// What a pointer leads to, as far as its own function shows.
struct Pointer {
  enum class Origin : uint8_t { kElsewhere, kParameter, kStack, kNewBlock, kResult };

  Origin origin = Origin::kElsewhere;
  bool is_indirect = false;            // it was loaded from the object of that origin
  uint8_t parameter = 0;               // the parameter's number, from 0
  int32_t offset = 0;                  // from the parameter
  uint64_t callee = 0;                 // the function that returned it
  bool is_callee_in_variable = false;  // then `callee` is the address of a global function pointer

  Name field = kNoName;
  Name global = kNoName;    // the variable that it lies in
  bool is_atomic = false;   // by its type, or by the instruction that uses it
  uint16_t field_size = 0;  // from the pointer on

  // Its name if it is taken as a lock: `Queue::m` for `lock(&q->m)`, or for `lock(q->m)` the name
  // of the pointer. Two locks that are named for their pointers may be the same.
  Name lock = kNoName;
  bool is_lock_pointed_to = false;
  uint64_t lock_variable = 0;  // the address of the global that points to it, if one does
};

struct Statement {
  enum class Kind : uint8_t { kRead, kWrite, kCall };

  uint64_t address = 0;  // of the instruction, in the file
  uint8_t length = 0;
  Kind kind = Kind::kRead;
  uint32_t block = 0;
  std::vector<Pointer> pointers;  // the address of an access, or the first arguments of a call

  std::optional<uint64_t> constant;  // that a write stores
  bool is_update = false;            // it reads and writes in one instruction

  // A call has a target or an import, or is indirect. Then the pointer's source may be known.
  uint64_t target = 0;
  std::string import;
  uint64_t pointer_variable = 0;        // the address of a global that holds the pointer
  std::optional<uint32_t> vtable_slot;  // in bytes
  bool is_tail_call = false;

  [[nodiscard]] bool is_indirect_call() const {
    return kind == Kind::kCall && target == 0 && import.empty();
  }
};

struct Summary {
  // In reverse postorder from the entry. Code that only an exception reaches is left out.
  struct Block {
    uint64_t begin = 0;
    uint64_t end = 0;
    uint32_t first_stmt = 0;
    uint32_t end_stmt = 0;
    std::vector<uint32_t> successors;
    bool returns = false;
    Name tested = kNoName;  // the pointer variable that its branch compares with null
  };

  uint64_t entry = 0;
  size_t instructions = 0;
  std::vector<Block> blocks;
  std::vector<Statement> stmts;
  std::vector<uint64_t> functions_named;  // whose addresses it takes
  std::vector<Pointer> results;           // where what it returns may come from

  [[nodiscard]] std::optional<uint32_t> block_at(uint64_t address) const;
};

// The summaries of one module, each made when it is first asked for.
class Summaries {
 public:
  const Summary& of(symbols::Binary& binary, uint64_t entry);

  // Empty if no summary has met the name.
  [[nodiscard]] std::string text_of(Name name) const;

 private:
  std::map<uint64_t, Summary> by_entry_;
  std::unordered_map<Name, std::string> texts_;
};

struct SummariesByBuild : std::map<format::BuildId, Summaries> {};

// The name by which summaries know the field of a variable.
Name field_name_of(const symbols::Variable& variable);
// And a global that has no type, by its address in the file.
Name field_name_of(uint64_t address);

// The member or variable that is a lock, past wrappers of the same size: `Cache::mu`, and not
// `Mutex::impl`. Empty if the variable shows only the wrappers.
std::string lock_name_of(const symbols::Variable& variable);

}  // namespace ptmon::locksets
