#include "collector/state/modules.h"

#include <algorithm>

#include "collector/state/process.h"
#include "collector/state/self_memory.h"

namespace ptmon::collector {
namespace {

constinit size_t permanent_count = 0;
constinit uintptr_t last_permanent = 0;

}  // namespace

void ModuleWalker::rewind(size_t skip) {
  entry_ = reinterpret_cast<uintptr_t>(_r_debug.r_map);
  index_ = 0;
  skip_ = skip;
}

bool ModuleWalker::next() {
  while (entry_ != 0 && index_ < kMostModules) {
    const auto entry = read_value<link_map>(entry_);
    if (!entry) return false;
    entry_ = reinterpret_cast<uintptr_t>(entry->l_next);
    const bool is_executable = index_ == 0;
    if (index_++ >= skip_ && read_module(*entry, is_executable)) return true;
  }
  return false;
}

bool ModuleWalker::read_module(const link_map& entry, bool is_executable) {
  if (!read_segments(entry.l_addr, is_executable)) return false;
  identify();
  const auto own_address = reinterpret_cast<uintptr_t>(&permanent_count);
  if (is_executable) {
    module_.role = format::ModuleRole::kExecutable;
  } else if (module_.begin == process.vdso) {
    module_.role = format::ModuleRole::kVdso;
  } else if (own_address >= module_.begin && own_address < module_.end) {
    module_.role = format::ModuleRole::kMonitor;
  }
  read_path(reinterpret_cast<uintptr_t>(entry.l_name));
  return true;
}

bool ModuleWalker::read_segments(uintptr_t bias, bool is_executable) {
  uintptr_t table = process.program_headers;
  segment_count_ = process.program_header_count;
  if (!is_executable) {
    const auto header = read_value<Elf64_Ehdr>(bias);
    if (!header || std::memcmp(header->e_ident, ELFMAG, SELFMAG) != 0) return false;
    table = bias + header->e_phoff;
    segment_count_ = header->e_phnum;
  }
  segment_count_ = std::min(segment_count_, segments_.size());
  const auto bytes = std::as_writable_bytes(std::span(segments_).first(segment_count_));
  if (read_memory(table, bytes) != bytes.size()) return false;

  module_ = {};
  module_.bias = bias;
  module_.begin = UINT64_MAX;
  for (const Elf64_Phdr& segment : segments()) {
    if (segment.p_type != PT_LOAD) continue;
    module_.begin = std::min(module_.begin, bias + segment.p_vaddr);
    module_.end = std::max(module_.end, bias + segment.p_vaddr + segment.p_memsz);
  }
  return module_.end != 0;
}

void ModuleWalker::identify() {
  const auto read_start = [&](const Elf64_Phdr& segment) {
    const auto room = std::as_writable_bytes(std::span(scratch_))
                          .first(std::min<size_t>(segment.p_filesz, scratch_.size()));
    return room.first(read_memory(module_.bias + segment.p_vaddr, room));
  };
  for (const Elf64_Phdr& segment : segments()) {
    if (segment.p_type == PT_NOTE && module_.build_id.empty()) {
      module_.build_id = format::build_id_in_notes(read_start(segment));
    }
  }
  for (const Elf64_Phdr& segment : segments()) {
    if (segment.p_type == PT_LOAD && (segment.p_flags & PF_X) != 0 && module_.build_id.empty()) {
      module_.build_id = format::fingerprint(read_start(segment), segment.p_filesz);
    }
  }
}

void ModuleWalker::read_path(uintptr_t name) {
  path_.clear();
  if (module_.role == format::ModuleRole::kExecutable) {
    path_ << process.executable.view();
    return;
  }
  const std::string_view text = read_string(name, std::span(scratch_).first(os::kPageSize));
  if (!text.starts_with('/') && module_.role != format::ModuleRole::kVdso) {
    path_ << process.first_working_directory.view() << "/";
  }
  path_ << text;
}

void count_permanent_modules() {
  for (const link_map* entry = _r_debug.r_map; entry != nullptr; entry = entry->l_next) {
    ++permanent_count;
    last_permanent = reinterpret_cast<uintptr_t>(entry);
  }
}

size_t permanent_module_count() { return permanent_count; }

uintptr_t last_permanent_entry() { return last_permanent; }

}  // namespace ptmon::collector
