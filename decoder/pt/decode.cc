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
class Pieces {
 public:
  Pieces(size_t count, uint64_t most_blocks) : pieces_(count), most_blocks_(most_blocks) {}

  void add(size_t index, BranchTrace piece) {
    const std::lock_guard one_at_a_time(mutex_);
    if (!piece.paths.empty()) kept_.emplace(piece.paths[0].time.begin, index);
    for (const Path& path : piece.paths) blocks_ += path.blocks.size();
    pieces_[index] = std::move(piece);
    while (blocks_ > most_blocks_ && kept_.size() > 1) {
      drop_blocks(pieces_[kept_.begin()->second]);
      kept_.erase(kept_.begin());
    }
  }

  [[nodiscard]] const BranchTrace& operator[](size_t index) const { return pieces_[index]; }

  void move_into(BranchTrace& whole) {
    for (BranchTrace& piece : pieces_) {
      std::move(piece.paths.begin(), piece.paths.end(), std::back_inserter(whole.paths));
      whole.gaps.insert(whole.gaps.end(), piece.gaps.begin(), piece.gaps.end());
      for (const auto& [name, count] : piece.packets) whole.packets[name] += count;
      whole.instructions += piece.instructions;
    }
  }

 private:
  void drop_blocks(BranchTrace& piece) {
    for (const Path& path : piece.paths) {
      blocks_ -= path.blocks.size();
      piece.gaps.push_back({path.tid, path.time, GapCause::kNotKept});
    }
    piece.paths = std::vector<Path>();
  }

  std::mutex mutex_;
  std::vector<BranchTrace> pieces_;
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
    auto next = std::partition_point(switches.begin(), switches.end(), [&](const Switch& change) {
      return change.time <= gap.time.begin;
    });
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
    for (const Path& path : whole.paths) {
      if (gap.cause != GapCause::kLost) break;
      if (path.tid != gap.tid || path.time.begin >= gap.time.end) continue;
      gap.time.begin = std::max(gap.time.begin, path.time_of(path.blocks.size() - 1).begin);
    }
  }
  std::stable_sort(whole.gaps.begin(), whole.gaps.end(),
                   [](const Gap& a, const Gap& b) { return a.time.begin < b.time.begin; });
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

  Pieces pieces(segments.size(), limits.most_blocks);
  Indexes indexes(segments.size());
  run_workers(limits.threads != 0 ? limits.threads : workers_for(segments.size()), [&](size_t) {
    CodeImages images(trace);
    while (const auto index = indexes.take()) {
      BranchTrace piece;
      decode_segment(trace, segments[*index], images, piece);
      share_out(trace, *segments[*index].stream, piece.gaps);
      pieces.add(*index, std::move(piece));
    }
  });

  for (size_t i = 0; i < trace.streams.size(); ++i) {
    const size_t first = first_segments[i];
    const bool has_any = first < segments.size() && segments[first].stream == &trace.streams[i];
    std::vector<Gap> gaps = gaps_before(trace.streams[i], has_any ? &segments[first] : nullptr,
                                        has_any ? &pieces[first] : nullptr);
    share_out(trace, trace.streams[i], gaps);
    whole.gaps.insert(whole.gaps.end(), gaps.begin(), gaps.end());
  }
  pieces.move_into(whole);
  std::stable_sort(whole.paths.begin(), whole.paths.end(),
                   [](const Path& a, const Path& b) { return a.time.begin < b.time.begin; });
  tidy_gaps(whole);
  return whole;
}

}  // namespace ptmon::decoder::pt
