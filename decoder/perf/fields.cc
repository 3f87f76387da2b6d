#include "decoder/perf/fields.h"

#include <bit>

namespace ptmon::decoder::perf {
namespace {

constexpr uint64_t kWord = sizeof(uint64_t);

uint64_t words_for(uint64_t flags) { return kWord * static_cast<uint64_t>(std::popcount(flags)); }

// A count from the file, which must not overflow when it is scaled.
uint64_t count_in(Fields& fields) { return std::min<uint64_t>(fields.next(), UINT32_MAX); }

void skip_counter_values(Fields& fields, uint64_t format) {
  constexpr uint64_t kLostCount = 1 << 4;
  const uint64_t values = (format & PERF_FORMAT_GROUP) != 0 ? count_in(fields) : 1;
  fields.take(
      words_for(format & (PERF_FORMAT_TOTAL_TIME_ENABLED | PERF_FORMAT_TOTAL_TIME_RUNNING)));
  fields.take(values * (kWord + words_for(format & (PERF_FORMAT_ID | kLostCount))));
}

// Skips the fields between the period and the weight.
void skip_variable_fields(Fields& fields, const perf_event_attr& event) {
  const auto has = [&](uint64_t flag) { return (event.sample_type & flag) != 0; };
  if (has(PERF_SAMPLE_READ)) skip_counter_values(fields, event.read_format);
  if (has(PERF_SAMPLE_CALLCHAIN)) fields.take(kWord * count_in(fields));
  if (has(PERF_SAMPLE_RAW)) fields.take(fields.next<uint32_t>());
  if (has(PERF_SAMPLE_BRANCH_STACK)) {
    constexpr uint64_t kBranchCounters = 1 << 19;
    const uint64_t branches = count_in(fields);
    fields.take(words_for(event.branch_sample_type & PERF_SAMPLE_BRANCH_HW_INDEX));
    fields.take(branches * (sizeof(perf_branch_entry) +
                            words_for(event.branch_sample_type & kBranchCounters)));
  }
  if (has(PERF_SAMPLE_REGS_USER) && fields.next() != PERF_SAMPLE_REGS_ABI_NONE) {
    fields.take(words_for(event.sample_regs_user));
  }
  if (const uint64_t size = has(PERF_SAMPLE_STACK_USER) ? count_in(fields) : 0; size > 0) {
    fields.take(size + kWord);
  }
}

}  // namespace

void Events::add(Bytes attributes, Bytes ids) {
  all_.push_back(Fields(attributes).next<perf_event_attr>());
  for (Fields list(ids); list.rest().size() >= kWord;) by_id_[list.next()] = all_.size() - 1;
}

const perf_event_attr* Events::of_type(uint64_t type) const {
  const auto found = std::ranges::find(all_, type, &perf_event_attr::type);
  return found != all_.end() ? &*found : nullptr;
}

// perf gives the records that it makes up the id 0, and the layout of the first event.
const perf_event_attr& Events::with_id(uint64_t id) const {
  const auto found = by_id_.find(id);
  return all_[found != by_id_.end() ? found->second : 0];
}

std::optional<Sample> Events::read_sample(Bytes body) const {
  const uint64_t first_layout = all_[0].sample_type;
  Fields id(body);
  if ((first_layout & PERF_SAMPLE_IDENTIFIER) == 0) {
    id.take(words_for(first_layout &
                      (PERF_SAMPLE_IP | PERF_SAMPLE_TID | PERF_SAMPLE_TIME | PERF_SAMPLE_ADDR)));
  }
  const perf_event_attr& event =
      with_id((first_layout & (PERF_SAMPLE_IDENTIFIER | PERF_SAMPLE_ID)) != 0 ? id.next() : 0);

  Fields fields(body);
  const auto next_if = [&](uint64_t flag) {
    return (event.sample_type & flag) != 0 ? fields.next() : 0;
  };
  Sample sample;
  next_if(PERF_SAMPLE_IDENTIFIER);
  sample.instruction = next_if(PERF_SAMPLE_IP);
  const uint64_t ids = next_if(PERF_SAMPLE_TID);
  sample.pid = static_cast<uint32_t>(ids);
  sample.tid = static_cast<uint32_t>(ids >> 32);
  sample.time = next_if(PERF_SAMPLE_TIME);
  sample.address = next_if(PERF_SAMPLE_ADDR);
  fields.take(words_for(event.sample_type & (PERF_SAMPLE_ID | PERF_SAMPLE_STREAM_ID |
                                             PERF_SAMPLE_CPU | PERF_SAMPLE_PERIOD)));
  skip_variable_fields(fields, event);
  sample.weight = next_if(PERF_SAMPLE_WEIGHT_TYPE);
  if ((event.sample_type & PERF_SAMPLE_WEIGHT_STRUCT) != 0) sample.weight &= UINT32_MAX;
  sample.data_source = next_if(PERF_SAMPLE_DATA_SRC);
  return fields.is_short() ? std::nullopt : std::optional(sample);
}

Origin Events::read_origin(Bytes body) const {
  if (all_[0].sample_id_all == 0 || body.size() < kWord) return {};
  const bool has_identifier = (all_[0].sample_type & PERF_SAMPLE_IDENTIFIER) != 0;
  const uint64_t layout = with_id(has_identifier ? Fields(body.last(kWord)).next() : 0).sample_type;
  const uint64_t size =
      words_for(layout & (PERF_SAMPLE_TID | PERF_SAMPLE_TIME | PERF_SAMPLE_ID |
                          PERF_SAMPLE_STREAM_ID | PERF_SAMPLE_CPU | PERF_SAMPLE_IDENTIFIER));
  if (size > body.size()) return {};
  Fields fields(body.last(size));
  Origin origin;
  if ((layout & PERF_SAMPLE_TID) != 0) {
    origin.pid = fields.next<uint32_t>();
    origin.tid = fields.next<uint32_t>();
  }
  if ((layout & PERF_SAMPLE_TIME) != 0) origin.time = fields.next();
  fields.take(words_for(layout & (PERF_SAMPLE_ID | PERF_SAMPLE_STREAM_ID)));
  if ((layout & PERF_SAMPLE_CPU) != 0) origin.cpu = fields.next<uint32_t>();
  return origin;
}

}  // namespace ptmon::decoder::perf
