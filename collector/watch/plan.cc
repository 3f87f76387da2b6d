#include "collector/watch/plan.h"

#include <cerrno>

#include "collector/dump/folder.h"
#include "collector/dump/status_records.h"
#include "collector/host/announce.h"
#include "collector/host/helper_link.h"
#include "collector/host/process.h"
#include "collector/loader/modules.h"
#include "collector/state/thread_table.h"
#include "common/format/plan_reader.h"

namespace ptmon::collector {
namespace {

using format::TargetKind;

constexpr uint64_t kStayAfterFree = 250 * os::kMillisecond;
constexpr std::string_view kAdvice =
    " Run `pt-localize plan` on that folder after the next failure.";

constinit ModuleWalker walker;

os::Message& begin_note() {
  status_notes.plan.clear() << "the watch plan in ";
  if (process.options.folder.empty()) return status_notes.plan << "the default folder";
  return status_notes.plan << process.options.folder.view();
}

}  // namespace

void Plan::load() { read_if_changed(true); }

bool Plan::reload() {
  if (!read_if_changed(false)) return false;
  announce_problem();
  return true;
}

bool Plan::read_if_changed(bool is_at_start) {
  const os::Descriptor folder = open_preferred_folder(false);
  if (folder.error() >= os::kOthersCanWrite && is_at_start)
    begin_note() << " is ignored: " << os::folder_error_text(folder.error()) << ".";
  // A host that can no longer reach its folder, as after chroot, keeps the plan that it has.
  const Options& options = process.options;
  if (!folder.valid() || !(options.wants(format::kWatch) || options.wants(format::kProbe)) ||
      options.plan_budget_ppm == 0)
    return false;
  const os::Descriptor file = os::open_trusted_file(folder.get(), format::kPlanFileName.data());
  struct stat status {};
  os::status_of(file.get(), status);
  const FileStamp stamp{file.error(), status.st_ino,
                        static_cast<uint64_t>(status.st_ctim.tv_sec) * os::kSecond +
                            static_cast<uint64_t>(status.st_ctim.tv_nsec),
                        static_cast<uint64_t>(status.st_size)};
  // Nor does it lose its plan by giving up the right to read it.
  const bool has_lost_access = !file.valid() && file.error() != ENOENT && stamp_.error == 0;
  if (stamp == stamp_ || has_lost_access) return false;
  if (buffer_ == nullptr) buffer_ = os::map_pages(format::kMaxPlanBytes);
  if (buffer_ == nullptr) return false;

  stamp_ = stamp;
  ++version_;
  has_sites_ = watches_heap_ = has_problem_ = false;
  size_ = 0;
  status_notes.planned_locations = 0;
  status_notes.plan.clear();
  if (file.error() == ENOENT) return true;
  const long size =
      file.valid() ? os::sys(SYS_read, file.get(), buffer_, format::kMaxPlanBytes) : -file.error();
  if (size >= 0) {
    file_size_ = static_cast<size_t>(size);
    parse({buffer_, file_size_}, is_at_start);
  } else {
    has_problem_ = true;
    begin_note() << " is ignored: " << os::folder_error_text(static_cast<int>(-size))
                 << ". Run `pt-localize plan` there, as this user or as root.";
  }
  if (is_active()) find_modules();
  return true;
}

void Plan::parse(format::Bytes file, bool is_at_start) {
  walker.rewind();
  if (!walker.next()) return;
  executable_ = walker.module().build_id;
  const format::PlanSection section = format::read_plan(file, executable_);
  has_problem_ = section.damage != format::Damage::kNone || !section.is_present;
  if (section.damage == format::Damage::kNewerFormat) {
    begin_note() << " is ignored: a newer ptmon wrote it. Upgrade libptmon.so.";
  } else if (section.damage != format::Damage::kNone) {
    begin_note() << " is ignored: it is damaged, or is no plan." << kAdvice;
  } else if (!section.is_present) {
    begin_note() << " is ignored: it is for another build than this "
                 << os::file_name(process.executable.view()) << "." << kAdvice;
  } else {
    const bool may_watch = process.options.wants(format::kWatch) && process.options.budget_ppm != 0;
    for (const format::Target& target :
         std::span(section.targets).first(may_watch ? section.size : 0)) {
      // A block is named by counting allocations from the start. Later, only probes can cover it.
      if (target.kind == TargetKind::kHeap && !is_at_start) continue;
      renew(entries_[size_]);
      entries_[size_].target = target;
      ++size_;
      if (target.kind == TargetKind::kHeap) watches_heap_ = true;
    }
    has_sites_ = section.sites > 0 && process.options.wants(format::kProbe);
    status_notes.planned_locations = static_cast<uint32_t>(size_);
    begin_note() << " has " << size() << (size_ == 1 ? " location" : " locations");
    if (has_sites_)
      status_notes.plan << " and " << section.sites << (section.sites == 1 ? " site" : " sites");
    status_notes.plan << " for this build.";
  }
}

void Plan::announce_problem() const {
  if (!has_problem_) return;
  os::Message line;
  announce((line << "ptmon: " << status_notes.plan.view() << "\n").view());
}

void Plan::reset_after_fork() {
  // The other threads are gone, and a new one will take their place.
  for (Entry& entry : entries_) {
    if (entry.target.kind == TargetKind::kStack) entry.address = 0;
  }
}

void Plan::find_modules() {
  for (walker.rewind(); walker.next();) {
    for (Entry& entry : entries()) {
      if (entry.target.module.empty() || entry.target.module != walker.module().build_id) continue;
      entry.anchor = walker.module().bias + entry.target.offset;
      if (entry.target.kind == TargetKind::kGlobal || entry.target.kind == TargetKind::kOperand) {
        entry.address = entry.anchor.load();
      }
    }
  }
}

void Plan::refresh() {
  bool lacks_module = false;
  for (Entry& entry : entries()) {
    lacks_module |= !entry.target.module.empty() && entry.anchor == 0;
  }
  if (const uint64_t time = os::now(); lacks_module && time >= next_module_search_) {
    find_modules();
    // Most modules are loaded early. Later, look ever more rarely.
    next_module_search_ = time + std::min((time - this_run.started_at) / 8, 5 * os::kSecond);
  }

  for (Entry& entry : entries()) {
    if (entry.target.kind != TargetKind::kStack) continue;
    if (!entry.target.module.empty() && entry.anchor == 0) continue;
    // The planned thread while it lives, and after it the next one of its kind.
    const ThreadSlot* owner = nullptr;
    threads.for_each([&](const ThreadSlot& thread) {
      if (thread.is_running() && thread.life.start_routine == entry.anchor &&
          thread.life.routine_ordinal >= entry.target.ordinal &&
          (owner == nullptr || thread.life.routine_ordinal < owner->life.routine_ordinal)) {
        owner = &thread;
      }
    });
    if (owner != nullptr) {
      entry.address = owner->stack_anchor + static_cast<uintptr_t>(entry.target.displacement);
    }
  }
}

bool Plan::may_move_on(const Entry& entry) {
  const uint64_t freed_at = entry.freed_at;
  return freed_at != 0 &&
         (entry.target.outlives_free == 0 || os::now() > freed_at + kStayAfterFree);
}

void Plan::on_allocation(uintptr_t site, size_t size, uintptr_t block) {
  bool moved = false;
  for (Entry& entry : entries()) {
    const format::Target& target = entry.target;
    if (target.kind != TargetKind::kHeap || entry.anchor.load(std::memory_order_relaxed) != site ||
        (target.block_size != 0 && target.block_size != size)) {
      continue;
    }
    if (entry.block == 0) {
      if (entry.allocations++ != target.ordinal) continue;
    } else if (!may_move_on(entry)) {
      continue;
    }
    entry.freed_at = 0;
    entry.block = block;
    const uintptr_t address = block + static_cast<uintptr_t>(target.displacement);
    moved |= entry.address.exchange(address) != address;
  }
  if (moved && current_thread != nullptr) wait_until_armed();
}

void Plan::on_free(uintptr_t block) {
  for (Entry& entry : entries()) {
    if (entry.block.load(std::memory_order_relaxed) == block && entry.freed_at == 0) {
      entry.freed_at = os::now();
    }
  }
}

}  // namespace ptmon::collector
