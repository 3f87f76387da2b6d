#include "decoder/pt/segment_decoder.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "decoder/pt/path_builder.h"

namespace ptmon::decoder::pt {
namespace {

constexpr uint64_t kTscMask = (uint64_t{1} << 56) - 1;

// A loop of direct jumps needs no packets, so a corrupt trace can lead into one that never ends.
constexpr uint64_t kMostInstructionsWithoutPacket = 1 << 16;

// A direct jump or call leaves no packet, and the block does not say whether it is direct.
bool surely_has_packet(const pt_block& block) {
  return block.iclass == ptic_cond_jump || block.iclass == ptic_return;
}

class SegmentDecoder {
 public:
  SegmentDecoder(const Trace& trace, const Segment& segment, CodeImages& images,
                 BranchTrace& result)
      : trace_(trace),
        segment_(segment),
        stream_(*segment.stream),
        images_(images),
        paths_(result, segment.begin),
        scan_(scan_packets(trace.processor, segment, result.packets)) {
    pt_config config =
        config_for(trace.processor, scan_.without_cycles.empty()
                                        ? std::span(stream_.bytes).subspan(segment.begin)
                                        : std::span<const uint8_t>(scan_.without_cycles));
    // Within a block, libipt recurses at each direct jump and call, and stops only at 65,535
    // instructions. A loop of them would overflow the stack, so they end the block, and add() joins
    // the parts again.
    config.flags.variant.block.end_on_call = 1;
    config.flags.variant.block.end_on_jump = 1;
    decoder_.reset(pt_blk_alloc_decoder(&config));
  }

  void run() {
    if (!decoder_) return;
    int status = pt_blk_sync_set(decoder_.get(), 0);
    for (uint64_t synced_at = 0;;) {
      if (status >= 0) status = follow(status);
      if (status >= 0 || status == -pte_eos) break;
      const bool lacks_code = status == -pte_nomap;
      paths_.open_gap(lacks_code ? GapCause::kNoCode : GapCause::kCorrupt,
                      lacks_code ? next_address_ : 0);
      const uint64_t before = synced_at;
      status = pt_blk_sync_forward(decoder_.get());
      if (pt_blk_get_sync_offset(decoder_.get(), &synced_at) < 0 || synced_at <= before ||
          synced_at >= length()) {
        break;
      }
    }
    const bool has_end = segment_.address_at_end != 0 && status >= 0;
    if (has_end) read_time();
    paths_.finish(has_end ? paths_.time() : end_of_stream(), has_end ? segment_.end : 0);
  }

 private:
  [[nodiscard]] bool has_clock() const { return trace_.clock.multiplier != 0; }

  [[nodiscard]] uint64_t length() const { return segment_.end - segment_.begin; }

  // In the segment.
  [[nodiscard]] uint64_t offset() const {
    uint64_t offset = 0;
    pt_blk_get_offset(decoder_.get(), &offset);
    return offset;
  }

  // Whether the decoder has read a packet since the last call.
  bool has_moved() {
    const uint64_t before = std::exchange(last_offset_, offset());
    return before != last_offset_;
  }

  [[nodiscard]] uint64_t end_of_stream() const {
    return has_clock() && stream_.last_tsc != 0 ? trace_.clock.time_of(stream_.last_tsc)
                                                : format::kForever;
  }

  [[nodiscard]] uint64_t time_of(uint64_t tsc) const {
    uint64_t whole = (stream_.last_tsc & ~kTscMask) | (tsc & kTscMask);
    if (whole > stream_.last_tsc + kTscMask / 2 && whole > kTscMask) whole -= kTscMask + 1;
    return trace_.clock.time_of(whole);
  }

  void note_tsc(uint64_t tsc) {
    if (std::exchange(tsc_, tsc) != tsc && has_clock()) paths_.advance_to(time_of(tsc));
  }

  // The time of the first MTC packet after tracing went off with this event, or 0.
  [[nodiscard]] uint64_t time_after_departure(const pt_event& event) const {
    const Processor& processor = trace_.processor;
    const auto next =
        std::ranges::lower_bound(scan_.departures, offset_at_event_, {}, &Departure::offset);
    if (next == scan_.departures.begin() || next[-1].mtc_periods == 0 || event.has_tsc == 0 ||
        event.lost_mtc != 0 || !has_clock() || processor.tsc_per_ctc_denominator == 0) {
      return 0;
    }
    const uint64_t ticks = uint64_t{next[-1].mtc_periods} << (processor.mtc_period & 0xf);
    return time_of(event.tsc +
                   ticks * processor.tsc_per_ctc_numerator / processor.tsc_per_ctc_denominator + 1);
  }

  // While tracing was paused, the thread may have run and have come back to the same instruction.
  [[nodiscard]] bool spans_pause(const Interval& away) const {
    return std::ranges::any_of(trace_.pauses,
                               [&](const Interval& pause) { return pause.overlaps(away); });
  }

  void read_time() {
    uint64_t tsc = 0;
    if (pt_blk_time(decoder_.get(), &tsc, nullptr, nullptr) >= 0) note_tsc(tsc);
  }

  // Without a time, the last state of the process is the best guess.
  void update_context() {
    const CodeImages::Context before = context_;
    context_ = images_.at(stream_, paths_.time() != 0 ? paths_.time() : format::kForever);
    pt_blk_set_image(decoder_.get(), context_.image);
    if (context_.tid != before.tid || context_.switches_before != before.switches_before)
      paths_.switch_to(context_.tid);
  }

  // The decoder has already read the packet for the block's last branch.
  void add(const pt_block& block, bool has_read_packet) {
    read_time();
    paths_.add({block.ip, block.ninsn}, surely_has_packet(block), continued_section_ == block.isid);
    const bool is_direct =
        !has_read_packet && (block.iclass == ptic_jump || block.iclass == ptic_call);
    continued_section_ = is_direct ? std::optional(block.isid) : std::nullopt;
    if (paths_.time() >= context_.until) update_context();
  }

  // False at the PSB where the next segment begins.
  bool handle(const pt_event& event) {
    if (event.type == ptev_overflow) paths_.open_gap(GapCause::kOverflow);
    if (event.has_tsc != 0) note_tsc(event.tsc);
    if (event.type == ptev_disabled || event.type == ptev_async_disabled) {
      paths_.pause(event.type == ptev_async_disabled ? event.variant.async_disabled.at : 0,
                   time_after_departure(event));
      departed_at_ = paths_.time();
    }
    if (event.type == ptev_enabled && spans_pause({departed_at_, paths_.time()})) paths_.end_path();
    // An overflow can end while tracing is off.
    if (event.type == ptev_enabled || (event.type == ptev_overflow && event.ip_suppressed == 0)) {
      paths_.resume();
      update_context();
    }
    if (event.type != ptev_exec_mode || event.status_update == 0 ||
        event.variant.exec_mode.ip != segment_.address_at_end) {
      return true;
    }
    return offset() <= length();
  }

  // Returns 0 at the end of the segment, or an error.
  int follow(int status) {
    read_time();
    paths_.close_gap();
    paths_.resume();
    update_context();
    continued_section_.reset();
    last_offset_ = offset();
    for (uint64_t unconfirmed = 0; unconfirmed < kMostInstructionsWithoutPacket;) {
      while ((status & pts_event_pending) != 0) {
        pt_event event;
        offset_at_event_ = offset();
        if ((status = pt_blk_event(decoder_.get(), &event, sizeof event)) < 0) return status;
        if (!handle(event)) return 0;
        continued_section_.reset();
        if (has_moved()) unconfirmed = 0;
      }
      pt_block block;
      block.ninsn = 0;
      block.ip = 0;
      status = pt_blk_next(decoder_.get(), &block, sizeof block);
      const bool has_read_packet = has_moved();
      if (block.ninsn > 0) add(block, has_read_packet);
      next_address_ = block.ninsn == 0 ? block.ip : block.end_ip;
      if (status < 0) return status;
      const bool is_confirmed = has_read_packet || (surely_has_packet(block) && block.ninsn > 0);
      unconfirmed = is_confirmed ? 0 : unconfirmed + std::max<uint64_t>(block.ninsn, 1);
    }
    return -pte_bad_query;
  }

  const Trace& trace_;
  const Segment& segment_;
  const Stream& stream_;
  CodeImages& images_;
  PathBuilder paths_;
  Scan scan_;
  std::unique_ptr<pt_block_decoder, decltype(&pt_blk_free_decoder)> decoder_{nullptr,
                                                                             pt_blk_free_decoder};
  CodeImages::Context context_;
  std::optional<int> continued_section_;  // of the last block, if a direct jump or call ended it
  uint64_t tsc_ = 0;
  uint64_t last_offset_ = 0;
  uint64_t offset_at_event_ = 0;
  uint64_t departed_at_ = 0;
  uint64_t next_address_ = 0;
};

}  // namespace

void decode_segment(const Trace& trace, const Segment& segment, CodeImages& images,
                    BranchTrace& result) {
  SegmentDecoder(trace, segment, images, result).run();
}

}  // namespace ptmon::decoder::pt
