#include <fmt/core.h>

#include <algorithm>
#include <fstream>
#include <nlohmann/json.hpp>

#include "common/error.h"
#include "common/format/hunt.h"
#include "common/os/replace_file.h"
#include "common/os/text.h"
#include "lab/hunt/replay.h"

namespace ptmon::lab {
namespace {

using Json = nlohmann::json;

constexpr uint64_t kReplayFileVersion = 1;
constexpr std::array kPolicyNames = {"oldest-first", "youngest-first", "random"};
constexpr std::array kEndingNames = {"passed", "status",       "signal",        "lock-cycle",
                                     "hang",   "wrong-output", "use-after-free"};

// An argument or a path is any bytes, and JSON has only Unicode.
Json text_json(const std::string& text) {
  const bool is_ascii = std::ranges::all_of(text, [](char c) { return c > 0; });
  return is_ascii ? Json(text) : Json(std::vector<uint8_t>(text.begin(), text.end()));
}

Json step_json(const StepKey& step) {
  return {{"site", step.site}, {"thread", step.thread}, {"ordinal", step.ordinal}};
}

template <typename Items, typename Convert>
Json list_json(const Items& items, Convert convert) {
  Json list = Json::array();
  for (const auto& item : items) list.push_back(convert(item));
  return list;
}

// The library's own conversions would cut a number to fit, and take a lone value for a list.
template <typename Number = uint64_t>
Number number_in(const Json& json, uint64_t most = std::numeric_limits<Number>::max()) {
  if (!json.is_number_unsigned() || json.get<uint64_t>() > most)
    throw Error(fmt::format("{:.40} is no number from 0 to {}", json.dump(), most));
  return json.get<Number>();
}

template <typename Items, typename Convert>
Items list_in(const Json& json, Convert convert) {
  if (!json.is_array()) throw Error(fmt::format("{:.40} is no list", json.dump()));
  Items items;
  for (const Json& item : json) items.insert(items.end(), convert(item));
  return items;
}

std::string text_in(const Json& json) {
  if (!json.is_array()) return json.get<std::string>();
  return list_in<std::string>(
      json, [](const Json& byte) { return static_cast<char>(number_in<uint8_t>(byte)); });
}

template <typename Enum, size_t kCount>
Enum name_in(const Json& json, const std::array<const char*, kCount>& names) {
  const auto found = std::find(names.begin(), names.end(), json.get<std::string>());
  if (found == names.end()) throw Error(fmt::format("{:.40} is unknown", json.dump()));
  return static_cast<Enum>(found - names.begin());
}

uint64_t time_in(const Json& json) { return number_in(json, kNoLimit); }
SiteKey site_in(const Json& json) { return number_in(json); }

StepKey step_in(const Json& json) {
  return {site_in(json.at("site")), number_in<ThreadKey>(json.at("thread")),
          number_in<uint32_t>(json.at("ordinal"))};
}

Json subject_json(const Subject& subject) {
  return {{"command", list_json(subject.command, text_json)},
          {"folder", text_json(subject.folder)},
          {"input", text_json(subject.input)},
          {"modules", list_json(subject.modules, text_json)},
          {"ok_statuses", subject.ok_statuses},
          {"oracle", text_json(subject.oracle)}};
}

Subject subject_in(const Json& json) {
  Subject subject{
      .command = list_in<std::vector<std::string>>(json.at("command"), text_in),
      .folder = text_in(json.at("folder")),
      .input = text_in(json.at("input")),
      .modules = list_in<std::vector<std::string>>(json.at("modules"), text_in),
      .ok_statuses = list_in<std::set<int>>(json.at("ok_statuses"),
                                            [](const Json& code) { return number_in<int>(code); }),
      .oracle = text_in(json.at("oracle"))};
  if (subject.command.empty()) throw Error("the command is empty");
  return subject;
}

Json module_json(const LoadedModule& module) {
  const format::BuildId& id = module.head.build_id;
  return {{"number", module.number},
          {"path", text_json(module.path)},
          {"build_id", std::vector(id.bytes.begin(), id.bytes.begin() + id.size)},
          {"probed", module.is_probed}};
}

LoadedModule module_in(const Json& json) {
  const std::string id = text_in(json.at("build_id"));
  return {.number = number_in<uint32_t>(json.at("number"), module_of(UINT64_MAX)),
          .head = {.build_id = format::BuildId::of(std::as_bytes(std::span(id)))},
          .path = text_in(json.at("path")),
          .is_probed = json.at("probed").get<bool>()};
}

Json schedule_json(const Schedule& schedule) {
  const auto hold_json = [](const Hold& hold) -> Json {
    return {{"at", step_json(hold.at)}, {"until", step_json(hold.until)}, {"flags", hold.flags}};
  };
  const auto demotion_json = [](const Demotion& demotion) -> Json {
    return {{"at", step_json(demotion.at)}, {"pause", demotion.pause}};
  };
  return {{"policy", kPolicyNames.at(static_cast<size_t>(schedule.policy))},
          {"seed", schedule.seed},
          {"holds", list_json(schedule.holds, hold_json)},
          {"demotions", list_json(schedule.demotions, demotion_json)}};
}

Schedule schedule_in(const Json& json) {
  const auto hold_in = [](const Json& hold) -> Hold {
    return {step_in(hold.at("at")), step_in(hold.at("until")),
            number_in<uint32_t>(hold.at("flags"))};
  };
  const auto demotion_in = [](const Json& demotion) -> Demotion {
    return {step_in(demotion.at("at")), time_in(demotion.at("pause"))};
  };
  return {.policy = name_in<Policy>(json.at("policy"), kPolicyNames),
          .seed = number_in(json.at("seed")),
          .holds = list_in<std::vector<Hold>>(json.at("holds"), hold_in),
          .demotions = list_in<std::vector<Demotion>>(json.at("demotions"), demotion_in)};
}

ReplayFile replay_file_in(const Json& json) {
  return {
      .subject = subject_in(json.at("subject")),
      .modules = list_in<std::vector<LoadedModule>>(json.at("modules"), module_in),
      .shared_sites = list_in<std::set<SiteKey>>(json.at("shared_sites"), site_in),
      .timing = {.hold_timeout = time_in(json.at("patience")),
                 .hang_after = time_in(json.at("hang_after")),
                 .early_hang_after = time_in(json.at("early_hang_after")),
                 .usual_timeouts = list_in<std::set<SiteKey>>(json.at("usual_timeouts"), site_in)},
      .schedule = schedule_in(json.at("schedule")),
      .outcome = {.ending = name_in<Ending>(json.at("ending"), kEndingNames),
                  .code = number_in<int>(json.at("code"))}};
}

}  // namespace

void write_replay_file(const std::filesystem::path& folder, const ReplayFile& stored) {
  const Json json = {{"version", kReplayFileVersion},
                     {"subject", subject_json(stored.subject)},
                     {"modules", list_json(stored.modules, module_json)},
                     {"shared_sites", stored.shared_sites},
                     {"patience", stored.timing.hold_timeout},
                     {"hang_after", stored.timing.hang_after},
                     {"early_hang_after", stored.timing.early_hang_after},
                     {"usual_timeouts", stored.timing.usual_timeouts},
                     {"schedule", schedule_json(stored.schedule)},
                     {"ending", kEndingNames.at(static_cast<size_t>(stored.outcome.ending))},
                     {"code", stored.outcome.code}};
  const std::filesystem::path path = folder / format::kReplayFileName;
  if (const int error = os::replace_file(path, json.dump(1) + '\n', S_IRUSR | S_IWUSR)) {
    throw Error(fmt::format("cannot write {}: {}. Name another folder with --dir", path.string(),
                            os::error_text(error)));
  }
}

ReplayFile read_replay_file(const std::filesystem::path& folder) {
  const std::filesystem::path path = folder / format::kReplayFileName;
  std::ifstream file(path);
  if (!file) {
    throw Error(
        fmt::format("cannot read {}: {}. Name the --dir of a `ptmon hunt` that confirmed a bug",
                    path.string(), os::error_text(errno)));
  }
  uint64_t version = 0;
  try {
    const Json json = Json::parse(file);
    version = number_in(json.at("version"));
    if (version == kReplayFileVersion) return replay_file_in(json);
  } catch (const std::exception& error) {
    throw Error(fmt::format("{} is damaged: {}. Run the hunt again", path.string(), error.what()));
  }
  throw Error(
      fmt::format("{} has version {}, and this ptmon reads version {}. Use the ptmon that "
                  "wrote it, or a later one",
                  path.string(), version, kReplayFileVersion));
}

}  // namespace ptmon::lab
