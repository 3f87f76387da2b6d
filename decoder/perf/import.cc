#include "decoder/perf/import.h"

#include <linux/perf_event.h>

#include <set>
#include <utility>

#include "common/error.h"
#include "decoder/events/object_table.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder::perf {
namespace {

constexpr uint64_t kKernelStart = uint64_t{1} << 63;

class Importer {
 public:
  Importer(Recording recording, Binaries& binaries, Catalog& catalog)
      : recording_(std::move(recording)), binaries_(binaries), catalog_(catalog) {
    label_.path = recording_.name;
  }

  Timeline run(const pt::Limits& limits) {
    timeline_.dump = timeline_.program = recording_.name;
    timeline_.is_recording = true;
    timeline_.notes = recording_.warnings;
    timeline_.calls_whole_since = format::kForever;
    timeline_.process.started_at = format::kForever;
    for (const Sample& sample : recording_.samples) add_sample(sample);
    if (!recording_.trace.streams.empty()) add_trace(limits);
    if (timeline_.process.started_at == format::kForever) timeline_.process.started_at = 0;
    timeline_.missing_binaries.assign(missing_.begin(), missing_.end());
    return std::move(timeline_);
  }

 private:
  // Sites and objects are named through a Snapshot, so each mapping poses as a dump with one
  // module.
  struct MappedModule {
    MappedModule(Dump made, Binaries& binaries, Catalog& catalog, Timeline& timeline)
        : dump(std::move(made)),
          snapshot(dump, binaries, catalog),
          objects(snapshot, timeline.objects) {}
    Dump dump;
    Snapshot snapshot;
    ObjectTable objects;
  };

  // Without a recorded id, whatever is at the path now has to do.
  format::BuildId build_id_of(const std::string& file) {
    const auto [entry, is_new] = recording_.build_ids.try_emplace(file);
    if (!is_new) return entry->second;
    try {
      return entry->second = x86::Image(file).build_id();
    } catch (const Error&) {
      return entry->second = format::fingerprint(format::bytes_of(file), 0);
    }
  }

  symbols::Binary* binary_of(const pt::Mapping& mapping, Dump::Module& module) {
    module = {{.build_id = build_id_of(mapping.file),
               .bias = mapping.address - mapping.file_offset,
               .begin = mapping.address,
               .end = mapping.address + mapping.size},
              mapping.file};
    symbols::Binary* binary = binaries_.find(label_, module);
    if (binary == nullptr) {
      missing_.insert(mapping.file);
      return nullptr;
    }
    const x86::Image& image = binary->image();
    module.head.bias = mapping.address -
                       image.address_of_code_at(mapping.file_offset).value_or(mapping.file_offset);
    module.head.begin = module.head.bias + image.extent().begin;
    module.head.end = module.head.bias + image.extent().end;
    return binary;
  }

  const pt::Mapping* mapping_at(uint32_t pid, uint64_t address, uint64_t time) {
    const pt::Mapping* found = nullptr;
    for (const pt::Program& program : recording_.trace.programs[pid]) {
      if (program.since > time && found != nullptr) break;
      for (const pt::Mapping& mapping : program.mappings) {
        if (address - mapping.address < mapping.size && (mapping.time <= time || found == nullptr))
          found = &mapping;
      }
    }
    return found;
  }

  MappedModule& module_at(uint32_t pid, uint64_t address, uint64_t time) {
    const pt::Mapping* mapping = address < kKernelStart ? mapping_at(pid, address, time) : nullptr;
    std::unique_ptr<MappedModule>& mapped = modules_[{pid, mapping}];
    if (mapped) return *mapped;
    Dump dump = label_;
    if (mapping != nullptr) binary_of(*mapping, dump.modules.emplace_back());
    return *(mapped =
                 std::make_unique<MappedModule>(std::move(dump), binaries_, catalog_, timeline_));
  }

  SiteId site_at(MappedModule& mapped, uint64_t address) {
    if (address < kKernelStart) return mapped.snapshot.site_at(address);
    return catalog_.add_site(
        {.build_id = {}, .offset = address, .module = "[kernel]", .function = {}, .file = {}});
  }

  ThreadId thread_of(uint32_t tid, uint64_t time) {
    if (time != 0) timeline_.process.started_at = std::min(timeline_.process.started_at, time);
    timeline_.process.dumped_at = std::max(timeline_.process.dumped_at, time);
    const auto [entry, is_new] = numbers_.try_emplace(tid, numbers_.size() + 1);
    if (is_new)
      timeline_.threads.push_back({entry->second, tid, recording_.thread_names[tid], false, 0, {}});
    if (is_new && timeline_.process.pid == 0) timeline_.process.pid = process_of(tid);
    return entry->second;
  }

  uint32_t process_of(uint32_t tid) {
    return recording_.trace.process_of.try_emplace(tid, tid).first->second;
  }

  void add_sample(const Sample& sample) {
    recording_.trace.process_of.try_emplace(sample.tid, sample.pid);
    MappedModule& mapped = module_at(sample.pid, sample.instruction, sample.time);
    const perf_mem_data_src source{sample.data_source};
    const ptmon::Sample& added = timeline_.samples.emplace_back(
        ptmon::Sample{.time = sample.time,
                      .instruction = sample.instruction,
                      .address = sample.address,
                      .weight = sample.weight,
                      .thread = thread_of(sample.tid, sample.time),
                      .site = site_at(mapped, sample.instruction),
                      .is_store = (source.mem_op & PERF_MEM_OP_STORE) != 0,
                      .is_contended = (source.mem_snoop & PERF_MEM_SNOOP_HITM) != 0});
    if (sample.address == 0) return;
    const auto point = mapped.snapshot.point_at(sample.instruction);
    const x86::MemoryOperand* operand = point ? point->instruction().access() : nullptr;
    const bool is_store = added.is_store || (source.mem_op <= PERF_MEM_OP_NA &&
                                             operand != nullptr && operand->writes);
    const ObjectId object =
        point ? mapped.objects.named(
                    ObjectKind::kMemory,
                    {sample.address, operand != nullptr ? operand->size : 1U, sample.time, point})
              : mapped.objects.plain(ObjectKind::kMemory, sample.address, 0);
    timeline_.samples.back().is_store = is_store;
    timeline_.events.push_back({.time = {sample.time, sample.time},
                                .object = object,
                                .site = added.site,
                                .instruction = added.site,
                                .thread = added.thread,
                                .op = is_store ? Op::kWrite : Op::kRead,
                                .provenance = Provenance::kSample});
  }

  // The trace, with each mapping's recorded name replaced by the file that was found for it.
  pt::Trace trace_with_files() {
    std::vector<pt::Stream> streams = std::exchange(recording_.trace.streams, {});
    pt::Trace trace = recording_.trace;
    trace.streams = std::move(streams);
    std::set<uint32_t> traced;
    for (const pt::Stream& stream : trace.streams) {
      traced.insert(process_of(stream.tid));
      for (const pt::Switch& change :
           stream.cpu ? trace.switches[*stream.cpu] : std::vector<pt::Switch>()) {
        traced.insert(process_of(change.tid));
      }
    }
    std::erase_if(trace.switches, [](const auto& entry) { return entry.second.empty(); });
    // The kernel's own mappings are those of process -1.
    std::erase_if(trace.programs, [&](const auto& entry) {
      return !traced.contains(entry.first) || entry.first == UINT32_MAX;
    });
    for (auto& [pid, programs] : trace.programs) {
      for (pt::Program& program : programs) {
        for (pt::Mapping& mapping : program.mappings) {
          Dump::Module module;
          const symbols::Binary* binary = binary_of(mapping, module);
          mapping.file = binary != nullptr ? binary->path() : "";
        }
      }
    }
    return trace;
  }

  void add_trace(const pt::Limits& limits) {
    BranchTrace& decoded = timeline_.trace.emplace(pt::decode(trace_with_files(), limits));
    for (const Gap& gap : decoded.gaps) thread_of(gap.tid, gap.time.begin);
    std::map<uint32_t, const Path*> last_paths;
    for (const Path& path : decoded.paths)
      thread_of((last_paths[path.tid] = &path)->tid, path.time.begin);
    for (const auto& [tid, path] : last_paths) {
      const uint64_t address = path->blocks.back().address();
      timeline_.threads[numbers_[tid] - 1].stack = {
          site_at(module_at(process_of(tid), address, path->time.end), address)};
    }
  }

  Recording recording_;
  Binaries& binaries_;
  Catalog& catalog_;
  Dump label_;  // names the recording in warnings
  Timeline timeline_;
  std::map<std::pair<uint32_t, const pt::Mapping*>, std::unique_ptr<MappedModule>> modules_;
  std::map<uint32_t, ThreadId> numbers_;
  std::set<std::string> missing_;
};

}  // namespace

Timeline import_recording(Recording recording, Binaries& binaries, Catalog& catalog,
                          const pt::Limits& limits) {
  return Importer(std::move(recording), binaries, catalog).run(limits);
}

}  // namespace ptmon::decoder::perf
