#include "collector/hardware/tracer.h"

#include <linux/magic.h>
#include <sys/statfs.h>
#include <sys/utsname.h>

#include <algorithm>
#include <cerrno>
#include <vector>

#include "collector/dump/status_records.h"
#include "collector/host/announce.h"
#include "collector/host/process.h"
#include "collector/loader/modules.h"
#include "collector/watch/descriptor_shares.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// The kernel applies a range to the file's first mapping that touches it, even if only with its
// end. So a range starts just past the pages of the segment before.
unsigned add_ranges(const ModuleWalker& walker, std::string_view path, std::string& ranges) {
  unsigned count = 0;
  uint64_t first_free = 0;
  for (const Elf64_Phdr& segment : walker.segments()) {
    if (segment.p_type != PT_LOAD) continue;
    const uint64_t begin = std::max(segment.p_offset, first_free);
    const uint64_t end = segment.p_offset + segment.p_filesz;
    first_free = (end + os::kPageSize - 1) / os::kPageSize * os::kPageSize + 1;
    if ((segment.p_flags & PF_X) == 0 || begin >= end) continue;
    os::Text<64> range;
    range << (ranges.empty() ? "" : ",") << "filter " << os::Hex{begin} << "/"
          << os::Hex{end - begin} << "@";
    ranges.append(range.view()).append(path);
    ++count;
  }
  return count;
}

// Older kernels take a filter for such a file, and then trace nothing.
bool is_hidden_by_overlay(const std::string& path) {
  constexpr std::pair<uint64_t, uint64_t> kFirstGoodKernel{6, 18};
  struct statfs volume {};
  utsname system{};
  if (os::sys(SYS_statfs, path.c_str(), &volume) != 0 || volume.f_type != OVERLAYFS_SUPER_MAGIC)
    return false;
  os::sys(SYS_uname, &system);
  std::string_view release = system.release;
  const uint64_t major = os::parse_number(os::take_item(release, '.'), 10).value_or(0);
  return std::pair(major, os::parse_number(os::take_item(release, '.'), 10).value_or(0)) <
         kFirstGoodKernel;
}

// Returns filters for the code of the loaded modules whose file names are in the list.
AddressFilters filters_for(std::string_view modules, unsigned most_ranges) {
  static constinit ModuleWalker walker;
  AddressFilters filters;
  unsigned count = 0;
  while (!modules.empty()) {
    const std::string_view name = os::take_item(modules, ',');
    const auto refuse = [&](std::string_view why) {
      return AddressFilters{"", std::string(name).append(why)};
    };
    if (name.empty()) continue;
    bool is_loaded = false;
    for (walker.rewind(); !is_loaded && walker.next();)
      is_loaded = os::file_name(walker.path()) == os::file_name(name);
    if (!is_loaded) return refuse(" is not loaded. Give file names such as libssl.so.3");
    const std::string_view path =
        walker.module().role == format::ModuleRole::kExecutable ? "/proc/self/exe" : walker.path();
    if (path.find_first_of(" ,\n") != path.npos)
      return refuse(" has a space or a comma in its path, which the kernel cannot take. Move it");
    if (is_hidden_by_overlay(std::string(path)))
      return refuse(" is on overlayfs, where filters need Linux 6.18. Put it on a volume");
    count += add_ranges(walker, path, filters.ranges);
    if (count > most_ranges)
      return refuse(" needs one more address range than this processor has. Name fewer modules");
  }
  return filters;
}

constexpr size_t kEndedRingsKept = 16;
constexpr uint64_t kLockLimit = 100 * os::kMillisecond;
constexpr uint64_t kRetryInterval = 10 * os::kSecond;

// Whether every later attempt would fail in the same way.
bool is_final(int error) {
  return error != EBUSY && error != EMFILE && error != ENFILE && error != ENOMEM &&
         error != os::SourceCheck::kNoLockedMemory;
}

RingShares fresh_shares() {
  return {
      RingShares::allowance(hardware::locked_memory_limits(), process.options.names(format::kPt)),
      uint64_t{process.options.pt_ring_kb} * 1024};
}

TracedThread* longest_ended() {
  TracedThread* oldest = nullptr;
  for (TracedThread& each : trace_log.traced()) {
    if (each.ended_at != 0 && (oldest == nullptr || each.ended_at < oldest->ended_at))
      oldest = &each;
  }
  return oldest;
}

}  // namespace

Tracer::Tracer(TokenBucket& bucket) : bucket_(bucket) {
  if (!process.options.wants(format::kPt) || process.options.budget_ppm == 0) return;
  event_ = hardware::PtEvent::find();
  if (event_) {
    reserve_descriptors(format::kPt);
    return;
  }
  note_problem(format::kPt, "is off", {.error = os::SourceCheck::kAbsent});
}

void Tracer::give_up_filters(std::string_view problem) {
  filters_.ranges.clear();
  os::Message line;
  line << "ptmon: cannot use PTMON_PT_FILTER: " << problem << ". Tracing every module.\n";
  announce(line.view());
}

void Tracer::start() {
  shares_ = fresh_shares();
  filters_ = filters_for(process.options.pt_filter.view(), event_->most_filters);
  if (!filters_.problem.empty()) give_up_filters(filters_.problem);
  trace_log.start(event_->processor, !filters_.ranges.empty());
}

int Tracer::open_ring(const ThreadSlot& thread, uint64_t bytes) {
  os::Descriptor event = event_->open(thread.tid, !filters_.ranges.empty());
  if (!event.valid()) return event.error();
  if (!filters_.ranges.empty()) {
    const int error = hardware::set_address_filters(event.get(), filters_.ranges.c_str());
    // One dump cannot mix traces with and without filters.
    if (error != 0 && !trace_log.traced().empty()) return error;
    if (error != 0) {
      give_up_filters(os::error_text(error));
      trace_log.start(event_->processor, false);
    }
  }
  TracedThread traced{.ring = {}, .slot = &thread, .thread = thread.number};
  if (const int error = traced.ring.map(event.get(), bytes); error != 0)
    return error == EPERM || error == ENOMEM ? os::SourceCheck::kNoLockedMemory : error;
  if (!trace_log.is_stopped()) os::enable(event.get());
  traced.began_at = thread.life.is_held_at_start ? 0 : os::now();
  traced.event = event.release();
  trace_log.add(traced);
  return 0;
}

// Frees an ended thread's ring, or else replaces the largest ring with one of `bytes`.
bool Tracer::make_room(uint64_t bytes) {
  if (TracedThread* ended = longest_ended()) {
    trace_log.remove(*ended);
    return true;
  }
  const auto all = trace_log.traced();
  const auto largest = std::max_element(all.begin(), all.end(), [](const auto& a, const auto& b) {
    return a.ring.size() < b.ring.size();
  });
  if (largest == all.end() || largest->ring.size() <= bytes) return false;
  const ThreadSlot& thread = *largest->slot;
  trace_log.remove(*largest);
  open_ring(thread, bytes);
  return true;
}

int Tracer::attach(const ThreadSlot& thread) {
  if (trace_log.running_threads >=
      std::min(descriptors_for(format::kPt), TraceLog::kMostThreads - kEndedRingsKept))
    return EMFILE;
  while (true) {
    const uint64_t bytes = shares_->ring_for(threads.live());
    while (!shares_->has_room(trace_log.locked_bytes, bytes)) {
      if (!make_room(bytes)) return os::SourceCheck::kNoLockedMemory;
    }
    const int error = open_ring(thread, bytes);
    if (error != os::SourceCheck::kNoLockedMemory) return error == ESRCH ? 0 : error;
    shares_->note_refusal(trace_log.locked_bytes, bytes);
  }
}

void Tracer::retire_ended_threads() {
  for (TracedThread& each : trace_log.traced()) {
    if (each.ended_at == 0 && !each.slot->runs(each.thread)) trace_log.end(each);
  }
  while (trace_log.traced().size() > trace_log.running_threads + kEndedRingsKept)
    trace_log.remove(*longest_ended());
}

void Tracer::note_failure(int error) {
  const bool has_some = trace_log.running_threads > 0;
  note_problem(format::kPt, has_some ? "leaves some threads out" : "is off", {.error = error});
  next_attempt_ = is_final(error) ? format::kForever : os::now() + kRetryInterval;
  if (is_final(error) && trace_log.traced().empty()) event_.reset();
}

void Tracer::attach_threads() {
  // Another process may have given memory back.
  const bool is_retry = std::exchange(next_attempt_, 0) != 0;
  if (is_retry) shares_ = fresh_shares();
  std::vector<uint32_t> known;
  for (const TracedThread& each : trace_log.traced()) known.push_back(each.thread);
  std::sort(known.begin(), known.end());
  int error = 0;
  threads.for_each([&](const ThreadSlot& thread) {
    if (error != 0 || !thread.is_running() ||
        std::binary_search(known.begin(), known.end(), thread.number))
      return;
    error = attach(thread);
    if (error == 0) this_run.active_sources |= format::kPt;
  });
  if (error != 0) return note_failure(error);
  if (is_retry) status_notes.pt.clear() << "pt was refused for a time, and now has every thread.";
}

bool Tracer::may_attach() const { return bucket_.tokens() > 0 && os::now() >= next_attempt_; }

bool Tracer::lags_behind_threads() const {
  // While the traces are stopped for a failure, no ring may be given up.
  if (!event_ || (shares_ && trace_log.is_stopped())) return false;
  return threads_seen_ != threads.created() || trace_log.running_threads > threads.live() ||
         (trace_log.running_threads < threads.live() && may_attach());
}

void Tracer::follow_threads() {
  const ShortLock::Guard guard(trace_log.lock, kLockLimit);
  if (!guard) return;
  if (!shares_) start();
  threads_seen_ = threads.created();
  retire_ended_threads();
  if (may_attach()) attach_threads();
}

void Tracer::keep_up() {
  trace_log.holds_new_threads = event_ && next_attempt_ == 0 && bucket_.tokens() > 0;
  if (!event_ || !shares_ || trace_log.is_stopped() || os::now() < next_clock_reading_) return;
  if (const ShortLock::Guard guard(trace_log.lock, 0); guard) trace_log.read_clock();
  next_clock_reading_ = os::now() + os::kSecond;
}

void Tracer::shut_down(bool may_use_events) {
  trace_log.holds_new_threads = false;
  if (!std::exchange(event_, std::nullopt) || !shares_) return;
  const ShortLock::Guard guard(trace_log.lock, 10 * os::kSecond);
  this_run.active_sources &= ~format::kPt;
  if (!guard) return;
  while (!may_use_events && !trace_log.traced().empty()) trace_log.remove(trace_log.traced()[0]);
  trace_log.stop_now();
  for (TracedThread& each : trace_log.traced()) trace_log.end(each);
}

}  // namespace ptmon::collector
