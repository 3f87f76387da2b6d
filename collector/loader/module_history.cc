#include "collector/loader/module_history.h"

#include <algorithm>

#include "collector/host/per_run.h"
#include "collector/host/self_memory.h"
#include "collector/host/short_lock.h"
#include "collector/loader/modules.h"
#include "common/os/dl_find_object.h"

namespace ptmon::collector {
namespace {

// The holder runs none of the host's code, and identifies 500 new modules in less than this.
constexpr uint64_t kLongestWait = 20 * os::kMillisecond;

struct NamedModule {
  format::Module head;  // empty if its headers could not be read
  os::Text<256> path;
};

// What the loader says of a module. One that takes another's addresses rarely has the same.
struct Identity {
  uintptr_t entry = 0;  // its link_map
  uintptr_t end = 0;
  uintptr_t eh_frame = 0;

  bool operator==(const Identity&) const = default;
};

Identity identity_at(uintptr_t address) {
  dl_find_object found;
  if (_dl_find_object(reinterpret_cast<void*>(address), &found) != 0) return {};
  return {reinterpret_cast<uintptr_t>(found.dlfo_link_map),
          reinterpret_cast<uintptr_t>(found.dlfo_map_end),
          reinterpret_cast<uintptr_t>(found.dlfo_eh_frame)};
}

struct LoadedModule {
  Identity identity;
  uintptr_t dynamic_section = 0;
  uint64_t loaded_after = 0;
  NamedModule module;

  [[nodiscard]] bool is_loaded() const { return identity_at(dynamic_section) == identity; }
};

bool overlap(const format::Module& a, const format::Module& b) {
  return a.begin < b.end && b.begin < a.end;
}

bool are_same(const format::Module& a, const format::Module& b) {
  return a.bias == b.bias && a.build_id == b.build_id;
}

class History {
 public:
  void add_new_modules();
  void retire_unloaded_modules();
  void write(format::RecordWriter& writer) const;

  // The loaded modules are identified again by the next dlclose.
  void forget_loaded_modules() { loaded_count_ = 0; }

  ShortLock lock;

 private:
  [[nodiscard]] uintptr_t entry_before(size_t index) const {
    return index > 0 ? loaded_[index - 1].identity.entry : permanent_modules.last_entry;
  }
  uintptr_t first_new_entry();
  void retire(const NamedModule& module, uint64_t time);

  ModuleWalker walker_;
  uint64_t walked_at_ = 0;
  size_t loaded_count_ = 0;
  size_t unloaded_count_ = 0;  // with those that have made room for later ones
  // Only the pages of these that are used take memory.
  std::array<NamedModule, 256> unloaded_{};
  std::array<LoadedModule, ModuleWalker::kMostModules> loaded_{};  // in the loader's order
};
constinit History history;

// The loader appends to its list, so new modules follow the last known one. But libc also unloads
// modules without calling the hook, so that one may have gone, or have been replaced or moved.
uintptr_t History::first_new_entry() {
  for (; loaded_count_ > 0; --loaded_count_) {
    const LoadedModule& last = loaded_[loaded_count_ - 1];
    const auto entry = last.is_loaded() ? read_value<link_map>(last.identity.entry) : std::nullopt;
    const bool is_same =
        entry && (!walker_.read_library(*entry) || are_same(walker_.module(), last.module.head));
    if (!is_same) {
      retire(last.module, walked_at_);
    } else if (reinterpret_cast<uintptr_t>(entry->l_prev) == entry_before(loaded_count_ - 1)) {
      return reinterpret_cast<uintptr_t>(entry->l_next);
    }
  }
  const auto entry = read_value<link_map>(permanent_modules.last_entry);
  return entry ? reinterpret_cast<uintptr_t>(entry->l_next) : 0;
}

void History::add_new_modules() {
  const uint64_t time = os::now();
  uintptr_t address = first_new_entry();
  for (size_t steps = loaded_count_; address != 0 && steps < loaded_.size(); ++steps) {
    const auto entry = read_value<link_map>(address);
    if (!entry) break;
    const auto dynamic_section = reinterpret_cast<uintptr_t>(entry->l_ld);
    const Identity identity = identity_at(dynamic_section);
    // Otherwise another thread's dlopen or dlclose is still at work on it.
    if (identity.entry == address) {
      LoadedModule& added = loaded_[loaded_count_];
      added = {identity, dynamic_section, walked_at_, {}};
      if (walker_.read_library(*entry)) {
        added.module.head = walker_.module();
        added.module.path << walker_.path();
      }
      ++loaded_count_;
    }
    address = reinterpret_cast<uintptr_t>(entry->l_next);
  }
  walked_at_ = time;
}

void History::retire_unloaded_modules() {
  const uint64_t now = os::now();
  const std::span loaded = std::span(loaded_).first(loaded_count_);
  size_t kept = 0;
  for (size_t index = 0; index < loaded.size(); ++index) {
    const LoadedModule& known = loaded[index];
    if (known.is_loaded()) {
      if (kept++ != index) loaded[kept - 1] = known;
      continue;
    }
    // If another module has its addresses, it had gone before that one came.
    const std::span later = loaded.subspan(index + 1);
    const auto successor = std::find_if(later.begin(), later.end(), [&](const LoadedModule& other) {
      return overlap(other.module.head, known.module.head);
    });
    retire(known.module, successor != later.end() ? successor->loaded_after : now);
  }
  loaded_count_ = kept;
}

// A module that is loaded and unloaded again and again takes one entry, unless another one has had
// its addresses in between.
void History::retire(const NamedModule& module, uint64_t time) {
  if (module.head.end == 0) return;
  NamedModule* latest = nullptr;
  for (NamedModule& other :
       std::span(unloaded_).first(std::min(unloaded_count_, unloaded_.size()))) {
    if (overlap(other.head, module.head) &&
        (latest == nullptr || other.head.unloaded_at > latest->head.unloaded_at)) {
      latest = &other;
    }
  }
  if (latest == nullptr || !are_same(latest->head, module.head))
    latest = &unloaded_[unloaded_count_++ % unloaded_.size()];
  *latest = module;
  latest->head.unloaded_at = time;
}

// It takes no lock, since the holder may have been stopped. So it copies each entry first.
void History::write(format::RecordWriter& writer) const {
  const size_t count = unloaded_count_;
  const size_t kept = std::min(count, unloaded_.size());
  for (const NamedModule& shared : std::span(unloaded_).first(kept)) {
    const NamedModule module = shared;  // NOLINT(performance-unnecessary-copy-initialization)
    writer.write(module.head, format::bytes_of(module.path.view()));
  }
  if (kept < count) {
    writer.write(
        format::Limit{.kind = format::LimitKind::kUnloadedModules, .kept = kept, .wanted = count});
  }
  // A thread that runs a module's code fails as soon as that is unmapped, which is before dlclose
  // returns, and even before the loader forgets the module.
  for (const LoadedModule& known : std::span(loaded_).first(loaded_count_)) {
    NamedModule module = known.module;
    if (module.head.end == 0 || (known.is_loaded() && read_value<char>(module.head.begin)))
      continue;
    module.head.unloaded_at = os::now();
    writer.write(module.head, format::bytes_of(module.path.view()));
  }
}

}  // namespace

void remember_unloadable_modules() {
  if (const ShortLock::Guard guard(history.lock, kLongestWait); guard) history.add_new_modules();
}

void note_unloading_done() {
  if (const ShortLock::Guard guard(history.lock, kLongestWait); guard)
    history.retire_unloaded_modules();
}

void write_unloaded_modules(format::RecordWriter& writer) { history.write(writer); }

void reset_module_history_after_fork() {
  // Another thread may have been changing the list.
  if (const ShortLock::Guard guard(history.lock, 0); !guard) history.forget_loaded_modules();
  renew(history.lock);
}

}  // namespace ptmon::collector
