#include "decoder/symbols/types.h"

#include <dwarf.h>
#include <fmt/core.h>

namespace ptmon::decoder {
namespace {

constexpr int kDeepestMember = 32;

Dwarf_Die peeled(Dwarf_Die type) {
  Dwarf_Die result;
  return dwarf_peel_type(&type, &result) == 0 ? result : type;
}

// One step into an array or a record.
struct Step {
  Dwarf_Die type;
  uint64_t offset = 0;  // what remains, inside `type`
  std::optional<uint64_t> element;
  const char* member = nullptr;  // null for a base class or an anonymous member
};

uint64_t member_offset(Dwarf_Die& member) {
  Dwarf_Attribute attribute;
  Dwarf_Word value = 0;
  if (dwarf_formudata(dwarf_attr(&member, DW_AT_data_bit_offset, &attribute), &value) == 0) {
    return value / 8;
  }
  dwarf_formudata(dwarf_attr(&member, DW_AT_data_member_location, &attribute), &value);
  return value;
}

bool has_data(Dwarf_Die type) {
  for (Dwarf_Die& child : children_of(peeled(type))) {
    const int tag = dwarf_tag(&child);
    if ((tag != DW_TAG_member && tag != DW_TAG_inheritance) ||
        dwarf_hasattr(&child, DW_AT_declaration) != 0)
      continue;
    const auto part = referenced(child, DW_AT_type);
    if (part && (!is_record(*part) || has_data(*part))) return true;
  }
  return false;
}

std::optional<Step> step_into(Dwarf_Die type, uint64_t offset) {
  type = peeled(type);
  if (dwarf_tag(&type) == DW_TAG_array_type) {
    const auto element = referenced(type, DW_AT_type);
    const uint64_t stride = element ? size_of(*element) : 0;
    if (stride == 0) return std::nullopt;
    return Step{*element, offset % stride, offset / stride, nullptr};
  }
  if (!is_record(type)) return std::nullopt;
  std::optional<Step> found;
  for (Dwarf_Die& member : children_of(type)) {
    const int tag = dwarf_tag(&member);
    if (tag != DW_TAG_member && tag != DW_TAG_inheritance) continue;
    const auto member_type = referenced(member, DW_AT_type);
    const uint64_t start = member_offset(member);
    if (!member_type || dwarf_hasattr(&member, DW_AT_declaration) != 0 || offset < start) continue;
    // An array without a size takes the rest. A later member may lie in a base's padding.
    const uint64_t size = size_of(*member_type);
    const bool holds = size == 0 ? tag == DW_TAG_member : offset - start < size;
    if (!holds || (found && found->offset == offset - start)) continue;
    if (is_record(*member_type) && !has_data(*member_type)) continue;
    found = Step{*member_type, offset - start, std::nullopt, dwarf_diename(&member)};
  }
  return found;
}

// An anonymous struct goes by its typedef.
std::string type_name(DebugInfo& info, Dwarf_Die type) {
  std::string name = info.qualified_name(peeled(type));
  for (std::optional<Dwarf_Die> link = type; name.empty() && link;
       link = referenced(*link, DW_AT_type)) {
    name = info.qualified_name(*link);
  }
  return name;
}

void collect_scalars(DebugInfo& info, Dwarf_Die type, const ScalarPart& at, int depth,
                     std::vector<ScalarPart>& parts) {
  constexpr uint64_t kLongestArray = 8;
  constexpr size_t kMostParts = 256;
  constexpr int kDeepest = 4;
  const uint64_t size = size_of(type);
  const std::string name = is_record(type) ? type_name(info, type) : "";
  const bool is_atomic = name.starts_with("std::atomic") || name == "atomic_flag";
  const auto scalar = is_atomic ? scalar_at({type, 0, ""}) : std::optional(type);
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
    if ((dwarf_tag(&member) != DW_TAG_member && dwarf_tag(&member) != DW_TAG_inheritance) ||
        !member_type || dwarf_hasattr(&member, DW_AT_declaration) != 0 ||
        dwarf_hasattr(&member, DW_AT_bit_size) != 0 ||
        dwarf_hasattr(&member, DW_AT_artificial) != 0) {
      continue;
    }
    ScalarPart inner{at.path, at.field, at.offset + member_offset(member)};
    if (const char* own = dwarf_diename(&member)) {
      inner.path += fmt::format(".{}", own);
      inner.field = fmt::format("{}::{}", name, own);
    }
    collect_scalars(info, *member_type, inner, depth + 1, parts);
  }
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
  Dwarf_Attribute attribute;
  Dwarf_Word encoding = 0;
  dwarf_formudata(dwarf_attr(&type, DW_AT_encoding, &attribute), &encoding);
  switch (encoding) {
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
  const std::string name = type_name(info, type);
  return name.starts_with("std::") || name.starts_with("__") || name.starts_with("pthread_");
}

std::optional<Dwarf_Die> scalar_at(const TypedPlace& place) {
  Step at{place.type, static_cast<uint64_t>(place.offset), std::nullopt, nullptr};
  for (int depth = 0; depth < kDeepestMember; ++depth) {
    const auto next = step_into(at.type, at.offset);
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
  Step at{place.type, static_cast<uint64_t>(place.offset), std::nullopt, nullptr};
  std::string record;
  for (int depth = 0; depth < kDeepestMember; ++depth) {
    if (is_record(at.type) && is_library_type(info, at.type)) {
      variable.is_library_type = variable.name.empty();
      if (variable.is_library_type) variable.field = variable.name = type_name(info, at.type);
      variable.field += fmt::format("+{}", at.offset);
      variable.container_size = size_of(at.type);
      variable.container_offset = at.offset;
      break;
    }
    const auto next = step_into(at.type, at.offset);
    if (!next || (!variable.name.empty() && size_of(next->type) < size && size > 8)) break;
    if (const std::string name = is_record(at.type) ? type_name(info, at.type) : "";
        !name.empty()) {
      record = name;
    }
    if (next->element) {
      variable.name += place.indexed ? "[]" : fmt::format("[{}]", *next->element);
      variable.in_array = true;
    } else if (next->member != nullptr) {
      const std::string_view member =
          std::string_view(next->member).starts_with("_vptr") ? "(vtable pointer)" : next->member;
      variable.field = fmt::format("{}::{}", record.empty() ? "(unnamed type)" : record, member);
      variable.name =
          variable.name.empty() ? variable.field : fmt::format("{}.{}", variable.name, member);
    }
    at = *next;
  }
  if (variable.name.empty()) variable.name = fmt::format("*({}*)", type_name(info, place.type));
  if (variable.field.empty() || variable.field.starts_with('+')) {
    variable.field.insert(0, place.variable.empty() ? variable.name : place.variable);
  }
  return variable;
}

}  // namespace ptmon::decoder
