// Names for data: which variable or field an address, or an instruction's operand, is.
//
// This folder reads ELF symbols and DWARF, offline. Binary finds a module's debug information, and
// DebugInfo indexes it one compilation unit at a time. An operand such as `8(%rbx)` gets its name
// in three steps. LocalVariables tells which source variables hold the value in rbx. PointerTypes
// turns that, or the load that made the value, into a type and an offset. types.h walks down that
// type to the member. Debug information may be missing or damaged, so any of these may give
// nothing.
//
// The classes fill caches as they are used, so a Binary belongs to one thread at a time.
#pragma once

#include "analysis/symbols/binary.h"
#include "analysis/x86/address_space.h"
#include "analysis/x86/value_graph.h"

namespace ptmon::symbols {

struct Variable {
  std::string name;         // "session::user", "settings.port" or "slots[3].owner"
  std::string field;        // the innermost "type::member", the same by whatever path it is reached
  int64_t offset = 0;       // from the start of the outermost object
  uint64_t owner_size = 0;  // of that object
  bool in_array = false;
  bool is_typed = true;          // false for a mere symbol plus an offset
  bool is_library_type = false;  // only the standard library's view of it is known
  // Inside a member such as a std::vector: its size, and the offset into it, in which `field` ends.
  uint64_t container_size = 0;
  uint64_t container_offset = 0;

  // The members on the way to it, outermost first. A named variable is the first of them.
  struct Member {
    std::string field;
    bool fills_owner = false;  // its record is a mere wrapper around it
  };
  std::vector<Member> path = {};
  bool is_in_named_variable = false;
  bool is_atomic = false;
  // It is a member of a class in an installed header, which looks after its own state.
  bool is_librarys_member = false;

  [[nodiscard]] bool is_in_programs_terms() const {
    return !is_library_type && !name.starts_with('*');
  }
};

// Its `field`, without the offset into a container.
std::string_view field_of(const Variable& variable);
// The record that has the field.
std::string_view owner_of(const Variable& variable);

// `address` and `user`, an instruction that accesses it, are addresses in the file.
std::optional<Variable> describe_global(Binary& binary, uint64_t address, uint64_t size,
                                        uint64_t user);

// What a pointer in the function of `point` points to.
std::optional<Variable> describe_pointee(Binary& binary, const x86::Point& point,
                                         x86::Value pointer, uint64_t size);

// What the instruction stores to, or else loads from, `skip` bytes into the operand.
std::optional<Variable> describe_operand(Binary& binary, const x86::Point& point, int64_t skip = 0);

}  // namespace ptmon::symbols
