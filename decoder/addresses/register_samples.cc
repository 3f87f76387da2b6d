#include "decoder/addresses/register_samples.h"

#include <algorithm>

#include "decoder/addresses/access_log.h"

namespace ptmon::decoder::addresses {
namespace {

// If a sample's time spans more blocks than this, its instruction has hardly run just once in them.
constexpr size_t kMostBlocksSearched = 20'000;

class Placer {
 public:
  Placer(std::span<const Path* const> paths, CodeCache& code) : paths_(paths), code_(code) {}

  void add(const format::Registers& registers, std::span<const std::byte> stack, Interval time) {
    time = {earlier_by(time.begin, kSlack), time.end + kSlack};
    std::optional<RegisterSample> found;
    size_t searched = 0;
    for (const Path* path : paths_) {
      if (!path->time.overlaps(time)) continue;
      // An interrupt falls between two blocks, so the one after it counts too.
      for (size_t block = first_block_from(*path, time.begin);
           block < path->blocks.size() &&
           !time.precedes(path->time_of(std::max<size_t>(block, 1) - 1));
           ++block) {
        if (++searched > kMostBlocksSearched) return;
        if (!contains(path->blocks[block], path->time_of(block).begin, registers.pc())) continue;
        if (found) return;
        found = {path, block, registers, stack};
      }
    }
    if (found) samples.push_back(*found);
  }

  // For registers that hold where the thread next comes back from code that is not traced.
  void add_return(const format::Registers& registers, std::span<const std::byte> stack,
                  uint64_t time) {
    for (const Path* path : paths_) {
      const size_t first = first_block_from(*path, time);
      for (size_t block = first; block < std::min(first + kMostBlocksSearched, path->blocks.size());
           ++block) {
        if (path->blocks[block].address() == registers.pc())
          samples.push_back({path, block, registers, stack});
        if (path->blocks[block].address() == registers.pc() || path->time_of(block).begin > time)
          return;
      }
    }
  }

  std::vector<RegisterSample> samples;

 private:
  static size_t first_block_from(const Path& path, uint64_t time) {
    const auto next = std::ranges::lower_bound(path.ceilings, time, {}, &Path::Bound::time);
    return next != path.ceilings.begin() ? next[-1].block : 0;
  }

  bool contains(CodeBlock block, uint64_t time, uint64_t wanted) {
    uint64_t address = block.address();
    for (unsigned left = block.instructions(); left > 0; --left) {
      if (address == wanted) return true;
      const Code* code = code_.at(address, time);
      if (code == nullptr) break;
      address = code->next();
    }
    return false;
  }

  std::span<const Path* const> paths_;
  CodeCache& code_;
};

// With filters the monitor is not traced, so its caller's registers have to do.
void add_caller(const Snapshot& snapshot, const Dump::Hit& taken, Placer& placer) {
  for (const x86::Frame& frame : snapshot.stack_of(taken)) {
    const auto module = snapshot.module_at(frame.site());
    if (!module || module->is_runtime) continue;
    const size_t skipped =
        std::min<size_t>(frame.registers.sp() - taken.head.registers.sp(), taken.stack.size());
    return placer.add_return(frame.registers, std::span(taken.stack).subspan(skipped),
                             taken.head.last_time);
  }
}

}  // namespace

std::vector<RegisterSample> place_register_samples(const Snapshot& snapshot, ThreadId thread,
                                                   std::span<const Path* const> paths,
                                                   CodeCache& code) {
  const Dump& dump = snapshot.dump();
  Placer placer(paths, code);
  for (const Dump::Hit& taken : dump.creators) {
    if (taken.head.thread != thread) continue;
    if (dump.trace_setup && dump.trace_setup->is_filtered != 0) {
      add_caller(snapshot, taken, placer);
    } else {
      placer.add(taken.head.registers, taken.stack, {taken.head.first_time, taken.head.last_time});
    }
  }
  const auto add = [&](ThreadId owner, const format::Registers& registers, uint64_t time) {
    if (owner == thread && registers.has(format::kRip)) placer.add(registers, {}, {time, time});
  };
  for (const Dump::Hit& hit : dump.hits)
    add(hit.head.thread, hit.head.registers, hit.head.first_time);
  for (const format::Sample& sample : dump.samples)
    add(sample.thread, sample.registers, sample.time);
  for (const format::PmuSample& sample : dump.pmu_samples)
    add(sample.thread, sample.registers, sample.time);
  return std::move(placer.samples);
}

}  // namespace ptmon::decoder::addresses
