#include "tests/support/perfetto_trace.h"

#include <gtest/gtest.h>

#include <cmath>
#include <map>

namespace ptmon::testing {
namespace {

using Json = nlohmann::json;

int64_t nanoseconds(const Json& microseconds) {
  return std::llround(microseconds.get<double>() * 1000);
}

}  // namespace

PerfettoTrace::PerfettoTrace(const std::string& text) {
  const Json root = Json::parse(text);
  std::map<uint32_t, std::string> track_names;
  std::multimap<int64_t, const Json*> by_time;
  for (const Json& event : root.at("traceEvents")) {
    EXPECT_NE(event.at("pid"), 0);
    EXPECT_NE(event.at("tid"), 0);
    if (event.at("ph") != "M") {
      by_time.emplace(nanoseconds(event.at("ts")), &event);
    } else if (event.at("name") != "thread_sort_index") {
      const std::string name = event.at("args").at("name");
      EXPECT_NE(name, "");
      if (event.at("name") != "thread_name") continue;
      EXPECT_TRUE(track_names.emplace(event.at("tid"), name).second) << "a second name: " << name;
      tracks_.push_back(name);
    }
  }

  std::map<uint32_t, size_t> latest;
  std::map<std::tuple<uint64_t, std::string, std::string>, size_t> started;
  for (const auto& [time, event] : by_time) {
    const uint32_t tid = event->at("tid");
    const std::string category = event->at("cat");
    const std::string name = event->at("name");
    const bool is_in_slice = latest.contains(tid) && time < slices_[latest[tid]].end;
    if (event->at("ph") == "X") {
      const int64_t length = nanoseconds(event->at("dur"));
      EXPECT_TRUE(time >= 0 && length > 0 && !is_in_slice) << "misplaced: " << *event;
      latest[tid] = slices_.size();
      slices_.push_back(
          {track_names.at(tid), category, name, time, time + length, event->at("args")});
      continue;
    }
    EXPECT_TRUE(is_in_slice && time > slices_[latest[tid]].begin) << "unbound: " << *event;
    const std::tuple<uint64_t, std::string, std::string> key(event->at("id"), category, name);
    if (event->at("ph") == "s") {
      EXPECT_TRUE(started.emplace(key, latest.at(tid)).second) << "a second start: " << *event;
      continue;
    }
    EXPECT_TRUE(event->at("ph") == "f" && event->at("bp") == "e") << *event;
    arrows_.push_back({category, name, started.at(key), latest.at(tid)});
    EXPECT_LT(slices_[arrows_.back().from].begin, slices_[arrows_.back().to].begin) << *event;
  }
  EXPECT_EQ(started.size(), arrows_.size());
}

std::vector<TraceSlice> PerfettoTrace::slices(const std::string& category) const {
  std::vector<TraceSlice> found;
  for (const TraceSlice& slice : slices_) {
    if (slice.category == category) found.push_back(slice);
  }
  return found;
}

std::vector<std::string> PerfettoTrace::names_on(const std::string& track) const {
  std::vector<std::string> names;
  for (const TraceSlice& slice : slices_) {
    if (slice.track == track) names.push_back(slice.name);
  }
  return names;
}

std::vector<std::string> PerfettoTrace::arrows(const std::string& category) const {
  const auto text_of = [&](size_t index) {
    const TraceSlice& slice = slices_[index];
    return slice.track.substr(0, slice.track.find(' ')) + " " + slice.name;
  };
  std::vector<std::string> texts;
  for (const Arrow& arrow : arrows_) {
    if (arrow.category == category)
      texts.push_back(text_of(arrow.from) + " -> " + text_of(arrow.to) + ": " + arrow.name);
  }
  return texts;
}

}  // namespace ptmon::testing
