#include "decoder/pt/decode.h"

#include <algorithm>
#include <mutex>
#include <set>
#include <utility>

#include "common/parallel.h"
#include "decoder/pt/segment_decoder.h"

namespace ptmon::decoder::pt {
namespace {

// The results of the segments, of which only the latest keep their blocks.
class SegmentResults {
 public:
  SegmentResults(size_t count, uint64_t most_blocks) : results_(count), most_blocks_(most_blocks) {}

  void add(size_t index, BranchTrace result) {
    const std::lock_guard one_at_a_time(mutex_);
    if (!result.paths.empty()) kept_.emplace(result.paths[0].time.begin, index);
    for (const Path& path : result.paths) blocks_ += path.blocks.size();
    results_[index] = std::move(result);
    while (blocks_ > most_blocks_ && kept_.size() > 1) {
      drop_blocks(results_[kept_.begin()->second]);
      kept_.erase(kept_.begin());
    }
  }

  [[nodiscard]] const BranchTrace& operator[](size_t index) const { return results_[index]; }

  void move_into(BranchTrace& whole) {
    for (BranchTrace& result : results_) {
      std::ranges::move(result.paths, std::back_inserter(whole.paths));
      whole.gaps.insert(whole.gaps.end(), result.gaps.begin(), result.gaps.end());
      for (const auto& [name, count] : result.packets) whole.packets[name] += count;
      whole.instructions += result.instructions;
    }
  }

 private:
  void drop_blocks(BranchTrace& result) {
    for (const Path& path : result.paths) {
      blocks_ -= path.blocks.size();
      result.gaps.push_back({path.tid, path.time, GapCause::kNotKept});
    }
    result.paths = std::vector<Path>();
  }

  std::mutex mutex_;
  std::vector<BranchTrace> results_;
  std::set<std::pair<uint64_t, size_t>> kept_;
  uint64_t blocks_ = 0;
  uint64_t most_blocks_;
};

// On a CPU's ring, a gap is one in every thread that had the CPU meanwhile.
void share_out(const Trace& trace, const Stream& stream, std::vector<Gap>& gaps) {
  const auto found = stream.cpu ? trace.switches.find(*stream.cpu) : trace.switches.end();
  if (found == trace.switches.end()) return;
  const std::vector<Switch>& switches = found->second;
  for (const Gap& gap : std::exchange(gaps, {})) {
    auto next = std::ranges::upper_bound(switches, gap.time.begin, {}, &Switch::time);
    std::set<uint32_t> threads{(next != switches.begin() ? std::prev(next) : next)->tid};
    for (; next != switches.end() && next->time < gap.time.end; ++next) threads.insert(next->tid);
    for (const uint32_t tid : threads) gaps.push_back({tid, gap.time, gap.cause, gap.address});
  }
}

// What comes before a stream's first PSB cannot be decoded.
std::vector<Gap> gaps_before(const Stream& stream, const Segment* first,
                             const BranchTrace* decoded) {
  const bool is_cut = first == nullptr
                          ? !stream.bytes.empty()
                          : std::any_of(stream.bytes.data(), stream.bytes.data() + first->begin,
                                        [](uint8_t byte) { return byte != 0; });
  if (!is_cut && !stream.has_wrapped && !stream.follows_loss) return {};
  Gap gap{stream.tid,
          {0, format::kForever},
          stream.follows_loss ? GapCause::kLost : GapCause::kOverwritten};
  if (decoded != nullptr) {
    for (const Path& path : decoded->paths) gap.time.end = std::min(gap.time.end, path.time.begin);
    for (const Gap& other : decoded->gaps) gap.time.end = std::min(gap.time.end, other.time.begin);
  }
  return {gap};
}

// A lost stretch begins where the thread was last seen, and neighbours with one cause are one gap.
void tidy_gaps(BranchTrace& whole) {
  for (Gap& gap : whole.gaps) {
    if (gap.cause != GapCause::kLost) continue;
    for (const Path& path : whole.paths) {
      if (path.tid != gap.tid || path.time.begin >= gap.time.end) continue;
      gap.time.begin = std::max(gap.time.begin, path.time_of(path.blocks.size() - 1).begin);
    }
  }
  std::ranges::stable_sort(whole.gaps, {}, [](const Gap& gap) { return gap.time.begin; });
  std::vector<Gap> merged;
  std::map<uint32_t, size_t> latest;
  for (const Gap& gap : whole.gaps) {
    const auto [entry, is_first] = latest.try_emplace(gap.tid, merged.size());
    Gap* before = is_first ? nullptr : &merged[entry->second];
    if (before != nullptr && before->cause == gap.cause && gap.cause == GapCause::kNotKept &&
        gap.time.begin <= before->time.end) {
      before->time.end = std::max(before->time.end, gap.time.end);
    } else {
      entry->second = merged.size();
      merged.push_back(gap);
    }
  }
  whole.gaps = std::move(merged);
}

}  // namespace

BranchTrace decode(const Trace& trace, const Limits& limits) {
  BranchTrace whole;
  std::vector<Segment> segments;
  std::vector<size_t> first_segments;
  for (const Stream& stream : trace.streams) {
    first_segments.push_back(segments.size());
    const std::vector<Segment> own = split(trace.processor, stream, limits.segment_bytes);
    segments.insert(segments.end(), own.begin(), own.end());
    whole.bytes += stream.bytes.size();
  }

  SegmentResults results(segments.size(), limits.most_blocks);
  Indexes indexes(segments.size());
  run_workers(limits.threads != 0 ? limits.threads : workers_for(segments.size()), [&](size_t) {
    CodeImages images(trace);
    while (const auto index = indexes.take()) {
      BranchTrace result;
      decode_segment(trace, segments[*index], images, result);
      share_out(trace, *segments[*index].stream, result.gaps);
      results.add(*index, std::move(result));
    }
  });

  for (size_t i = 0; i < trace.streams.size(); ++i) {
    const size_t first = first_segments[i];
    const bool has_any = first < segments.size() && segments[first].stream == &trace.streams[i];
    std::vector<Gap> gaps = gaps_before(trace.streams[i], has_any ? &segments[first] : nullptr,
                                        has_any ? &results[first] : nullptr);
    share_out(trace, trace.streams[i], gaps);
    whole.gaps.insert(whole.gaps.end(), gaps.begin(), gaps.end());
  }
  results.move_into(whole);
  std::ranges::stable_sort(whole.paths, {}, [](const Path& path) { return path.time.begin; });
  tidy_gaps(whole);
  return whole;
}

}  // namespace ptmon::decoder::pt
