#include "decoder/perf/records.h"

#include <fmt/core.h>
#include <sys/mman.h>
#include <functional>

#include <bit>

#include "common/error.h"
#include "common/os/text.h"

namespace ptmon::decoder::perf {
namespace {

constexpr size_t kBuildIdBytes = 20;

format::BuildId build_id_of(Bytes bytes, size_t size) {
  return format::BuildId::of(bytes.first(std::min({size, bytes.size(), kBuildIdBytes})));
}

// Successive snapshots of one ring overlap. If the first PSB packet of the later one is also in the
// earlier, this cuts both there so that they join, and returns true.
bool cut_overlap(std::vector<uint8_t>& earlier, std::span<const uint8_t>& later) {
  constexpr std::array<uint8_t, 16> kPsb{2, 0x82, 2, 0x82, 2, 0x82, 2, 0x82,
                                         2, 0x82, 2, 0x82, 2, 0x82, 2, 0x82};
  constexpr ptrdiff_t kTelling = 48;  // with its TSC
  const auto psb = std::search(later.begin(), later.end(), kPsb.begin(), kPsb.end());
  if (later.end() - psb < kTelling) return false;
  const auto same = std::search(earlier.begin(), earlier.end(),
                                std::boyer_moore_horspool_searcher(psb, psb + kTelling));
  if (same == earlier.end()) return false;
  earlier.erase(same, earlier.end());
  later = {psb, later.end()};
  return true;
}

}  // namespace

void Records::add_mapping(const perf_event_header& header, Bytes body) {
  Fields fields(body);
  Change change{Change::kMap,
                fields.next<uint32_t>(),
                0,
                {.time = events.read_origin(body).time, .file = {}}};
  recording_.trace.process_of[fields.next<uint32_t>()] = change.pid;
  pt::Mapping& mapping = change.mapping;
  mapping.address = fields.next();
  mapping.size = fields.next();
  mapping.file_offset = fields.next();
  bool is_code = (header.misc & PERF_RECORD_MISC_MMAP_DATA) == 0;
  Fields identity(header.type == PERF_RECORD_MMAP2 ? fields.take(24) : Bytes());
  if (header.type == PERF_RECORD_MMAP2) is_code = (fields.next() & PROT_EXEC) != 0;
  mapping.file = fields.text();
  if (header.type == PERF_RECORD_MMAP2 && (header.misc & PERF_RECORD_MISC_MMAP_BUILD_ID) != 0) {
    const size_t size = identity.next<uint32_t>() & 0xff;
    recording_.build_ids[mapping.file] = build_id_of(identity.rest(), size);
  }
  if (is_code && !fields.is_short()) changes_.push_back(std::move(change));
}

void Records::add_task(const perf_event_header& header, Bytes body) {
  Fields fields(body);
  const auto pid = fields.next<uint32_t>();
  const auto parent = header.type == PERF_RECORD_FORK ? fields.next<uint32_t>() : pid;
  const auto tid = fields.next<uint32_t>();
  const pt::Mapping when{.time = events.read_origin(body).time, .file = {}};
  recording_.trace.process_of[tid] = pid;
  if (header.type == PERF_RECORD_COMM) {
    recording_.thread_names[tid] = fields.text();
    if ((header.misc & PERF_RECORD_MISC_COMM_EXEC) != 0)
      changes_.push_back({Change::kExec, pid, 0, when});
    return;
  }
  // perf marks the forks that it makes up for processes that were there before it.
  if (pid != parent && (header.misc & PERF_RECORD_MISC_FORK_EXEC) == 0) {
    changes_.push_back({Change::kFork, pid, parent, when});
  }
  const auto name = recording_.thread_names.find(fields.next<uint32_t>());
  if (name != recording_.thread_names.end()) recording_.thread_names.try_emplace(tid, name->second);
}

void Records::add_switch(const perf_event_header& header, Bytes body) {
  Origin origin = events.read_origin(body);
  const bool is_out =
      header.type != PERF_RECORD_ITRACE_START && (header.misc & PERF_RECORD_MISC_SWITCH_OUT) != 0;
  if (is_out && header.type == PERF_RECORD_SWITCH) return;
  if (is_out || header.type == PERF_RECORD_ITRACE_START) {
    Fields next(body);
    origin.pid = next.next<uint32_t>();
    origin.tid = next.next<uint32_t>();
  }
  recording_.trace.process_of.try_emplace(origin.tid, origin.pid);
  recording_.trace.switches[origin.cpu].push_back({origin.time, origin.tid});
}

void Records::add_build_id(const perf_event_header& header, Bytes body) {
  constexpr uint16_t kHasSize = 1 << 15;
  Fields fields(body);
  fields.next<uint32_t>();
  const Bytes id = fields.take(24);
  if (fields.is_short()) return;
  const auto size =
      (header.misc & kHasSize) != 0 ? static_cast<size_t>(id[kBuildIdBytes]) : kBuildIdBytes;
  recording_.build_ids[fields.text()] = build_id_of(id, size);
}

void Records::add_feature(uint64_t feature, Bytes contents) {
  Fields fields(contents);
  while (feature == kBuildIds && !fields.rest().empty()) {
    const auto header = fields.next<perf_event_header>();
    if (header.size < sizeof header) return;
    add_build_id(header, fields.take(header.size - sizeof header));
  }
  if (feature != kCpuId) return;
  fields.next<uint32_t>();
  std::string text = fields.text();
  std::replace(text.begin(), text.end(), '-', ',');
  std::string_view parts = text;
  if (os::take_item(parts, ',') != "GenuineIntel") return;
  const auto next = [&] { return os::parse_number(os::take_item(parts, ','), 10).value_or(0); };
  pt::Processor& processor = recording_.trace.processor;
  processor.family = static_cast<uint16_t>(next());
  processor.model = static_cast<uint8_t>(next());
  processor.stepping = static_cast<uint8_t>(next());
}

void Records::add_kernel_record(const perf_event_header& header, Bytes body) {
  Fields fields(body);
  switch (header.type) {
    case PERF_RECORD_MMAP:
    case PERF_RECORD_MMAP2: return add_mapping(header, body);
    case PERF_RECORD_COMM:
    case PERF_RECORD_FORK: return add_task(header, body);
    case PERF_RECORD_ITRACE_START:
    case PERF_RECORD_SWITCH:
    case PERF_RECORD_SWITCH_CPU_WIDE: return add_switch(header, body);
    case PERF_RECORD_LOST: fields.next(); [[fallthrough]];
    case PERF_RECORD_LOST_SAMPLES: lost_records_ += fields.next(); break;
    case PERF_RECORD_AUX: {
      const auto [offset, size, flags] = fields.next<std::array<uint64_t, 3>>();
      if ((flags & PERF_AUX_FLAG_TRUNCATED) != 0) truncated_at_.insert(offset + size);
      break;
    }
    case PERF_RECORD_SAMPLE:
      if (const auto sample = events.read_sample(body)) recording_.samples.push_back(*sample);
      break;
    default: break;
  }
}

void Records::add(const perf_event_header& header, Bytes body, Bytes attached) {
  Fields fields(body);
  switch (header.type) {
    case kAttributes: {
      const Bytes attributes = fields.take(Fields(body).next<perf_event_attr>().size);
      return events.add(attributes, fields.rest());
    }
    case kBuildId: return add_build_id(header, body);
    case kFeature: {
      const uint64_t feature = fields.next();
      return add_feature(feature, fields.rest());
    }
    case kAuxInfo:
      if (static_cast<uint32_t>(fields.next()) == kIntelPt)
        pt_info_ = fields.next<std::array<uint64_t, kPtInfoWords>>();
      break;
    case kAuxTrace: {
      const auto [size, offset, reference] = fields.next<std::array<uint64_t, 3>>();
      const auto [ring, tid, cpu] = fields.next<std::array<uint32_t, 3>>();
      chunks_[ring].push_back({attached, offset, reference, tid, cpu});
      break;
    }
    case kCompressed:
    case kCompressed2:
      throw Error(
          fmt::format("{0}: its records are compressed. Record without -z, or unpack it with "
                      "`perf inject -i {0} -o unpacked.data`",
                      recording_.name));
    default:
      if (!events.empty()) add_kernel_record(header, body);
  }
}

void Records::replay_changes() {
  std::ranges::stable_sort(changes_, {}, [](const Change& change) { return change.mapping.time; });
  auto& all = recording_.trace.programs;
  for (const Change& change : changes_) {
    std::vector<pt::Program>& programs = all[change.pid];
    if (change.kind != Change::kMap || programs.empty()) {
      pt::Program next{change.mapping.time, {}};
      if (change.kind == Change::kFork && !all[change.parent].empty())
        next.mappings = all[change.parent].back().mappings;
      programs.push_back(std::move(next));
    }
    if (change.kind == Change::kMap) programs.back().mappings.push_back(change.mapping);
  }
}

void Records::join_chunks(const std::vector<AuxChunk>& chunks) {
  std::vector<pt::Stream>& streams = recording_.trace.streams;
  const auto info = pt_info_.value_or(std::array<uint64_t, kPtInfoWords>{});
  for (const AuxChunk& chunk : chunks) {
    std::span bytes(reinterpret_cast<const uint8_t*>(chunk.bytes.data()), chunk.bytes.size());
    const AuxChunk* before = &chunk != chunks.data() ? &chunk - 1 : nullptr;
    bool continues = false;
    if (before != nullptr && info[kIsSnapshot] != 0) {
      continues = cut_overlap(streams.back().bytes, bytes);
    } else if (before != nullptr) {
      // Each chunk is padded to a whole word.
      const uint64_t padding = before->offset + before->bytes.size() - chunk.offset;
      continues = padding < std::min<uint64_t>(8, before->bytes.size() + 1) &&
                  !truncated_at_.contains(chunk.offset);
      if (continues) streams.back().bytes.resize(streams.back().bytes.size() - padding);
    }
    if (!continues) {
      streams.push_back({.bytes = {},
                         .cpu = info[kIsPerCpu] != 0 ? std::optional(chunk.cpu) : std::nullopt,
                         .tid = chunk.tid,
                         .follows_loss = before != nullptr});
    }
    // With a byte to spare, since libipt can read one past the end.
    pt::Stream& stream = streams.back();
    stream.bytes.insert(stream.bytes.end(), bytes.begin(), bytes.end());
    if (stream.bytes.size() == stream.bytes.capacity())
      stream.bytes.reserve(stream.bytes.size() + stream.bytes.size() / 8 + 1);
    stream.last_tsc = chunk.reference;
  }
}

void Records::describe_trace() {
  if (!pt_info_) {
    if (!chunks_.empty())
      recording_.warnings.emplace_back("its hardware trace is not Intel PT, and is left out");
    return;
  }
  const auto& info = *pt_info_;
  pt::Trace& trace = recording_.trace;
  if (info[kHasTimeZero] != 0 && info[kTimeShift] < 64) {
    trace.clock = {info[kTimeZero], static_cast<uint32_t>(info[kTimeMultiplier]),
                   static_cast<uint8_t>(info[kTimeShift])};
  }
  if (const perf_event_attr* event = events.of_type(info[kPmuType]);
      event != nullptr && info[kMtcPeriodBits] != 0) {
    trace.processor.mtc_period =
        ((event->config & info[kMtcPeriodBits]) >> std::countr_zero(info[kMtcPeriodBits])) & 0xf;
  }
  trace.processor.nominal_ratio = static_cast<uint8_t>(info[kNominalRatio]);
  trace.processor.tsc_per_ctc_numerator = static_cast<uint32_t>(info[kTscPerCtcNumerator]);
  trace.processor.tsc_per_ctc_denominator = static_cast<uint32_t>(info[kTscPerCtcDenominator]);
  for (const auto& [ring, chunks] : chunks_) join_chunks(chunks);
}

void Records::finish() {
  replay_changes();
  describe_trace();
  for (auto& [cpu, switches] : recording_.trace.switches)
    std::ranges::stable_sort(switches, {}, &pt::Switch::time);
  std::ranges::stable_sort(recording_.samples, {}, &Sample::time);
  if (lost_records_ > 0) {
    recording_.warnings.push_back(
        fmt::format("perf lost {} records. Record with a larger --mmap-pages", lost_records_));
  }
}

}  // namespace ptmon::decoder::perf
