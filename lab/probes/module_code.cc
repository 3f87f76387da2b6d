#include "lab/probes/module_code.h"

#include <gelf.h>

#include <algorithm>
#include <set>
#include <string_view>

#include "common/binary/zydis.h"
#include "lab/probes/landing_pads.h"
#include "lab/probes/site_finder.h"

namespace ptmon::lab {
namespace {

using Kind = CodeOp::Kind;

struct Sections {
  std::vector<x86::Range> linkage;    // the PLT and the GOT
  std::vector<x86::Range> functions;  // by the symbol tables
  uint64_t text_size = 0;
};

Sections read_sections(Elf* elf) {
  Sections sections;
  size_t names = 0;
  elf_getshdrstrndx(elf, &names);
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf, section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr) continue;
    const char* text = elf_strptr(elf, names, header.sh_name);
    const std::string_view name = text != nullptr ? text : "";
    if (name.starts_with(".plt") || name.starts_with(".got") || name == ".iplt") {
      sections.linkage.push_back({header.sh_addr, header.sh_addr + header.sh_size});
    }
    if (name == ".text") sections.text_size = header.sh_size;
    if (header.sh_type != SHT_SYMTAB && header.sh_type != SHT_DYNSYM) continue;
    Elf_Data* symbols = elf_getdata(section, nullptr);
    GElf_Sym symbol;
    for (int i = 0; gelf_getsym(symbols, i, &symbol) != nullptr; ++i) {
      if (GELF_ST_TYPE(symbol.st_info) != STT_FUNC || symbol.st_shndx == SHN_UNDEF) continue;
      sections.functions.push_back({symbol.st_value, symbol.st_value + symbol.st_size});
    }
  }
  return sections;
}

// Symbols stand in where a function has no unwind entry.
std::vector<x86::Range> routine_ranges(const x86::Image& image, const Sections& sections) {
  std::vector<x86::Range> all(image.code_ranges().begin(), image.code_ranges().end());
  for (const x86::Range& range : sections.functions) {
    if (!image.code_range_at(range.begin) && !image.code_range_at(range.end - 1)) {
      all.push_back(range);
    }
  }
  std::ranges::sort(all, {}, &x86::Range::begin);
  std::vector<x86::Range> ranges;
  for (const x86::Range& range : all) {
    const auto overlaps = [&](const x86::Range& other) { return other.overlaps(range); };
    if (range.begin >= range.end || !image.is_code(range.begin) ||
        image.bytes_at(range.begin).size() < range.end - range.begin ||
        std::ranges::any_of(sections.linkage, overlaps) ||
        (!ranges.empty() && overlaps(ranges.back()))) {
      continue;
    }
    ranges.push_back(range);
  }
  return ranges;
}

uint64_t padding_end(const x86::Image& image, uint64_t address, uint64_t next_routine) {
  constexpr uint64_t kAlignment = 16;
  const uint64_t limit = std::min(next_routine, (address + kAlignment - 1) & ~(kAlignment - 1));
  while (address < limit) {
    const auto filler = image.instruction_at(address);
    if (!filler || filler->end() > limit) break;
    const bool is_int3 = image.bytes_at(address)[0] == std::byte{0xcc};
    if (filler->operation != x86::Operation::kNop && !is_int3) break;
    address = filler->end();
  }
  return address;
}

class ModuleReader {
 public:
  explicit ModuleReader(const x86::Image& image)
      : image_(image), sections_(read_sections(image.elf())), finder_(image, sections_.linkage) {}

  ModuleCode read() {
    LandingPads pads = find_landing_pads(image_);
    code_.entries = std::move(pads.addresses);
    unmovable_ = std::move(pads.unreadable);
    // Functions in assembly may share one unwind entry.
    for (const x86::Range& function : sections_.functions) code_.entries.push_back(function.begin);
    const std::vector<x86::Range> ranges = routine_ranges(image_, sections_);
    for (size_t i = 0; i < ranges.size(); ++i) {
      read_routine(ranges[i], i + 1 < ranges.size() ? ranges[i + 1].begin : UINT64_MAX);
    }
    std::ranges::sort(code_.entries);
    code_.entries.erase(std::unique(code_.entries.begin(), code_.entries.end()),
                        code_.entries.end());
    drop_unmovable_routines();
    uint64_t covered = 0;
    for (const Routine& routine : code_.routines) {
      covered += routine.padding_end - routine.range.begin;
    }
    code_.bytes_left_out = sections_.text_size - std::min(covered, sections_.text_size);
    if (!code_.routines.empty()) {
      code_.extent = {code_.routines.front().range.begin, code_.routines.back().padding_end};
    }
    return std::move(code_);
  }

 private:
  void read_routine(x86::Range range, uint64_t next_routine) {
    Routine routine{range, range.end, static_cast<uint32_t>(code_.ops.size())};
    code_.entries.push_back(range.begin);
    finder_.begin_routine(range);
    for (uint64_t address = range.begin; address < range.end; address = code_.ops.back().end()) {
      x86::Decoded decoded;
      const bool is_valid = decoded.read(image_.bytes_at(address).first(range.end - address));
      const auto instruction = is_valid ? to_instruction(decoded, address) : x86::Instruction();
      const auto op = is_valid ? op_of(decoded, instruction) : std::nullopt;
      if (!op) {
        code_.ops.resize(routine.first_op);
        return;
      }
      code_.ops.push_back(*op);
      note_targets(*op, instruction, routine);
      finder_.add(decoded, instruction);
    }
    routine.op_count = static_cast<uint32_t>(code_.ops.size()) - routine.first_op;
    if (!code_.ops.back().falls_through()) {
      routine.padding_end = padding_end(image_, range.end, next_routine);
    }
    code_.routines.push_back(routine);
    const std::vector<CodeSite> sites = finder_.end_routine();
    found_.insert(found_.end(), sites.begin(), sites.end());
  }

  void note_targets(const CodeOp& op, const x86::Instruction& instruction, Routine& routine) {
    if (op.calls() && op.end() < routine.range.end) code_.entries.push_back(op.end());
    if (op.kind == Kind::kIndirectJump && op.field == 0) routine.has_computed_jump = true;
    if (op.target == 0 || !image_.is_code(op.target)) return;
    if (!op.is_direct() && instruction.access() != nullptr) {
      unmovable_.push_back(op.target);
    } else if (!op.is_direct() || !routine.range.contains(op.target)) {
      code_.entries.push_back(op.target);
    }
  }

  // Code that is read as data, or entered in the middle of an instruction, must stay as it is.
  void drop_unmovable_routines() {
    for (const CodeOp& op : code_.ops) {
      if (op.is_direct() && code_.op_at(op.target) == nullptr) unmovable_.push_back(op.target);
    }
    for (const uint64_t entry : code_.entries) {
      if (code_.op_at(entry) == nullptr) unmovable_.push_back(entry);
    }
    const std::set<uint64_t> unmovable(unmovable_.begin(), unmovable_.end());
    std::erase_if(code_.routines, [&](const Routine& routine) {
      const auto first = unmovable.lower_bound(routine.range.begin);
      return first != unmovable.end() && *first < routine.padding_end;
    });
    auto site = found_.begin();
    for (const Routine& routine : code_.routines) {
      for (CodeOp& op : std::span(code_.ops).subspan(routine.first_op, routine.op_count)) {
        while (site != found_.end() && site->address < op.address) ++site;
        if (site == found_.end() || site->address != op.address) continue;
        op.site = site->record.number = static_cast<uint32_t>(code_.sites.size());
        code_.sites.push_back(*site);
      }
    }
  }

  const x86::Image& image_;
  Sections sections_;
  SiteFinder finder_;
  ModuleCode code_;
  std::vector<CodeSite> found_;
  std::vector<uint64_t> unmovable_;
};

}  // namespace

const CodeOp* ModuleCode::op_at(uint64_t address) const {
  const auto found = std::ranges::lower_bound(ops, address, {}, &CodeOp::address);
  return found != ops.end() && found->address == address ? &*found : nullptr;
}

bool ModuleCode::needs_flags(const CodeOp& op) const {
  constexpr int kLookAhead = 24;
  const CodeOp* at = &op;
  for (int i = 0; i < kLookAhead && at != nullptr; ++i) {
    if (at->flag_use != CodeOp::FlagUse::kNone) return at->flag_use == CodeOp::FlagUse::kReads;
    if (at->kind == Kind::kJump) {
      at = op_at(at->target);
    } else if (at->kind == Kind::kPlain && at != &ops.back() && at[1].address == at->end()) {
      ++at;
    } else {
      break;
    }
  }
  return true;
}

ModuleCode read_module_code(const x86::Image& image) { return ModuleReader(image).read(); }

}  // namespace ptmon::lab
