#include "report/trace_event_writer.h"

#include <utility>

namespace ptmon::report {
namespace {

double microseconds(uint64_t nanoseconds) { return static_cast<double>(nanoseconds) / 1000; }

}  // namespace

// To Perfetto, process 0 is the idle task, and an empty name is an error.
TraceEventWriter::TraceEventWriter(uint32_t pid, const std::string& process_name)
    : pid_(pid != 0 && pid < kBeyondTids ? pid : 1), text_(R"({"traceEvents":[)") {
  add_metadata(pid_, "process_name", {{"name", process_name.empty() ? "process" : process_name}});
}

TraceEventWriter::Track TraceEventWriter::add_track(const std::string& name, uint32_t tid) {
  const auto place = static_cast<uint32_t>(tracks_.size());
  const bool is_usable = tid != 0 && tid < kBeyondTids && !tracks_.contains(tid);
  const Track track = is_usable ? tid : kBeyondTids + place;
  tracks_.insert(track);
  add_metadata(track, "thread_name", {{"name", name}});
  add_metadata(track, "thread_sort_index", {{"sort_index", place}});
  return track;
}

void TraceEventWriter::add_slice(const Slot& slot, std::string_view category,
                                 const std::string& name, Json args) {
  append({{"ph", "X"},
          {"pid", pid_},
          {"tid", slot.track},
          {"ts", microseconds(slot.begin)},
          {"dur", microseconds(slot.length)},
          {"cat", category},
          {"name", name},
          {"args", std::move(args)}});
}

// An end binds to the slice that is open at its time. In the middle, no rounding and no way of
// sorting equal times can make that another one.
void TraceEventWriter::add_arrow(const Slot& from, const Slot& to, std::string_view category,
                                 const std::string& name) {
  ++arrows_;
  const auto end_in = [&](const Slot& slot, std::string_view phase) {
    return Json{{"ph", phase},       {"pid", pid_},
                {"tid", slot.track}, {"ts", microseconds(slot.begin + slot.length / 2)},
                {"cat", category},   {"name", name},
                {"id", arrows_},     {"bp", "e"}};
  };
  append(end_in(from, "s"));
  append(end_in(to, "f"));
}

std::string TraceEventWriter::finish() && {
  text_ += "\n],\"displayTimeUnit\":\"ns\"}\n";
  return std::move(text_);
}

void TraceEventWriter::add_metadata(Track track, std::string_view name, Json args) {
  append({{"ph", "M"}, {"pid", pid_}, {"tid", track}, {"name", name}, {"args", std::move(args)}});
}

// Paths and thread names need not be UTF-8.
void TraceEventWriter::append(const Json& event) {
  text_ += text_.back() == '[' ? "\n" : ",\n";
  text_ += event.dump(-1, ' ', false, Json::error_handler_t::replace);
}

}  // namespace ptmon::report
