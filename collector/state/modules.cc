#include "collector/state/modules.h"

#include <link.h>

#include <algorithm>

#include "collector/state/process.h"
#include "collector/state/self_memory.h"
#include "collector/state/short_lock.h"

namespace ptmon::collector {
namespace {

// Ends the walk of a list that corruption has made circular.
constexpr size_t kMostModules = 4096;

struct History {
  ShortLock lock;
  ModuleWalker walker;
  std::array<FormerModule, 64> modules;
  size_t count = 0;
  size_t permanent = 0;
};
constinit History history;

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
    if (index_++ < skip_ || !read_segments(entry->l_addr, is_executable)) continue;
    identify();

    const auto own_address = reinterpret_cast<uintptr_t>(&history);
    if (is_executable) {
      module_.role = format::ModuleRole::kExecutable;
    } else if (module_.begin == process.vdso) {
      module_.role = format::ModuleRole::kVdso;
    } else if (own_address >= module_.begin && own_address < module_.end) {
      module_.role = format::ModuleRole::kMonitor;
    }
    read_path(reinterpret_cast<uintptr_t>(entry->l_name));
    return true;
  }
  return false;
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
    ++history.permanent;
  }
}

size_t permanent_module_count() { return history.permanent; }

void remember_unloadable_modules() {
  const ShortLock::Guard guard(history.lock, 0);
  if (!guard) return;
  for (history.walker.rewind(history.permanent); history.walker.next();) {
    const format::Module& module = history.walker.module();
    const auto known = std::span(history.modules).first(former_modules().size());
    auto same = std::find_if(known.begin(), known.end(), [&](const FormerModule& former) {
      return former.module.bias == module.bias && former.module.build_id == module.build_id;
    });
    FormerModule& former =
        same != known.end() ? *same : history.modules[history.count++ % history.modules.size()];
    former.module = module;
    former.module.unloaded_at = os::now();
    former.path.clear() << history.walker.path();
  }
}

void note_unloading_done(uint64_t began_at) {
  const ShortLock::Guard guard(history.lock, 0);
  if (!guard) return;
  for (FormerModule& former : std::span(history.modules).first(former_modules().size())) {
    if (former.module.unloaded_at >= began_at) former.module.unloaded_at = os::now();
  }
}

size_t former_modules_ever() { return history.count; }

std::span<const FormerModule> former_modules() {
  return std::span(history.modules).first(std::min(history.count, history.modules.size()));
}

}  // namespace ptmon::collector
