// A module's DWARF, through libdw. Compilation units are indexed when first needed.
#pragma once

#include <elfutils/libdw.h>

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "common/binary/runtime.h"
#include "common/format/build_id.h"
#include "common/model/catalog.h"

namespace ptmon::symbols {

class DebugInfo {
 public:
  // Null if the file has no debug information. It must outlive the result.
  static std::unique_ptr<DebugInfo> open(Elf* elf);
  DebugInfo(const DebugInfo&) = delete;
  DebugInfo& operator=(const DebugInfo&) = delete;
  ~DebugInfo();

  // dwz moves what the debug files of a package have in common into one more file.
  struct Link {
    std::string name;
    format::BuildId id;
  };
  [[nodiscard]] std::optional<Link> link_to_shared_part() const;
  // Before anything is looked up. The file must outlive this.
  bool use_shared_part(Elf* elf);

  // The function and those inlined into it, innermost first.
  std::vector<SourceFrame> frames_at(uint64_t address);

  // The function, then its blocks and inlined calls that contain the address.
  std::vector<Dwarf_Die> scopes_at(uint64_t address);

  std::optional<Dwarf_Die> function_at(uint64_t address);

  // A static variable, preferably as the unit that contains `user` knows it.
  std::optional<Dwarf_Die> find_variable(uint64_t address, std::string_view symbol, uint64_t user);

  // The name of the record that a typedef at the top of some unit stands for. Empty if there is
  // none.
  std::string record_behind(std::string_view typedef_name);

  // With its namespaces and classes.
  std::string qualified_name(Dwarf_Die die);

  // What types.cc has worked out about a type. A C++ class has hundreds of children, nearly all of
  // them methods, so they are gone through only once.
  struct TypeFacts {
    struct Member {
      Dwarf_Die type;
      const char* name;  // null for a base class or an anonymous member
      uint64_t start;
      uint64_t size;
      bool is_base;
    };
    std::optional<std::vector<Member>> members;
    std::optional<std::string> name;
    std::optional<bool> is_library_type;
  };
  TypeFacts& facts_of(const Dwarf_Die& type) { return type_facts_[type.addr]; }

 private:
  struct Span {
    uint64_t end;
    Dwarf_Die die;
  };
  using Spans = std::map<uint64_t, Span>;

  struct Unit {
    Spans functions;
    std::map<uint64_t, Dwarf_Die> variables_by_address;
    std::unordered_map<std::string_view, Dwarf_Die> variables_by_symbol;
  };

  explicit DebugInfo(Dwarf* dwarf);
  static void add_spans(Spans& spans, Dwarf_Die ranged, Dwarf_Die value);
  static std::optional<Dwarf_Die> find(const Spans& spans, uint64_t address);
  Unit& index(Dwarf_Die unit_die);
  void index_children(Unit& unit, Dwarf_Die parent, const std::string* scope, int depth);

  Dwarf* dwarf_;
  Dwarf* shared_part_ = nullptr;
  Spans unit_spans_;
  std::map<const void*, Unit> units_;
  std::unordered_map<const void*, const std::string*> enclosing_scope_;
  std::deque<std::string> scope_names_;
  std::unordered_map<const void*, TypeFacts> type_facts_;
};

using x86::is_user_file;

// Follows a reference such as DW_AT_type, also through the declaration that a DIE completes.
std::optional<Dwarf_Die> referenced(Dwarf_Die die, unsigned attribute);

std::optional<uint64_t> number_of(Dwarf_Die die, unsigned attribute);

// A location attribute's operation, if it has just one: everywhere, or at an address. Else null.
const Dwarf_Op* sole_operation(Dwarf_Die die, unsigned attribute,
                               std::optional<uint64_t> address = std::nullopt);

std::vector<Dwarf_Die> children_of(Dwarf_Die die);

}  // namespace ptmon::symbols
