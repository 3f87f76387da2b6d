#include "analysis/x86/image.h"

#include <fcntl.h>
#include <gelf.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstring>

#include "analysis/x86/code_index.h"
#include "analysis/x86/function.h"
#include "analysis/x86/unwind_table.h"
#include "common/error.h"
#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::x86 {
namespace {

template <typename T>
T read_at(std::span<const std::byte> bytes, size_t offset) {
  T value{};
  if (offset + sizeof value <= bytes.size()) std::memcpy(&value, &bytes[offset], sizeof value);
  return value;
}

std::string_view symbol_name(Elf* elf, const GElf_Shdr& table, const GElf_Sym& symbol) {
  const char* name = elf_strptr(elf, table.sh_link, symbol.st_name);
  return name != nullptr ? name : "";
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
  if (unwind_index_ != 0) load_code_ranges(unwind_index_);
  load_dynamic_symbols();
  index_ = std::make_unique<CodeIndex>(*this);
  unwind_table_ = std::make_unique<UnwindTable>(elf());
}

// libdw does not list its entries' ranges. The header's search table does, and every x86-64 linker
// encodes it as pairs of 32-bit offsets.
void Image::load_code_ranges(uint64_t header) {
  constexpr uint32_t kUsualEncodings = 0x3b031b01;
  constexpr size_t kTableOffset = 12;
  constexpr size_t kLengthInEntry = 12;
  const auto bytes = bytes_at(header);
  if (read_at<uint32_t>(bytes, 0) != kUsualEncodings) return;
  const size_t count = std::min<size_t>(read_at<uint32_t>(bytes, 8), bytes.size() / 8);
  for (size_t i = 0; i < count; ++i) {
    const auto field = [&](size_t offset) {
      return header + static_cast<uint64_t>(read_at<int32_t>(bytes, kTableOffset + 8 * i + offset));
    };
    code_ranges_.push_back(
        {field(0), field(0) + read_at<uint32_t>(bytes_at(field(4)), kLengthInEntry)});
  }
}

void Image::load_dynamic_symbols() {
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf(), section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr) continue;
    GElf_Sym symbol;
    if (header.sh_type == SHT_DYNSYM) {
      Elf_Data* symbols = elf_getdata(section, nullptr);
      for (int i = 0; gelf_getsym(symbols, i, &symbol) != nullptr; ++i) {
        if (symbol.st_shndx == SHN_UNDEF) continue;
        exports_.emplace(symbol_name(elf(), header, symbol), symbol.st_value);
      }
    } else if (header.sh_type == SHT_RELA) {
      Elf_Scn* table = elf_getscn(elf(), header.sh_link);
      GElf_Shdr table_header;
      if (gelf_getshdr(table, &table_header) == nullptr) continue;
      Elf_Data* relocations = elf_getdata(section, nullptr);
      Elf_Data* symbols = elf_getdata(table, nullptr);
      GElf_Rela relocation;
      for (int i = 0; gelf_getrela(relocations, i, &relocation) != nullptr; ++i) {
        const auto type = GELF_R_TYPE(relocation.r_info);
        if ((type == R_X86_64_JUMP_SLOT || type == R_X86_64_GLOB_DAT) &&
            gelf_getsym(symbols, static_cast<int>(GELF_R_SYM(relocation.r_info)), &symbol) !=
                nullptr) {
          imports_.emplace(relocation.r_offset, symbol_name(elf(), table_header, symbol));
        }
      }
    }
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

std::optional<Instruction> Image::instruction_ending_at(uint64_t address) const {
  const Function* function = function_containing(address - 1);
  const auto index = function != nullptr ? function->index_at(address - 1) : std::nullopt;
  if (!index || function->instruction(*index).end() != address) return std::nullopt;
  return function->instruction(*index);
}

std::optional<Range> Image::code_range_at(uint64_t address) const {
  const auto after =
      std::upper_bound(code_ranges_.begin(), code_ranges_.end(), address,
                       [](uint64_t wanted, const Range& range) { return wanted < range.begin; });
  if (after == code_ranges_.begin() || !std::prev(after)->contains(address)) return std::nullopt;
  return *std::prev(after);
}

bool Image::starts_function(uint64_t address) const {
  const auto range = code_range_at(address);
  if (!range || range->begin != address) return false;
  // GCC pads a cold part that opens with a landing pad, and describes the frame only after that.
  const auto code = bytes_at(address);
  const bool is_padded = !code.empty() && code[0] == std::byte{0x90};
  const auto base = unwind_table_->frame_base(address + (is_padded ? 1 : 0));
  return base && base->reg == format::kRsp && base->offset == 8;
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
  // Entered first, since the search below asks about other code, which may lead back here.
  const Function*& owner = owners_[range->begin] = function_at(range->begin);
  if (starts_function(range->begin)) return owner;
  for (const Instruction& jump : index_->transfers_into(*range)) {
    const auto source = code_range_at(jump.address);
    if (jump.flow == Flow::kCall || !source || !starts_function(source->begin)) continue;
    if (const Function* parent = function_at(source->begin); parent->index_at(jump.target)) {
      return owner = parent;
    }
  }
  return owner;
}

std::string_view Image::import_in_slot(uint64_t address) const {
  const auto found = imports_.find(address);
  return found != imports_.end() ? found->second : std::string_view();
}

std::string_view Image::import_reached_by(const Instruction& instruction) const {
  std::optional<Instruction> jump = instruction;
  if (instruction.target != 0) {
    jump = instruction_at(instruction.target);
    if (jump && jump->operation == Operation::kNop) jump = instruction_at(jump->end());
    if (!jump || jump->flow != Flow::kJump) return {};
  }
  const MemoryOperand* slot = jump->load();
  if (slot == nullptr || !slot->is_absolute() || jump->flow == Flow::kNext) return {};
  return import_in_slot(static_cast<uint64_t>(slot->displacement));
}

std::vector<std::pair<uint64_t, uint64_t>> Image::pointers_to_code() const {
  return code_pointers(false);
}

std::vector<uint64_t> Image::routines_run_by_loader() const {
  std::vector<uint64_t> entries;
  for (const auto& [place, entry] : code_pointers(true)) entries.push_back(entry);
  return entries;
}

std::vector<std::pair<uint64_t, uint64_t>> Image::code_pointers(bool are_for_loader) const {
  std::map<uint64_t, uint64_t> words;
  std::vector<Range> run_by_loader;
  const auto add = [&](uint64_t place, uint64_t target) {
    const auto range = is_code(target) ? code_range_at(target) : std::nullopt;
    if (range && range->begin == target) words[place] = target;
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
        add(header.sh_addr + offset, read_at<uint64_t>(bytes, offset));
    }
    if (header.sh_type != SHT_RELA) continue;
    Elf_Data* relocations = elf_getdata(section, nullptr);
    Elf_Data* symbols = elf_getdata(elf_getscn(elf(), header.sh_link), nullptr);
    GElf_Rela relocation;
    for (int i = 0; gelf_getrela(relocations, i, &relocation) != nullptr; ++i) {
      const auto type = GELF_R_TYPE(relocation.r_info);
      GElf_Sym symbol{};
      if (type == R_X86_64_64 || type == R_X86_64_GLOB_DAT)
        gelf_getsym(symbols, static_cast<int>(GELF_R_SYM(relocation.r_info)), &symbol);
      if (type == R_X86_64_RELATIVE || symbol.st_value != 0)
        add(relocation.r_offset, symbol.st_value + static_cast<uint64_t>(relocation.r_addend));
    }
  }
  std::vector<std::pair<uint64_t, uint64_t>> pointers;
  std::copy_if(words.begin(), words.end(), std::back_inserter(pointers), [&](const auto& word) {
    return are_for_loader ==
           std::any_of(run_by_loader.begin(), run_by_loader.end(),
                       [&](const Range& range) { return range.contains(word.first); });
  });
  return pointers;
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
