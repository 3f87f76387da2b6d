#include "analysis/symbols/debug_info.h"

#include <dwarf.h>
#include <elfutils/libdwelf.h>

#include <filesystem>

namespace ptmon::symbols {
namespace {

constexpr int kDeepestNesting = 64;

const char* string_attribute(Dwarf_Die& die, unsigned name) {
  Dwarf_Attribute attribute;
  return dwarf_formstring(dwarf_attr_integrate(&die, name, &attribute));
}

std::string full_path(Dwarf_Die& unit, const char* file) {
  if (file == nullptr) return "";
  const char* directory = string_attribute(unit, DW_AT_comp_dir);
  return (std::filesystem::path(directory != nullptr ? directory : "") / file).lexically_normal();
}

std::optional<uint64_t> static_address(Dwarf_Die& variable) {
  const Dwarf_Op* location = sole_operation(variable, DW_AT_location);
  if (location == nullptr) return std::nullopt;
  if (location->atom == DW_OP_addr) return location->number;
  Dwarf_Attribute attribute;
  Dwarf_Attribute indirect;
  Dwarf_Addr address = 0;
  const bool is_indexed = location->atom == DW_OP_addrx &&
                          dwarf_getlocation_attr(dwarf_attr(&variable, DW_AT_location, &attribute),
                                                 location, &indirect) == 0 &&
                          dwarf_formaddr(&indirect, &address) == 0;
  return is_indexed ? std::optional(address) : std::nullopt;
}

}  // namespace

std::optional<Dwarf_Die> referenced(Dwarf_Die die, unsigned attribute) {
  Dwarf_Attribute value;
  Dwarf_Die result;
  if (dwarf_formref_die(dwarf_attr_integrate(&die, attribute, &value), &result) == nullptr) {
    return std::nullopt;
  }
  return result;
}

std::optional<uint64_t> number_of(Dwarf_Die die, unsigned attribute) {
  Dwarf_Attribute value;
  Dwarf_Word number = 0;
  if (dwarf_formudata(dwarf_attr(&die, attribute, &value), &number) != 0) return std::nullopt;
  return number;
}

const Dwarf_Op* sole_operation(Dwarf_Die die, unsigned attribute, std::optional<uint64_t> address) {
  Dwarf_Attribute value;
  Dwarf_Op* operations = nullptr;
  size_t count = 0;
  if (dwarf_attr(&die, attribute, &value) == nullptr) return nullptr;
  const bool is_found = address
                            ? dwarf_getlocation_addr(&value, *address, &operations, &count, 1) == 1
                            : dwarf_getlocation(&value, &operations, &count) == 0;
  return is_found && count == 1 ? operations : nullptr;
}

std::vector<Dwarf_Die> children_of(Dwarf_Die die) {
  std::vector<Dwarf_Die> children;
  Dwarf_Die child;
  for (int end = dwarf_child(&die, &child); end == 0; end = dwarf_siblingof(&child, &child)) {
    children.push_back(child);
  }
  return children;
}

std::unique_ptr<DebugInfo> DebugInfo::open(Elf* elf) {
  Dwarf* dwarf = dwarf_begin_elf(elf, DWARF_C_READ, nullptr);
  std::unique_ptr<DebugInfo> info(dwarf != nullptr ? new DebugInfo(dwarf) : nullptr);
  if (info && info->unit_spans_.empty()) info.reset();
  return info;
}

// Clang writes no .debug_aranges, which is all that libdw's own search knows.
DebugInfo::DebugInfo(Dwarf* dwarf) : dwarf_(dwarf) {
  Dwarf_Die unit_die;
  Dwarf_Die split_die;
  uint8_t type = 0;
  for (Dwarf_CU* unit = nullptr;
       dwarf_get_units(dwarf_, unit, &unit, nullptr, &type, &unit_die, &split_die) == 0;) {
    const bool is_split = type == DW_UT_skeleton && split_die.addr != nullptr;
    add_spans(unit_spans_, unit_die, is_split ? split_die : unit_die);
  }
}

DebugInfo::~DebugInfo() {
  dwarf_end(dwarf_);
  dwarf_end(shared_part_);
}

std::optional<DebugInfo::Link> DebugInfo::link_to_shared_part() const {
  const char* name = nullptr;
  const void* id = nullptr;
  const ssize_t size = dwelf_dwarf_gnu_debugaltlink(dwarf_, &name, &id);
  if (size <= 0) return std::nullopt;
  return Link{name,
              format::BuildId::of({static_cast<const std::byte*>(id), static_cast<size_t>(size)})};
}

bool DebugInfo::use_shared_part(Elf* elf) {
  shared_part_ = dwarf_begin_elf(elf, DWARF_C_READ, nullptr);
  if (shared_part_ != nullptr) dwarf_setalt(dwarf_, shared_part_);
  return shared_part_ != nullptr;
}

void DebugInfo::add_spans(Spans& spans, Dwarf_Die ranged, Dwarf_Die value) {
  Dwarf_Addr base = 0;
  Dwarf_Addr begin = 0;
  Dwarf_Addr end = 0;
  for (ptrdiff_t next = 0; (next = dwarf_ranges(&ranged, next, &base, &begin, &end)) > 0;) {
    // The linker leaves the code that it discarded at address 0.
    if (begin != 0 && begin < end) spans.emplace(begin, Span{end, value});
  }
}

std::optional<Dwarf_Die> DebugInfo::find(const Spans& spans, uint64_t address) {
  const auto after = spans.upper_bound(address);
  if (after == spans.begin() || std::prev(after)->second.end <= address) return std::nullopt;
  return std::prev(after)->second.die;
}

DebugInfo::Unit& DebugInfo::index(Dwarf_Die unit_die) {
  const auto [entry, fresh] = units_.try_emplace(unit_die.addr);
  if (fresh) index_children(entry->second, unit_die, nullptr, 0);
  return entry->second;
}

void DebugInfo::index_children(Unit& unit, Dwarf_Die parent, const std::string* scope, int depth) {
  for (Dwarf_Die& die : children_of(parent)) {
    const int tag = dwarf_tag(&die);
    const bool names_scope = tag == DW_TAG_namespace || tag == DW_TAG_structure_type ||
                             tag == DW_TAG_class_type || tag == DW_TAG_union_type;
    if (scope != nullptr && (names_scope || tag == DW_TAG_subprogram || tag == DW_TAG_variable)) {
      enclosing_scope_[die.addr] = scope;
    }
    if (tag == DW_TAG_subprogram) add_spans(unit.functions, die, die);
    if (tag == DW_TAG_variable) {
      if (const auto address = static_address(die))
        unit.variables_by_address.emplace(*address, die);
      const char* symbol = string_attribute(die, DW_AT_linkage_name);
      if (symbol == nullptr) symbol = dwarf_diename(&die);
      if (symbol != nullptr && dwarf_hasattr(&die, DW_AT_external) != 0) {
        unit.variables_by_symbol.emplace(symbol, die);
      }
    }
    if (depth == kDeepestNesting || dwarf_haschildren(&die) <= 0) continue;
    const char* name = names_scope ? dwarf_diename(&die) : nullptr;
    if (name != nullptr) {
      scope_names_.push_back((scope != nullptr ? *scope : "") + name + "::");
      index_children(unit, die, &scope_names_.back(), depth + 1);
    } else if (names_scope || tag == DW_TAG_subprogram || tag == DW_TAG_lexical_block) {
      index_children(unit, die, scope, depth + 1);
    }
  }
}

std::string DebugInfo::record_behind(std::string_view typedef_name) {
  Dwarf_Die unit;
  for (Dwarf_CU* next = nullptr;
       dwarf_get_units(dwarf_, next, &next, nullptr, nullptr, &unit, nullptr) == 0;) {
    for (Dwarf_Die die : children_of(unit)) {
      const char* name = dwarf_tag(&die) == DW_TAG_typedef ? dwarf_diename(&die) : nullptr;
      Dwarf_Die record;
      if (name != nullptr && name == typedef_name && dwarf_peel_type(&die, &record) == 0 &&
          dwarf_diename(&record) != nullptr)
        return qualified_name(record);
    }
  }
  return "";
}

std::string DebugInfo::qualified_name(Dwarf_Die die) {
  const char* name = dwarf_diename(&die);
  if (name == nullptr) return "";
  for (int step = 0; step < 4; ++step) {
    Dwarf_Attribute link;
    if (dwarf_attr(&die, DW_AT_abstract_origin, &link) == nullptr &&
        dwarf_attr(&die, DW_AT_specification, &link) == nullptr) {
      break;
    }
    dwarf_formref_die(&link, &die);
  }
  Dwarf_Die unit_die;
  if (dwarf_diecu(&die, &unit_die, nullptr, nullptr) != nullptr) index(unit_die);
  const auto scope = enclosing_scope_.find(die.addr);
  return scope != enclosing_scope_.end() ? *scope->second + name : name;
}

std::optional<Dwarf_Die> DebugInfo::function_at(uint64_t address) {
  const auto unit_die = find(unit_spans_, address);
  return unit_die ? find(index(*unit_die).functions, address) : std::nullopt;
}

std::vector<Dwarf_Die> DebugInfo::scopes_at(uint64_t address) {
  std::vector<Dwarf_Die> scopes;
  std::optional<Dwarf_Die> scope = function_at(address);
  while (scope && scopes.size() < kDeepestNesting) {
    scopes.push_back(*scope);
    scope.reset();
    for (Dwarf_Die& child : children_of(scopes.back())) {
      const int tag = dwarf_tag(&child);
      if ((tag == DW_TAG_lexical_block || tag == DW_TAG_inlined_subroutine) &&
          dwarf_haspc(&child, address) == 1) {
        scope = child;
      }
    }
  }
  return scopes;
}

std::vector<SourceFrame> DebugInfo::frames_at(uint64_t address) {
  auto unit_die = find(unit_spans_, address);
  if (!unit_die) return {};
  SourceFrame position;
  // Line 0 marks code that the compiler merged from several lines.
  if (Dwarf_Line* row = dwarf_getsrc_die(&*unit_die, address)) {
    dwarf_lineno(row, &position.line);
    position.file = full_path(*unit_die, dwarf_linesrc(row, nullptr, nullptr));
  }
  Dwarf_Files* files = nullptr;
  size_t file_count = 0;
  dwarf_getsrcfiles(&*unit_die, &files, &file_count);

  std::vector<SourceFrame> frames;
  std::vector<Dwarf_Die> scopes = scopes_at(address);
  for (auto scope = scopes.rbegin(); scope != scopes.rend(); ++scope) {
    if (dwarf_tag(&*scope) == DW_TAG_lexical_block) continue;
    position.function = qualified_name(*scope);
    frames.push_back(position);
    const Dwarf_Word file = number_of(*scope, DW_AT_call_file).value_or(0);
    position.file =
        file < file_count ? full_path(*unit_die, dwarf_filesrc(files, file, nullptr, nullptr)) : "";
    position.line = static_cast<int>(number_of(*scope, DW_AT_call_line).value_or(0));
  }
  if (frames.empty() && !position.file.empty()) frames.push_back(position);
  return frames;
}

std::optional<Dwarf_Die> DebugInfo::find_variable(uint64_t address, std::string_view symbol,
                                                  uint64_t user) {
  const auto find_in = [&](const Unit& unit) -> std::optional<Dwarf_Die> {
    const auto defined = unit.variables_by_address.find(address);
    if (defined != unit.variables_by_address.end()) return defined->second;
    const auto declared = unit.variables_by_symbol.find(symbol);
    return declared != unit.variables_by_symbol.end() ? std::optional(declared->second)
                                                      : std::nullopt;
  };
  if (const auto unit_die = find(unit_spans_, user)) {
    if (const auto variable = find_in(index(*unit_die))) return variable;
  }
  // Indexing every unit of a large program would take seconds, so only those already met.
  for (const auto& [key, unit] : units_) {
    if (const auto variable = find_in(unit)) return variable;
  }
  return std::nullopt;
}

}  // namespace ptmon::symbols
