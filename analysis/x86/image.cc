#include "analysis/x86/image.h"

#include <fcntl.h>
#include <gelf.h>
#include <sys/stat.h>

#include <algorithm>

#include "analysis/x86/code_index.h"
#include "analysis/x86/function.h"
#include "analysis/x86/unwind_table.h"
#include "common/binary/runtime.h"
#include "common/error.h"
#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::x86 {
namespace {

std::string_view string_at(Elf* elf, size_t section, size_t offset) {
  const char* text = elf_strptr(elf, section, offset);
  return text != nullptr ? text : "";
}

// Calls `visit(relocation, symbol, name)` for each entry of a section of the type SHT_RELA.
template <typename Visit>
void for_each_relocation(Elf* elf, Elf_Scn* section, const GElf_Shdr& header, Visit visit) {
  Elf_Scn* table = elf_getscn(elf, header.sh_link);
  GElf_Shdr table_header{};
  gelf_getshdr(table, &table_header);
  Elf_Data* relocations = elf_getdata(section, nullptr);
  Elf_Data* symbols = elf_getdata(table, nullptr);
  GElf_Rela relocation;
  for (int i = 0; gelf_getrela(relocations, i, &relocation) != nullptr; ++i) {
    GElf_Sym symbol{};
    gelf_getsym(symbols, static_cast<int>(GELF_R_SYM(relocation.r_info)), &symbol);
    visit(relocation, symbol, string_at(elf, table_header.sh_link, symbol.st_name));
  }
}

}  // namespace

void Image::EndElf::operator()(Elf* elf) const { elf_end(elf); }

Image::Image(const std::string& path) {
  elf_version(EV_CURRENT);
  // A dump may name any path, and merely opening a device can set it off.
  if (struct stat status{}; stat(path.c_str(), &status) == 0 && !S_ISREG(status.st_mode))
    throw Error("not a regular file");
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, path.c_str(), O_RDONLY | O_NONBLOCK));
  if (!file.valid()) throw Error(std::string(os::error_text(file.error())));
  elf_.reset(elf_begin(file.get(), ELF_C_READ_MMAP_PRIVATE, nullptr));
  if (elf_) elf_cntl(elf_.get(), ELF_C_FDREAD);
  load();
}

Image::Image(std::vector<std::byte> contents) : contents_(std::move(contents)) {
  elf_version(EV_CURRENT);
  elf_.reset(elf_memory(reinterpret_cast<char*>(contents_.data()), contents_.size()));
  load();
}

Image::~Image() = default;

void Image::load() {
  GElf_Ehdr header;
  if (!elf_ || gelf_getehdr(elf(), &header) == nullptr || header.e_machine != EM_X86_64) {
    throw Error("not an x86-64 ELF file");
  }
  entry_point_ = header.e_entry;
  size_t size = 0;
  const auto* start = reinterpret_cast<const std::byte*>(elf_rawfile(elf(), &size));
  const std::span file(start, size);

  GElf_Phdr segment;
  for (int i = 0; gelf_getphdr(elf(), i, &segment) != nullptr; ++i) {
    const Range range{segment.p_vaddr, segment.p_vaddr + segment.p_memsz};
    auto bytes = file.subspan(std::min<size_t>(segment.p_offset, size));
    bytes = bytes.first(std::min<size_t>(segment.p_filesz, bytes.size()));
    if (segment.p_type == PT_LOAD)
      segments_.push_back({range, bytes, segment.p_flags, segment.p_offset});
    if (segment.p_type == PT_GNU_RELRO) read_only_after_start_ = range;
    if (segment.p_type == PT_GNU_EH_FRAME) unwind_index_ = segment.p_vaddr;
    if (segment.p_type == PT_NOTE && build_id_.empty())
      build_id_ = format::build_id_in_notes(bytes);
  }
  for (const Segment& loaded : segments_) {
    if ((loaded.flags & PF_X) == 0 || !build_id_.empty()) continue;
    build_id_ = format::fingerprint(
        loaded.bytes.first(std::min(loaded.bytes.size(), format::kFingerprintedBytes)),
        loaded.bytes.size());
  }
  const EhFrame table(*this, unwind_index_);
  for (size_t row = 0; row < table.size(); ++row) {
    const Fde fde = table[row];
    code_ranges_.push_back({fde.begin, fde.end});
  }
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf(), section)) != nullptr;)
    load_section(section);
  index_ = std::make_unique<CodeIndex>(*this);
  unwind_table_ = std::make_unique<UnwindTable>(elf());
}

void Image::load_section(Elf_Scn* section) {
  GElf_Shdr header;
  size_t names = 0;
  if (gelf_getshdr(section, &header) == nullptr) return;
  if (header.sh_type == SHT_DYNSYM) {
    Elf_Data* symbols = elf_getdata(section, nullptr);
    GElf_Sym symbol;
    for (int i = 0; gelf_getsym(symbols, i, &symbol) != nullptr; ++i) {
      if (symbol.st_shndx == SHN_UNDEF) continue;
      exports_.emplace(string_at(elf(), header.sh_link, symbol.st_name), symbol.st_value);
    }
  } else if (header.sh_type == SHT_RELA) {
    for_each_relocation(elf(), section, header, [&](const GElf_Rela& entry, auto&, auto name) {
      const auto type = GELF_R_TYPE(entry.r_info);
      if (type == R_X86_64_JUMP_SLOT || type == R_X86_64_GLOB_DAT)
        imports_.emplace(entry.r_offset, name);
    });
  } else if (elf_getshdrstrndx(elf(), &names) == 0 &&
             string_at(elf(), names, header.sh_name) == ".rodata") {
    const auto bytes = bytes_at(header.sh_addr);
    embeds_cxx_runtime_ = x86::embeds_cxx_runtime(
        {reinterpret_cast<const char*>(bytes.data()), std::min(bytes.size(), header.sh_size)});
  }
}

const Image::Segment* Image::segment_at(uint64_t address) const {
  for (const Segment& segment : segments_) {
    if (segment.range.contains(address)) return &segment;
  }
  return nullptr;
}

std::span<const std::byte> Image::bytes_at(uint64_t address) const {
  const Segment* segment = segment_at(address);
  if (segment == nullptr) return {};
  return segment->bytes.subspan(std::min(address - segment->range.begin, segment->bytes.size()));
}

Range Image::extent() const {
  return segments_.empty() ? Range()
                           : Range{segments_.front().range.begin, segments_.back().range.end};
}

std::optional<uint64_t> Image::address_of_code_at(uint64_t file_offset) const {
  for (const Segment& segment : segments_) {
    if ((segment.flags & PF_X) != 0 && file_offset < segment.file_offset + segment.bytes.size()) {
      return segment.range.begin - segment.file_offset + file_offset;
    }
  }
  return std::nullopt;
}

std::vector<std::pair<Range, uint64_t>> Image::code_segments() const {
  std::vector<std::pair<Range, uint64_t>> code;
  for (const Segment& segment : segments_) {
    if ((segment.flags & PF_X) != 0) code.emplace_back(segment.range, segment.file_offset);
  }
  return code;
}

bool Image::is_code(uint64_t address) const {
  const Segment* segment = segment_at(address);
  return segment != nullptr && (segment->flags & PF_X) != 0;
}

bool Image::is_read_only(uint64_t address) const {
  const Segment* segment = segment_at(address);
  return segment != nullptr && (segment->flags & PF_W) == 0;
}

bool Image::is_variable(uint64_t address) const {
  const Segment* segment = segment_at(address);
  return segment != nullptr && (segment->flags & PF_W) != 0 &&
         !read_only_after_start_.contains(address) && !imports_.contains(address);
}

std::optional<Instruction> Image::instruction_at(uint64_t address) const {
  return is_code(address) ? decode(bytes_at(address), address) : std::nullopt;
}

std::optional<Range> Image::code_range_at(uint64_t address) const {
  const auto after = std::ranges::upper_bound(code_ranges_, address, {}, &Range::begin);
  if (after == code_ranges_.begin() || !std::prev(after)->contains(address)) return std::nullopt;
  return *std::prev(after);
}

bool Image::starts_function(uint64_t address) const {
  const auto range = code_range_at(address);
  if (!range || range->begin != address) return false;
  // GCC pads a cold part that opens with a landing pad, and describes the frame only after that.
  const bool is_padded = read_at<uint8_t>(bytes_at(address)) == 0x90;
  return unwind_table_->frame_base(address + (is_padded ? 1 : 0)) == kNoFrame;
}

const Function* Image::function_at(uint64_t entry) const {
  std::unique_ptr<Function>& function = functions_[entry];
  if (!function) function = std::make_unique<Function>(*this, entry);
  return function.get();
}

const Function* Image::function_containing(uint64_t address) const {
  const auto range = code_range_at(address);
  if (!range) return nullptr;
  if (const auto known = owners_.find(range->begin); known != owners_.end()) return known->second;
  // The range is entered as its own owner first, since the search below may come back to it.
  const Function*& owner = owners_[range->begin] = function_at(range->begin);
  if (starts_function(range->begin)) return owner;
  for (const Instruction& jump : index_->transfers_into(*range)) {
    const auto source = code_range_at(jump.address);
    if (jump.flow == Flow::kCall || !source || !starts_function(source->begin)) continue;
    if (const Function* parent = function_at(source->begin); parent->index_at(jump.target)) {
      return owner = parent;
    }
  }
  const EhFrame table(*this, unwind_index_);
  const auto own = table.find(range->begin);
  const auto before = own ? table.listed_before(*own) : std::nullopt;
  const Function* parent =
      before && starts_function(before->begin) ? function_at(before->begin) : nullptr;
  return parent != nullptr && parent->index_at(range->begin) ? owner = parent : owner;
}

uint64_t Image::cold_part_of(uint64_t entry) const {
  const EhFrame table(*this, unwind_index_);
  const auto own = table.find(entry);
  const auto next = own ? table.listed_after(*own) : std::nullopt;
  return next && !starts_function(next->begin) ? next->begin : 0;
}

std::string_view Image::import_in_slot(uint64_t address) const {
  const auto found = imports_.find(address);
  return found != imports_.end() ? found->second : std::string_view();
}

std::string_view Image::linked_runtime_at(uint64_t address) const {
  const auto range = name_runtime_ ? code_range_at(address) : std::nullopt;
  if (!range) return {};
  const auto [entry, is_new] = runtime_names_.try_emplace(range->begin);
  if (is_new) entry->second = name_runtime_(range->begin);
  return entry->second;
}

std::string_view Image::import_reached_by(const Instruction& instruction) const {
  const uint64_t target = instruction.target;
  if (target == 0) return instruction.flow != Flow::kNext ? import_in_slot(instruction.slot()) : "";
  const std::string_view linked = linked_runtime_at(target);
  if (!linked.empty() && starts_function(target)) return linked;
  return is_code(target) ? import_in_slot(slot_of_plt_entry(bytes_at(target), target)) : "";
}

std::vector<uint64_t> Image::routines_run_by_loader() const {
  std::vector<uint64_t> entries;
  for (const auto& [word, entry] : code_pointers(true)) entries.push_back(entry);
  return entries;
}

std::vector<std::pair<uint64_t, uint64_t>> Image::code_pointers(bool are_for_loader) const {
  std::map<uint64_t, uint64_t> words;
  std::vector<Range> run_by_loader;
  const auto add = [&](uint64_t word, uint64_t target) {
    const auto range = is_code(target) ? code_range_at(target) : std::nullopt;
    if (range && range->begin == target) words[word] = target;
  };
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf(), section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr) continue;
    if (header.sh_type == SHT_INIT_ARRAY || header.sh_type == SHT_FINI_ARRAY)
      run_by_loader.push_back({header.sh_addr, header.sh_addr + header.sh_size});
    // An executable at a fixed address needs no relocations, and has the pointers themselves.
    if (header.sh_type == SHT_PROGBITS &&
        (header.sh_flags & (SHF_ALLOC | SHF_EXECINSTR)) == SHF_ALLOC && extent().begin != 0) {
      const auto bytes = bytes_at(header.sh_addr);
      for (uint64_t offset = -header.sh_addr % 8; offset < std::min(header.sh_size, bytes.size());
           offset += 8)
        add(header.sh_addr + offset, read_at<uint64_t>(bytes, offset).value_or(0));
    }
    if (header.sh_type != SHT_RELA) continue;
    for_each_relocation(elf(), section, header, [&](const GElf_Rela& entry, auto& symbol, auto) {
      const auto type = GELF_R_TYPE(entry.r_info);
      const uint64_t base = type == R_X86_64_64 || type == R_X86_64_GLOB_DAT ? symbol.st_value : 0;
      if (type == R_X86_64_RELATIVE || base != 0)
        add(entry.r_offset, base + static_cast<uint64_t>(entry.r_addend));
    });
  }
  std::erase_if(words, [&](const auto& word) {
    const auto holds_it = [&](const Range& list) { return list.contains(word.first); };
    return std::ranges::any_of(run_by_loader, holds_it) != are_for_loader;
  });
  return {words.begin(), words.end()};
}

// An exchange with memory is atomic even without the lock prefix.
bool Image::is_atomic(const Instruction& instruction) const {
  if (instruction.store() == nullptr) return false;
  for (const std::byte byte : bytes_at(instruction.address)) {
    const auto code = static_cast<uint8_t>(byte);
    const bool is_other_prefix = code == 0x66 || code == 0x67 || (code & 0xf0) == 0x40;
    if (!is_other_prefix) return code == 0xf0 || code == 0x86 || code == 0x87;
  }
  return false;
}

std::optional<uint64_t> Image::find_export(std::string_view name) const {
  const auto found = exports_.find(name);
  return found != exports_.end() ? std::optional(found->second) : std::nullopt;
}

}  // namespace ptmon::x86
