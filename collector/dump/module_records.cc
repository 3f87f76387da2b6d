#include "collector/dump/module_records.h"

#include <algorithm>

#include "collector/loader/module_history.h"
#include "common/binary/runtime.h"

namespace ptmon::collector {
namespace {

using format::LimitKind;

constexpr size_t kMiB = 1024UL * 1024;

// Bytes that the modules share, in the loader's order, which begins with the executable.
class Budget {
 public:
  explicit Budget(size_t for_each) : for_each_(for_each), left_(2 * for_each) {}

  // A small segment is kept even after large ones have spent everything.
  [[nodiscard]] size_t allowance() const { return std::clamp(left_, kLeast, for_each_); }
  void spend(size_t bytes) { left_ -= std::min(bytes, left_); }

 private:
  static constexpr size_t kLeast = 4 * os::kPageSize;

  size_t for_each_;
  size_t left_;
};

class SegmentCapture {
 public:
  SegmentCapture(format::RecordWriter& writer, MemoryCapture& memory)
      : writer_(writer), memory_(memory) {}

  // `segment` is a writable one of the walker's current module.
  void add(const ModuleWalker& modules, const Elf64_Phdr& segment) {
    const format::Module& module = modules.module();
    const uintptr_t begin = module.bias + segment.p_vaddr;
    const uintptr_t end = begin + segment.p_memsz;
    // Linkers put RELRO at the start of a segment, or give it a whole one.
    uintptr_t relro_end = begin;
    for (const Elf64_Phdr& relro : modules.segments()) {
      if (relro.p_type == PT_GNU_RELRO && segment.p_vaddr - relro.p_vaddr < relro.p_memsz)
        relro_end = std::min(end, module.bias + relro.p_vaddr + relro.p_memsz);
    }
    add_variables(module, relro_end, end - relro_end);
    add_relro(module, begin, relro_end - begin);
  }

 private:
  void add_variables(const format::Module& module, uintptr_t begin, size_t size) {
    const MemoryCapture::Progress progress = memory_.add_sparse_range(
        begin, std::min(size, examined_.allowance()), variables_.allowance(), Priority::kData);
    examined_.spend(progress.examined);
    variables_.spend(progress.written);
    note_if_cut(LimitKind::kDataSegment, module, progress.examined, size);
  }

  // The GOT is at the end. What RELRO points to is in the modules, so it is not followed.
  void add_relro(const format::Module& module, uintptr_t begin, size_t size) {
    const size_t kept = std::min(size, relro_.allowance());
    if (kept > 0) memory_.add_range(begin + size - kept, kept, Priority::kNone);
    relro_.spend(kept);
    note_if_cut(LimitKind::kRelro, module, kept, size);
  }

  void note_if_cut(LimitKind kind, const format::Module& module, size_t kept, size_t wanted) {
    if (kept < wanted)
      writer_.write(
          format::Limit{.kind = kind, .kept = kept, .wanted = wanted, .module = module.begin});
  }

  format::RecordWriter& writer_;
  MemoryCapture& memory_;
  Budget variables_{4 * kMiB};
  Budget examined_{64 * kMiB};  // pages of zeros take no room, but reading them takes time
  Budget relro_{2 * kMiB};
};

// Whether the offline tools analyse the module's code, and so may want its variables.
bool is_analysed(const ModuleWalker& modules) {
  const format::ModuleRole role = modules.module().role;
  return role == format::ModuleRole::kExecutable ||
         (role == format::ModuleRole::kLibrary && !x86::is_runtime_module(modules.path()));
}

bool is_writable(const Elf64_Phdr& segment) {
  return segment.p_type == PT_LOAD && (segment.p_flags & PF_W) != 0;
}

// Up to there the module's file tells what the memory holds, or the memory is the monitor's own.
uintptr_t end_of_ignored_part(const ModuleWalker& modules) {
  const format::Module& module = modules.module();
  uintptr_t end = module.end;
  for (const Elf64_Phdr& segment : modules.segments()) {
    if (is_writable(segment) && module.role != format::ModuleRole::kMonitor)
      end = std::min(end, module.bias + segment.p_vaddr - segment.p_vaddr % os::kPageSize);
  }
  return end;
}

}  // namespace

void write_module_records(format::RecordWriter& writer, ModuleWalker& modules) {
  size_t count = 0;
  for (modules.rewind(); modules.next(); ++count)
    writer.write(modules.module(), format::bytes_of(modules.path()));
  if (!modules.is_at_end()) writer.write(format::Limit{.kind = LimitKind::kModules, .kept = count});
  write_unloaded_modules(writer);
}

void capture_module_memory(format::RecordWriter& writer, ModuleWalker& modules,
                           MemoryCapture& memory, bool with_data) {
  SegmentCapture segments(writer, memory);
  for (modules.rewind(); modules.next();) {
    const format::Module& module = modules.module();
    memory.pointed_pages().ignore(module.begin, end_of_ignored_part(modules));
    if (module.role == format::ModuleRole::kVdso) {
      // There is no file to read its unwind tables from.
      const size_t pages = (module.end - module.begin + os::kPageSize - 1) / os::kPageSize;
      memory.add_range(module.begin, pages * os::kPageSize, Priority::kNone);
    }
  }
  // The libraries that the system shares come last, and get what is left of the budgets.
  for (const bool wants_shared : {false, true}) {
    for (modules.rewind(); with_data && modules.next();) {
      if (!is_analysed(modules) || x86::is_shared_by_system(modules.path()) != wants_shared)
        continue;
      for (const Elf64_Phdr& segment : modules.segments()) {
        if (is_writable(segment)) segments.add(modules, segment);
      }
    }
  }
}

}  // namespace ptmon::collector
