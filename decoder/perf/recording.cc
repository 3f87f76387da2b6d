// The framing of perf.data.

#include "decoder/perf/recording.h"

#include <fmt/core.h>

#include "common/error.h"
#include "decoder/perf/records.h"

namespace ptmon::decoder::perf {
namespace {

struct Section {
  uint64_t offset;
  uint64_t size;

  [[nodiscard]] Bytes in(Bytes contents) const {
    Fields fields(contents);
    fields.take(offset);
    return fields.take(size);
  }
};

struct FileHeader {
  uint64_t magic;
  uint64_t size;
  uint64_t event_size;
  Section events;
  Section data;
  Section unused;
  std::array<uint64_t, 4> features;
};
static_assert(sizeof(FileHeader) == kFileHeaderBytes);

// Returns how many bytes were whole records.
size_t read_records(Bytes data, Records& records) {
  Fields fields(data);
  while (true) {
    const size_t done = data.size() - fields.rest().size();
    const auto header = fields.next<perf_event_header>();
    if (header.size < sizeof header) return done;
    const Bytes body = fields.take(header.size - sizeof header);
    if (fields.is_short()) return done;
    Bytes attached;
    if (header.type == kAuxTrace) attached = fields.take(Fields(body).next());
    if (header.type == kTracingData) fields.take(Fields(body).next<uint32_t>());
    // A trace that is cut short is still good as far as it goes.
    records.add(header, body, attached);
    if (fields.is_short()) return done;
  }
}

void read_events(const FileHeader& header, Bytes contents, Records& records) {
  if (header.event_size < PERF_ATTR_SIZE_VER0 + sizeof(Section)) return;
  // Sound lists of ids do not overlap. Corrupt ones could take quadratic time.
  uint64_t id_bytes_left = contents.size();
  for (Fields list(header.events.in(contents)); list.rest().size() >= header.event_size;) {
    const Bytes attributes = list.take(header.event_size - sizeof(Section));
    const Bytes ids = list.next<Section>().in(contents);
    if (ids.size() > id_bytes_left) return;
    id_bytes_left -= ids.size();
    records.events.add(attributes, ids);
  }
}

void read_features(const FileHeader& header, Bytes contents, Records& records) {
  Fields table(Section{header.data.offset + header.data.size, UINT64_MAX}.in(contents));
  for (unsigned feature = 0; feature <= kCpuId; ++feature) {
    if ((header.features[0] >> feature & 1) != 0)
      records.add_feature(feature, table.next<Section>().in(contents));
  }
}

}  // namespace

Recording parse_recording(const std::string& name, Bytes contents) {
  Recording recording;
  recording.name = name;
  Records records(recording);
  const auto header = Fields(contents).next<FileHeader>();
  const bool is_piped = header.size == kPipedHeaderBytes;
  if (header.magic != kMagic ||
      (!is_piped && (header.size < kFileHeaderBytes || contents.size() < kFileHeaderBytes))) {
    throw Error(
        fmt::format("{}: its perf.data header is cut short or corrupt. Copy it again", name));
  }
  // perf fills in the size when it ends, so a killed one leaves 0.
  Section data = is_piped ? Section{kPipedHeaderBytes, 0} : header.data;
  const bool has_size = data.size != 0;
  if (!has_size) data.size = contents.size() - std::min(contents.size(), data.offset);
  if (!is_piped) read_events(header, contents, records);
  if (has_size) read_features(header, contents, records);
  if (const size_t done = read_records(data.in(contents), records); done < data.size) {
    recording.warnings.push_back(fmt::format(
        "it is cut short or corrupt at byte {}, and the rest is left out. Copy it again",
        data.offset + done));
  }
  records.finish();
  if (recording.samples.empty() && recording.trace.streams.empty()) {
    throw Error(fmt::format(
        "{}: {}", name,
        recording.warnings.empty()
            ? "it has no samples and no Intel PT trace. Record with `perf mem record`, or "
              "with `perf record -e intel_pt//u`"
            : recording.warnings[0]));
  }
  return recording;
}

}  // namespace ptmon::decoder::perf
