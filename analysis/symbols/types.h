// Walks DWARF types.
#pragma once

#include <optional>
#include <string>

#include "analysis/symbols/debug_info.h"
#include "analysis/symbols/variables.h"
#include "common/format/calls.h"

namespace ptmon::symbols {

// A place inside an object of known type.
struct TypedPlace {
  Dwarf_Die type;
  int64_t offset = 0;
  std::string variable;  // empty if the object is reached through a pointer
  bool indexed = false;  // plus an unknown number of array elements
  // The pointer was moved out of its type. That may be to another element, but also to the data
  // behind a header, or to the record around a list's link.
  bool is_outside = false;
};

// 0 if unknown.
uint64_t size_of(Dwarf_Die type);

// What a pointer or reference type refers to. Nothing for void, or for another kind of type.
std::optional<Dwarf_Die> pointee_type(Dwarf_Die type);

bool is_record(Dwarf_Die type);
// One that an installed library declares, such as a container. Its members are not named.
bool is_library_type(DebugInfo& info, Dwarf_Die type);

// The type of the scalar at the place.
std::optional<Dwarf_Die> scalar_at(DebugInfo& info, const TypedPlace& place);

// An integer, an enumeration or a pointer.
std::optional<format::ValueType> value_type_of(Dwarf_Die type);

struct ScalarPart {
  std::string path;   // from the whole: ".counts[2]", or nothing
  std::string field;  // "Table::counts[2]", or nothing outside a record
  uint64_t offset = 0;
  uint8_t size = 0;
  format::ValueType type = format::ValueType::kSigned;
};

// Without text, long arrays, unions, bit fields, and the library's types other than atomics.
std::vector<ScalarPart> scalar_parts_of(DebugInfo& info, Dwarf_Die type);

// Names the smallest member that holds `size` bytes at the place, short of library internals.
Variable name_place(DebugInfo& info, const TypedPlace& place, uint64_t size);

}  // namespace ptmon::symbols
