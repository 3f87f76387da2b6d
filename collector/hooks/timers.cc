// A timer with SIGEV_THREAD runs its function on threads that glibc creates by itself, with every
// signal blocked, so that a fault there would kill the process unseen. The timer is given a wrapper
// instead, which brings the thread under the monitor first.

#include <array>
#include <utility>

#include "collector/hooks/hook.h"
#include "collector/hooks/lifecycle.h"

namespace ptmon::collector {
namespace {

using Notify = void (*)(sigval);

// A notification can outlive its timer, so each function keeps its wrapper for good, and the
// timer's value passes through as it is.
struct Wrapped {
  std::atomic<Notify> function = nullptr;
  std::atomic<size_t> smallest_stack = SIZE_MAX;
};
constinit std::array<Wrapped, 64> wrapped{};

[[gnu::noinline]] void run_notification(sigval value, const Wrapped& entry) {
  const Notify function = entry.function;
  if (current_thread == nullptr) {
    ThreadSlot* self = prepare_thread(reinterpret_cast<uintptr_t>(function),
                                      address_of(value.sival_ptr), entry.smallest_stack);
    if (self != nullptr) enter_thread(*self, address_of(__builtin_dwarf_cfa()));
  }
  function(value);
}

template <size_t... Index>
constexpr std::array<Notify, sizeof...(Index)> make_wrappers(std::index_sequence<Index...>) {
  return {[](sigval value) { run_notification(value, wrapped[Index]); }...};
}
constexpr auto kWrappers = make_wrappers(std::make_index_sequence<wrapped.size()>());

// With no wrapper left, the function stays as it is.
Notify wrap(Notify function, size_t stack_size) {
  for (size_t i = 0; i < wrapped.size(); ++i) {
    Notify owner = nullptr;
    if (!wrapped[i].function.compare_exchange_strong(owner, function) && owner != function)
      continue;
    wrapped[i].smallest_stack = std::min<size_t>(wrapped[i].smallest_stack, stack_size);
    return kWrappers[i];
  }
  return function;
}

}  // namespace

PTMON_HOOK_IF_LIBCS(int, timer_create, (clockid_t clock, sigevent* event, timer_t* timer)) {
  if (event == nullptr || event->sigev_notify != SIGEV_THREAD ||
      event->sigev_notify_function == nullptr || !expect_threads()) {
    return next().timer_create(clock, event, timer);
  }
  sigevent changed = *event;
  changed.sigev_notify_function =
      wrap(event->sigev_notify_function, stack_size_of(event->sigev_notify_attributes));
  return next().timer_create(clock, &changed, timer);
}

}  // namespace ptmon::collector
