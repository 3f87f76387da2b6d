// An ELF file as machine code, and the way into this folder's analyses.
//
// An Image finds functions through .eh_frame, so it needs neither symbols nor debug information. A
// Function is the control-flow graph of one of them, and its ValueGraph is that in static single
// assignment form. An AddressSpace places Images in a process. On top of those, Activations follow
// values across calls, `unwind` walks stacks, and the Slicer makes backward slices.
//
// These analyses serve the search for a bug's cause, so they prefer a likely answer to none.
// Recovery must be sound and may not allocate, and therefore has a graph of its own.
//
// Addresses in an Image are those in the file. The file may be damaged, and so may give wrong
// answers, but is never read out of bounds. Analyses are made on first use and kept, so an Image is
// for one thread at a time, and only for the offline tools.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/binary/eh_frame.h"
#include "common/binary/instruction.h"
#include "common/format/build_id.h"

struct Elf;
struct Elf_Scn;

namespace ptmon::x86 {

class CodeIndex;
class Function;
class UnwindTable;

struct Range {
  uint64_t begin = 0;
  uint64_t end = 0;

  [[nodiscard]] bool contains(uint64_t address) const { return address >= begin && address < end; }
  [[nodiscard]] bool overlaps(const Range& other) const {
    return begin < other.end && other.begin < end;
  }
};

class Image {
 public:
  // Both throw Error unless it is an x86-64 ELF file.
  explicit Image(const std::string& path);
  explicit Image(std::vector<std::byte> contents);
  Image(const Image&) = delete;
  Image& operator=(const Image&) = delete;
  ~Image();

  [[nodiscard]] Elf* elf() const { return elf_.get(); }
  [[nodiscard]] const format::BuildId& build_id() const { return build_id_; }
  [[nodiscard]] uint64_t entry_point() const { return entry_point_; }

  // The file's bytes from `address` to the end of their segment.
  [[nodiscard]] std::span<const std::byte> bytes_at(uint64_t address) const;
  [[nodiscard]] Range extent() const;
  // Where a mapping of code from this offset in the file belongs.
  [[nodiscard]] std::optional<uint64_t> address_of_code_at(uint64_t file_offset) const;
  // Each executable segment, with its offset in the file.
  [[nodiscard]] std::vector<std::pair<Range, uint64_t>> code_segments() const;
  [[nodiscard]] bool is_code(uint64_t address) const;
  [[nodiscard]] bool is_read_only(uint64_t address) const;  // from the start, unlike RELRO
  // Whether the running program can write there.
  [[nodiscard]] bool is_variable(uint64_t address) const;

  [[nodiscard]] std::optional<Instruction> instruction_at(uint64_t address) const;

  // The ranges of code that have an FDE each, in order. Most are whole functions.
  [[nodiscard]] std::span<const Range> code_ranges() const { return code_ranges_; }
  [[nodiscard]] std::optional<Range> code_range_at(uint64_t address) const;
  [[nodiscard]] uint64_t unwind_index() const { return unwind_index_; }  // of .eh_frame_hdr
  [[nodiscard]] const UnwindTable& unwind_table() const { return *unwind_table_; }

  // False for a part that the compiler split off, such as a function's cold half.
  [[nodiscard]] bool starts_function(uint64_t address) const;
  // The start of the part that the compiler has split off a function, or 0.
  [[nodiscard]] uint64_t cold_part_of(uint64_t entry) const;
  [[nodiscard]] const Function* function_containing(uint64_t address) const;

  // A module with its own copy of the C++ runtime calls that directly. Only symbols tell which
  // functions belong to the copy, so whoever has the symbols supplies `name`. It gives the symbol
  // of the runtime's routine at an address, or nothing. Such a routine then counts as an import.
  using RuntimeNamer = std::function<std::string_view(uint64_t address)>;
  [[nodiscard]] bool embeds_cxx_runtime() const { return embeds_cxx_runtime_; }
  [[nodiscard]] bool lacks_runtime_names() const { return embeds_cxx_runtime_ && !name_runtime_; }
  void name_runtime_with(RuntimeNamer name) const { name_runtime_ = std::move(name); }
  [[nodiscard]] std::string_view linked_runtime_at(uint64_t address) const;

  // The symbol that a call or jump reaches through the PLT or the GOT, or nothing.
  [[nodiscard]] std::string_view import_reached_by(const Instruction& instruction) const;
  // The symbol whose address the loader puts in this GOT entry, or nothing.
  [[nodiscard]] std::string_view import_in_slot(uint64_t address) const;
  [[nodiscard]] std::optional<uint64_t> find_export(std::string_view name) const;

  // The address of each word of data that points to the start of a code range, and that start. The
  // loader's lists of constructors and destructors are left out.
  [[nodiscard]] std::vector<std::pair<uint64_t, uint64_t>> pointers_to_code() const {
    return code_pointers(false);
  }
  // The entries in those lists.
  [[nodiscard]] std::vector<uint64_t> routines_run_by_loader() const;

  // Whether the instruction changes memory in one indivisible step.
  [[nodiscard]] bool is_atomic(const Instruction& instruction) const;

  [[nodiscard]] CodeIndex& index() const { return *index_; }

 private:
  [[nodiscard]] std::vector<std::pair<uint64_t, uint64_t>> code_pointers(bool are_for_loader) const;
  struct Segment {
    Range range;
    std::span<const std::byte> bytes;
    uint32_t flags;
    uint64_t file_offset;
  };
  struct EndElf {
    void operator()(Elf* elf) const;
  };

  void load();
  void load_section(Elf_Scn* section);
  [[nodiscard]] const Segment* segment_at(uint64_t address) const;
  [[nodiscard]] const Function* function_at(uint64_t entry) const;

  std::vector<std::byte> contents_;
  std::unique_ptr<Elf, EndElf> elf_;
  format::BuildId build_id_;
  uint64_t entry_point_ = 0;
  uint64_t unwind_index_ = 0;
  bool embeds_cxx_runtime_ = false;
  std::vector<Segment> segments_;
  Range read_only_after_start_;
  std::vector<Range> code_ranges_;
  std::map<uint64_t, std::string_view> imports_;
  std::map<std::string_view, uint64_t> exports_;
  std::unique_ptr<UnwindTable> unwind_table_;
  std::unique_ptr<CodeIndex> index_;
  mutable std::map<uint64_t, std::unique_ptr<Function>> functions_;
  mutable std::map<uint64_t, const Function*> owners_;
  mutable RuntimeNamer name_runtime_;
  mutable std::map<uint64_t, std::string_view> runtime_names_;  // by the starts of code ranges
};

}  // namespace ptmon::x86
