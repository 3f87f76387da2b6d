#include "collector/loader/modules.h"

#include <algorithm>

#include "collector/host/process.h"
#include "collector/host/self_memory.h"

namespace ptmon::collector {
namespace {

// The copy goes through the kernel, since a host may have made its own headers unreadable.
std::span<const Elf64_Phdr> copy_segments(uintptr_t address, size_t count,
                                          std::span<Elf64_Phdr> room) {
  room = room.first(std::min(count, room.size()));
  return read_memory(address, std::as_writable_bytes(room)) == room.size_bytes() ? room
                                                                                 : room.first(0);
}

}  // namespace

std::span<const Elf64_Phdr> read_segments(uintptr_t bias, std::span<Elf64_Phdr> room) {
  const auto header = read_value<Elf64_Ehdr>(bias);
  if (!header || std::memcmp(header->e_ident, ELFMAG, SELFMAG) != 0) return {};
  return copy_segments(bias + header->e_phoff, header->e_phnum, room);
}

format::Module module_of(uintptr_t bias, std::span<const Elf64_Phdr> segments) {
  format::Module module{.build_id = {}, .bias = bias, .begin = UINT64_MAX};
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type != PT_LOAD) continue;
    module.begin = std::min(module.begin, bias + segment.p_vaddr);
    module.end = std::max(module.end, bias + segment.p_vaddr + segment.p_memsz);
  }
  return module;
}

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
  const std::span<const Elf64_Phdr> own = process.executable_segments;
  segments_ = is_executable ? copy_segments(reinterpret_cast<uintptr_t>(own.data()), own.size(),
                                            segment_room_)
                            : read_segments(entry.l_addr, segment_room_);
  module_ = module_of(entry.l_addr, segments_);
  if (module_.end == 0) return false;
  identify();
  const auto own_address = reinterpret_cast<uintptr_t>(&permanent_modules);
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

}  // namespace ptmon::collector
