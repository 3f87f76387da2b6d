#include "localizer/evidence/circumstances.h"

#include <algorithm>

namespace ptmon::localizer {

void Circumstances::add_to(Finding& finding) const {
  for (Access& access : finding.accesses) {
    if (access.basis == Basis::kRecorded) {
      add_from_events(access);
      add_from_slice(access);
    }
    add_names(access);
  }
}

// A write changes the value, and does not replace it, if its line reads that value too.
bool Circumstances::is_update(const Access& write) const {
  return write.op == Op::kWrite && run_.failure &&
         std::ranges::any_of(run_.inference.reads, [&](const FailureRead& read) {
           return read.address == write.address && catalog_.is_same_position(read.site, write.site);
         });
}

void Circumstances::add_from_events(Access& access) const {
  if (!access.executed) return;
  if (auto held = locks_.held_by(access.thread, access.time)) access.locks = std::move(held);
  if (run_.is_hunted || !access.address) return;
  // Only the last run of a read gave the failure its value, and only the last write was read.
  size_t runs = 0;
  bool is_last = true;
  for (const Event& event : run_.events) {
    if (event.op != access.original_op) continue;
    const bool is_same_code = event.site == access.site && event.thread == access.thread;
    runs += is_same_code ? 1 : 0;
    is_last &= event.time.end <= access.time || event.provenance == Provenance::kSample ||
               (access.op == Op::kRead ? !is_same_code
                                       : !run_.objects[event.object].overlaps(*access.address, 1));
  }
  access.is_routine = runs >= kRoutine;
  access.is_update = is_update(access);
  if (!run_.failure) return;
  for (const FailureRead& read : run_.inference.reads) {
    const bool is_on_variable = read.address &&
                                *read.address < *access.address + sizeof(uint64_t) &&
                                *access.address < *read.address + read.size;
    const bool feeds =
        access.op == Op::kRead
            ? read.site == access.site && (read.thread == 0 || read.thread == access.thread)
            : is_on_variable;
    if (feeds && (is_last || (read.thread == 0 && !access.is_routine)))
      access.distance = std::min(access.distance.value_or(read.distance), read.distance);
  }
  if (const auto wait = run_.blamed_wait()) {
    if (is_last && run_.objects[wait->object].address == *access.address) access.distance = 0;
  }
}

// A method may list a read that it knows only from the slice, which has more to say about it.
void Circumstances::add_from_slice(Access& access) const {
  if (!run_.failure || access.op != Op::kRead || access.address) return;
  for (const SliceVariable& variable : run_.inference.variables) {
    for (const InferredRead& read : variable.reads) {
      if (read.access.site != access.site || read.access.thread != access.thread ||
          variable.location != access.location)
        continue;
      const uint64_t time = access.time;
      access = access_of(read.access, variable.location);
      access.time = time;
      access.distance = read.distance;
      return;
    }
  }
}

void Circumstances::add_names(Access& access) const {
  const auto thread = std::ranges::find(run_.threads, access.thread, &Thread::number);
  if (thread != run_.threads.end()) {
    access.thread_name = thread->name;
    // A blocked call is where its thread stands.
    if (access.stack.size() <= 1 && std::ranges::count(thread->stack, access.site) > 0 &&
        !access.executed)
      access.stack = thread->stack;
  }
  if (access.stack.empty() && access.site != kNoSite) access.stack = {access.site};
  if (!access.locks) return;
  for (HeldLock& lock : *access.locks) {
    const auto object = std::ranges::find_if(run_.objects, [&](const Object& each) {
      return lock.name.empty() && each.kind == ObjectKind::kLock && each.address == lock.address;
    });
    if (object != run_.objects.end()) lock.name = catalog_.location_name(object->location);
  }
}

}  // namespace ptmon::localizer
