// Follows the loader: reports each new module to the driver, and installs its patch.

#include <sys/auxv.h>

#include <cerrno>
#include <cstring>

#include "common/os/syscall.h"
#include "common/os/text.h"
#include "lab/runtime/probes/module_table.h"
#include "lab/runtime/probes/survey.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {
namespace {

using State = ModuleSlot::State;
using PatchError = ModuleSlot::PatchError;

struct LoaderEntry {
  const Elf64_Phdr* segments = nullptr;
  const char* loader_name = nullptr;
  uint16_t segment_count = 0;
  bool is_present = false;
  bool is_new = false;
};

// Static, since a thread that calls dlopen may have a small stack.
struct Loading {
  std::atomic_flag lock;
  bool has_begun = false;
  uint64_t loads_seen = 0;
  std::array<LoaderEntry, ProbeMailbox::kMostModules> entries;
  std::array<char, os::kPageSize> buffer{};
  os::Text<sizeof ModuleSlot::name> name;
};
constinit Loading loading;

format::Module describe(const dl_phdr_info& info) {
  format::Module head{.build_id = {}, .bias = info.dlpi_addr, .begin = UINT64_MAX};
  for (const Elf64_Phdr& segment : std::span(info.dlpi_phdr, info.dlpi_phnum)) {
    const uint64_t begin = head.bias + segment.p_vaddr;
    if (segment.p_type == PT_LOAD) {
      head.begin = std::min(head.begin, begin);
      head.end = std::max(head.end, begin + segment.p_memsz);
    } else if (segment.p_type == PT_NOTE && head.build_id.empty()) {
      head.build_id =
          format::build_id_in_notes({reinterpret_cast<const std::byte*>(begin), segment.p_memsz});
    }
  }
  const patch::Extent extent{head.begin, head.end};
  if (extent.contains(getauxval(AT_ENTRY))) head.role = format::ModuleRole::kExecutable;
  if (extent.contains(getauxval(AT_SYSINFO_EHDR))) head.role = format::ModuleRole::kVdso;
  if (extent.contains(reinterpret_cast<uint64_t>(&loading))) {
    head.role = format::ModuleRole::kMonitor;
  }
  return head;
}

// The executable has no name in the loader's list. It may have been started as the loader's
// argument, and then /proc names the loader.
void find_name(const char* loader_name, format::ModuleRole role) {
  auto& buffer = loading.buffer;
  loading.name.clear();
  if (loader_name[0] == '\0' && getauxval(AT_BASE) != 0) {
    const long size = os::sys(SYS_readlink, "/proc/self/exe", buffer.data(), buffer.size());
    if (size > 0) loading.name << std::string_view(buffer.data(), static_cast<size_t>(size));
    if (size > 0) return;
  }
  if (loader_name[0] == '\0') loader_name = reinterpret_cast<const char*>(getauxval(AT_EXECFN));
  if (loader_name[0] != '/' && role != format::ModuleRole::kVdso &&
      os::sys(SYS_getcwd, buffer.data(), buffer.size()) > 0) {
    loading.name << buffer.data() << "/";
  }
  loading.name << loader_name;
}

void forget(LiveModule& module) {
  module.number.store(0);
  module.patch = nullptr;
  release(module.room);
}

// A module that was unloaded may be back at the same address, under a name at the same address.
bool recognize(const ProbeMailbox& mailbox, const dl_phdr_info& info, const format::Module& head) {
  for (uint32_t i = 0; i < module_table.count; ++i) {
    const LiveModule& module = module_table.modules[i];
    LoaderEntry& listed = loading.entries[i];
    if (module.number != 0 && module.bias == head.bias && module.extent.end == head.end &&
        listed.loader_name == info.dlpi_name && mailbox.modules[i].head.build_id == head.build_id &&
        (module.patch == nullptr || is_applied(*module.patch))) {
      return listed.is_present = true;
    }
  }
  return false;
}

int note_module(dl_phdr_info* info, size_t /*size*/, void* argument) {
  ProbeMailbox& mailbox = *static_cast<ProbeMailbox*>(argument);
  const format::Module head = describe(*info);
  if (recognize(mailbox, *info, head)) return 0;
  find_name(info->dlpi_name, head.role);
  uint32_t i = 0;
  while (i < mailbox.module_count &&
         (mailbox.modules[i].head.build_id != head.build_id ||
          loading.name.view() != mailbox.modules[i].name.data() || loading.entries[i].is_present)) {
    ++i;
  }
  if (i == ProbeMailbox::kMostModules || loading.name.overflowed()) {
    mailbox.modules_lost = 1;
    return 0;
  }
  ModuleSlot& slot = mailbox.modules[i];
  std::memcpy(slot.name.data(), loading.name.c_str(), loading.name.view().size() + 1);
  slot.head = head;
  slot.error = PatchError::kNone;
  slot.is_loaded = 1;
  if (slot.state == State::kOpen) slot.state = State::kAsked;
  mailbox.module_count = std::max(mailbox.module_count, i + 1);
  forget(module_table.modules[i]);
  loading.entries[i] = {info->dlpi_phdr, info->dlpi_name, info->dlpi_phnum, true, true};
  return 0;
}

void ask_driver(ProbeMailbox& mailbox) {
  const auto slots = mailbox.used_modules();
  const auto is_asked = [](const ModuleSlot& slot) { return slot.state == State::kAsked; };
  if (std::none_of(slots.begin(), slots.end(), is_asked)) return;
  const uint32_t request = ++mailbox.requests;
  notify_driver();
  for (uint32_t answer = 0; (answer = mailbox.replies.load()) != request;) {
    const long result = await_notify(mailbox.replies, answer, os::kSecond);
    if (result == -ETIMEDOUT && os::sys(SYS_kill, mailbox.driver, 0) == -ESRCH) return;
  }
}

void make_room(ModuleSlot& slot, LiveModule& module) {
  if (slot.patch_size == 0 || reserve_as_placed(slot, module.room)) return;
  if (reserve_nearby(slot, module.room)) {
    slot.state = State::kAsked;
  } else {
    slot.error = PatchError::kNoRoom;
  }
}

void install(ProbeMailbox& mailbox, ModuleSlot& slot, LiveModule& module,
             const LoaderEntry& listed) {
  const uint64_t shadow = mailbox.is_survey != 0 ? start_survey() : 0;
  if (mailbox.is_survey != 0 && shadow == 0) mailbox.survey_failed = 1;
  patch::Header* header = nullptr;
  if (slot.state == State::kAnswered && slot.patch_size != 0 && module.room.size != 0 &&
      mailbox.survey_failed == 0) {
    header = map_patch(mailbox, slot, module.room);
    if (header == nullptr) slot.error = PatchError::kCannotMap;
  }
  if (header != nullptr) header->shadow = shadow;
  module.bias = slot.head.bias;
  module.extent = {slot.head.begin, slot.head.end};
  // Published first, since a thread may meet a trap as soon as it is written.
  module.patch = header;
  module.number.store(slot.number);
  if (header == nullptr) return;
  slot.error = apply_patch(*header, {listed.segments, listed.segment_count});
  if (slot.error != PatchError::kNone) module.patch = nullptr;
}

uint64_t load_count() {
  uint64_t count = 0;
  dl_iterate_phdr(
      [](dl_phdr_info* info, size_t, void* result) {
        *static_cast<uint64_t*>(result) = info->dlpi_adds;
        return 1;
      },
      &count);
  return count;
}

void note_unloaded(ModuleSlot& slot, LiveModule& module) {
  timespec time{};
  os::sys(SYS_clock_gettime, CLOCK_MONOTONIC, &time);
  slot.head.unloaded_at =
      static_cast<uint64_t>(time.tv_sec) * os::kSecond + static_cast<uint64_t>(time.tv_nsec);
  forget(module);
}

void follow_loader(ProbeMailbox& mailbox) {
  if (!std::exchange(loading.has_begun, true)) {
    // Any slots that are marked as loaded are left over from before an exec.
    for (ModuleSlot& slot : mailbox.used_modules()) slot.is_loaded = 0;
  }
  for (uint32_t i = 0; i < mailbox.module_count; ++i) {
    loading.entries[i].is_present = loading.entries[i].is_new = false;
  }
  dl_iterate_phdr(note_module, &mailbox);
  const uint32_t count = mailbox.module_count;
  module_table.count.store(count);
  auto& modules = module_table.modules;
  const auto& entries = loading.entries;
  for (uint32_t i = 0; i < count; ++i) {
    if (!entries[i].is_present && modules[i].number != 0) {
      note_unloaded(mailbox.modules[i], modules[i]);
    }
  }
  ask_driver(mailbox);
  for (uint32_t i = 0; i < count; ++i) {
    if (entries[i].is_new) make_room(mailbox.modules[i], modules[i]);
  }
  ask_driver(mailbox);
  for (uint32_t i = 0; i < count; ++i) {
    if (entries[i].is_new) install(mailbox, mailbox.modules[i], modules[i], entries[i]);
  }
}

}  // namespace

void probe_new_modules() {
  if (arena() == nullptr) return;
  const int saved_errno = errno;
  while (loading.lock.test_and_set()) os::sys(SYS_sched_yield);
  const uint64_t loads = load_count();
  if (std::exchange(loading.loads_seen, loads) != loads) follow_loader(arena()->mailbox);
  loading.lock.clear();
  errno = saved_errno;
}

}  // namespace ptmon::lab::runtime
