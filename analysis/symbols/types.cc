#include "analysis/symbols/types.h"

#include <dwarf.h>
#include <fmt/core.h>

namespace ptmon::symbols {
namespace {

using Member = DebugInfo::TypeFacts::Member;

constexpr int kDeepestMember = 32;

Dwarf_Die peeled(Dwarf_Die type) {
  Dwarf_Die result;
  return dwarf_peel_type(&type, &result) == 0 ? result : type;
}

// One step into an array or a record.
struct Subobject {
  Dwarf_Die type;
  uint64_t offset = 0;  // what remains, inside `type`
  std::optional<uint64_t> element = {};
  const char* member = nullptr;  // null for a base class or an anonymous member
};

uint64_t member_offset(Dwarf_Die& member) {
  if (const auto bits = number_of(member, DW_AT_data_bit_offset)) return *bits / 8;
  return number_of(member, DW_AT_data_member_location).value_or(0);
}

// A field or a base class, and not a static member.
bool is_data_member(Dwarf_Die& die) {
  return (dwarf_tag(&die) == DW_TAG_member || dwarf_tag(&die) == DW_TAG_inheritance) &&
         dwarf_hasattr(&die, DW_AT_declaration) == 0;
}

// The members that hold data. The result stays valid as long as `info` does.
const std::vector<Member>& members_of(DebugInfo& info, Dwarf_Die record) {
  std::optional<std::vector<Member>>& known = info.facts_of(record).members;
  if (known) return *known;
  // The cache gets an empty list first, in case damaged information has a record inside itself.
  known.emplace();
  std::vector<Member> members;
  for (Dwarf_Die& child : children_of(record)) {
    if (!is_data_member(child)) continue;
    const auto type = referenced(child, DW_AT_type);
    if (!type || (is_record(*type) && members_of(info, peeled(*type)).empty())) continue;
    members.push_back({*type, dwarf_diename(&child), member_offset(child), size_of(*type),
                       dwarf_tag(&child) == DW_TAG_inheritance});
  }
  return known.emplace(std::move(members));
}

std::optional<Subobject> step_into(DebugInfo& info, Dwarf_Die type, uint64_t offset) {
  type = peeled(type);
  if (dwarf_tag(&type) == DW_TAG_array_type) {
    const auto element = referenced(type, DW_AT_type);
    const uint64_t stride = element ? size_of(*element) : 0;
    if (stride == 0) return std::nullopt;
    return Subobject{*element, offset % stride, offset / stride};
  }
  if (!is_record(type)) return std::nullopt;
  std::optional<Subobject> found;
  for (const Member& member : members_of(info, type)) {
    if (offset < member.start) continue;
    // An array without a size takes the rest. A later member may lie in a base's padding.
    const bool holds = member.size == 0 ? !member.is_base : offset - member.start < member.size;
    if (holds && (!found || found->offset != offset - member.start))
      found = Subobject{member.type, offset - member.start, std::nullopt, member.name};
  }
  return found;
}

// An anonymous struct goes by the typedef that is nearest to it.
const std::string& type_name(DebugInfo& info, Dwarf_Die type) {
  if (const auto& known = info.facts_of(type).name) return *known;
  Dwarf_Die named = peeled(type);
  const void* const innermost = named.addr;
  std::optional<Dwarf_Die> link = type;
  const bool is_anonymous = dwarf_diename(&named) == nullptr;
  for (int depth = 0; is_anonymous && link && depth < kDeepestMember; ++depth) {
    if (dwarf_diename(&*link) != nullptr) named = *link;
    if (link->addr == innermost && is_record(*link)) break;
    link = referenced(*link, DW_AT_type);
  }
  return info.facts_of(type).name.emplace(info.qualified_name(named));
}

bool is_atomic_type(DebugInfo& info, Dwarf_Die type) {
  return dwarf_tag(&type) == DW_TAG_atomic_type ||
         (is_record(type) && type_name(info, type).starts_with("std::atomic")) ||
         type_name(info, type) == "atomic_flag";
}

// A library's array, pair or optional holds the program's own records in place.
std::optional<Subobject> step_through_library(DebugInfo& info, Subobject at) {
  std::optional<uint64_t> element;
  for (int depth = 0; depth < kDeepestMember; ++depth) {
    const auto next = step_into(info, at.type, at.offset);
    if (!next) break;
    at = *next;
    if (at.element) element = at.element;
    if (is_record(at.type) && !is_library_type(info, at.type)) {
      Dwarf_Die record = peeled(at.type);
      const char* file = dwarf_decl_file(&record);
      const bool is_programs =
          dwarf_diename(&record) != nullptr && (file == nullptr || is_user_file(file));
      if (is_programs) return Subobject{at.type, at.offset, element};
    }
  }
  return std::nullopt;
}

void collect_scalars(DebugInfo& info, Dwarf_Die type, const ScalarPart& at, int depth,
                     std::vector<ScalarPart>& parts) {
  constexpr uint64_t kLongestArray = 8;
  constexpr size_t kMostParts = 256;
  constexpr int kDeepest = 4;
  const uint64_t size = size_of(type);
  const std::string name = is_record(type) ? type_name(info, type) : "";
  const auto scalar =
      is_atomic_type(info, type) ? scalar_at(info, {type, 0, ""}) : std::optional(type);
  if (const auto kind = scalar ? value_type_of(*scalar) : std::nullopt)
    return parts.push_back(
        {at.path, at.field, at.offset, static_cast<uint8_t>(size_of(*scalar)), *kind});
  if (depth == kDeepest || parts.size() >= kMostParts || is_library_type(info, type)) return;
  type = peeled(type);
  if (dwarf_tag(&type) == DW_TAG_array_type) {
    const auto element = referenced(type, DW_AT_type);
    const uint64_t stride = element ? size_of(*element) : 0;
    const bool is_text = stride == 1 && value_type_of(*element) != format::ValueType::kBoolean;
    if (stride == 0 || is_text || size > kLongestArray * stride) return;
    for (uint64_t index = 0; index < size / stride; ++index) {
      const std::string suffix = fmt::format("[{}]", index);
      collect_scalars(
          info, *element,
          {at.path + suffix, at.field.empty() ? "" : at.field + suffix, at.offset + index * stride},
          depth + 1, parts);
    }
  }
  if (!is_record(type) || dwarf_tag(&type) == DW_TAG_union_type) return;
  for (Dwarf_Die& member : children_of(type)) {
    const auto member_type = referenced(member, DW_AT_type);
    if (!is_data_member(member) || !member_type || dwarf_hasattr(&member, DW_AT_bit_size) != 0 ||
        dwarf_hasattr(&member, DW_AT_artificial) != 0)
      continue;
    ScalarPart inner{at.path, at.field, at.offset + member_offset(member)};
    if (const char* own = dwarf_diename(&member)) {
      inner.path += fmt::format(".{}", own);
      inner.field = fmt::format("{}::{}", name, own);
    }
    collect_scalars(info, *member_type, inner, depth + 1, parts);
  }
}

bool is_installed(Dwarf_Die type) {
  Dwarf_Die record = peeled(type);
  const char* file = dwarf_decl_file(&record);
  return file != nullptr && !is_user_file(file);
}

}  // namespace

std::optional<format::ValueType> value_type_of(Dwarf_Die type) {
  using format::ValueType;
  const uint64_t size = size_of(type);
  type = peeled(type);
  switch (size == 0 || size > sizeof(uint64_t) ? 0 : dwarf_tag(&type)) {
    case DW_TAG_pointer_type:
    case DW_TAG_reference_type:
    case DW_TAG_rvalue_reference_type: return ValueType::kPointer;
    case DW_TAG_enumeration_type: return ValueType::kSigned;
    case DW_TAG_base_type: break;
    default: return std::nullopt;
  }
  switch (number_of(type, DW_AT_encoding).value_or(0)) {
    case DW_ATE_boolean: return ValueType::kBoolean;
    case DW_ATE_signed:
    case DW_ATE_signed_char: return ValueType::kSigned;
    case DW_ATE_unsigned:
    case DW_ATE_unsigned_char: return ValueType::kUnsigned;
    default: return std::nullopt;
  }
}

std::vector<ScalarPart> scalar_parts_of(DebugInfo& info, Dwarf_Die type) {
  std::vector<ScalarPart> parts;
  collect_scalars(info, type, {}, 0, parts);
  return parts;
}

uint64_t size_of(Dwarf_Die type) {
  Dwarf_Word size = 0;
  return dwarf_aggregate_size(&type, &size) == 0 ? size : 0;
}

std::optional<Dwarf_Die> pointee_type(Dwarf_Die type) {
  type = peeled(type);
  const int tag = dwarf_tag(&type);
  const bool refers = tag == DW_TAG_pointer_type || tag == DW_TAG_reference_type ||
                      tag == DW_TAG_rvalue_reference_type;
  const auto target = refers ? referenced(type, DW_AT_type) : std::nullopt;
  return target && size_of(*target) > 0 ? target : std::nullopt;
}

bool is_record(Dwarf_Die type) {
  type = peeled(type);
  const int tag = dwarf_tag(&type);
  return tag == DW_TAG_structure_type || tag == DW_TAG_class_type || tag == DW_TAG_union_type;
}

bool is_library_type(DebugInfo& info, Dwarf_Die type) {
  if (const auto known = info.facts_of(type).is_library_type) return *known;
  const std::string& name = type_name(info, type);
  // The members of a C library's struct are part of its interface, unlike those of a template.
  return info.facts_of(type).is_library_type.emplace(
      name.starts_with("std::") || name.starts_with("__") || name.starts_with("pthread_") ||
      (name.find('<') != name.npos && is_installed(type)));
}

std::optional<Dwarf_Die> scalar_at(DebugInfo& info, const TypedPlace& place) {
  Subobject at{place.type, static_cast<uint64_t>(place.offset)};
  for (int depth = 0; depth < kDeepestMember; ++depth) {
    const auto next = step_into(info, at.type, at.offset);
    if (!next) return at.offset == 0 ? std::optional(at.type) : std::nullopt;
    at = *next;
  }
  return std::nullopt;
}

Variable name_place(DebugInfo& info, const TypedPlace& place, uint64_t size) {
  Variable variable{.name = place.variable,
                    .field = "",
                    .offset = place.offset,
                    .owner_size = size_of(place.type),
                    .in_array = place.indexed};
  variable.is_in_named_variable = !place.variable.empty();
  if (variable.is_in_named_variable) variable.path.push_back({place.variable});
  Subobject at{place.type, static_cast<uint64_t>(place.offset)};
  // A record without a name is known by its variable, which is the only one of that type.
  std::string record = place.variable;
  for (int depth = 0; depth < kDeepestMember; ++depth) {
    variable.is_atomic |= is_atomic_type(info, at.type);
    const bool is_library = is_record(at.type) && is_library_type(info, at.type);
    const auto next =
        is_library ? step_through_library(info, at) : step_into(info, at.type, at.offset);
    if (is_library && !next) {
      variable.is_library_type = variable.name.empty();
      if (variable.is_library_type) variable.field = variable.name = type_name(info, at.type);
      variable.field += fmt::format("+{}", at.offset);
      variable.container_size = size_of(at.type);
      variable.container_offset = at.offset;
      break;
    }
    if (!next || (!variable.name.empty() && size_of(next->type) < size && size > 8)) break;
    if (const std::string name = is_record(at.type) ? type_name(info, at.type) : "";
        !name.empty()) {
      record = name;
    }
    if (next->element && (!is_library || !variable.name.empty())) {
      variable.name += place.indexed ? "[]" : fmt::format("[{}]", *next->element);
      variable.in_array = true;
    } else if (next->member != nullptr) {
      const std::string_view member =
          std::string_view(next->member).starts_with("_vptr") ? "(vtable pointer)" : next->member;
      variable.field = fmt::format("{}::{}", record.empty() ? "(unnamed type)" : record, member);
      variable.name =
          variable.name.empty() ? variable.field : fmt::format("{}.{}", variable.name, member);
      variable.is_librarys_member = record.find("::") != record.npos && is_installed(at.type);
      variable.path.push_back({variable.field, size_of(next->type) == size_of(at.type)});
    }
    at = *next;
  }
  if (variable.name.empty()) variable.name = fmt::format("*({}*)", type_name(info, place.type));
  if (variable.field.empty() || variable.field.starts_with('+')) {
    variable.field.insert(0, place.variable.empty() ? variable.name : place.variable);
  }
  return variable;
}

}  // namespace ptmon::symbols
