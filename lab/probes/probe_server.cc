#include "lab/probes/probe_server.h"

#include <algorithm>
#include <cstring>
#include <map>

#include "common/error.h"
#include "common/os/syscall.h"
#include "lab/probes/module_choice.h"
#include "lab/probes/probed_module.h"

namespace ptmon::lab {
namespace {

namespace fs = std::filesystem;

std::span<ModuleSlot> slots_of(ProbeDesk& desk) {
  return std::span(desk.modules).first(std::min(desk.module_count, ProbeDesk::kMostModules));
}

// The program can scribble on the desk, so the end of the text is not trusted.
std::string name_in(const ModuleSlot& slot) {
  return {slot.name.data(), strnlen(slot.name.data(), slot.name.size() - 1)};
}

std::string_view text_of(ModuleSlot::Trouble trouble) {
  switch (trouble) {
    case ModuleSlot::Trouble::kNoRoom:
      return "no addresses are free within 2 GB of it; check `ulimit -v`";
    case ModuleSlot::Trouble::kCannotMap:
      return "the program could not map its patch file; run it as this user, outside a sandbox";
    case ModuleSlot::Trouble::kCannotWrite:
      return "the system forbids changing its code; allow that in the security policy";
    default: return "its code in memory differs from the file; do not rebuild it during a hunt";
  }
}

}  // namespace

class ProbeServer::State {
 public:
  State(std::vector<std::string> more_modules, const fs::path& scratch)
      : choice(std::move(more_modules)), folder(scratch) {}

  struct Module {
    uint32_t number = 0;
    std::string path;
    format::BuildId build_id;  // or its stand-in
    bool is_wanted = false;
    std::unique_ptr<ProbedModule> probes;
  };
  // As the library reports it. Several names may lead to one file.
  using Identity = std::pair<std::string, format::BuildId>;

  Module& module_in(const ModuleSlot& slot);
  void answer(ModuleSlot& slot);
  void warn(const std::string& text) {
    if (warned.insert(text).second) warnings.push_back(text);
  }
  void give_up(Module& module, std::string_view reason) {
    warn("no probes in " + module.path + ": " + std::string(reason));
  }

  ModuleChoice choice;
  PatchFolder folder;
  Probing probing = Probing::kNone;
  std::map<uint32_t, Module> modules;
  std::map<Identity, uint32_t> numbers;
  std::vector<LoadedModule> adopted;
  uint32_t last_number = 0;
  uint32_t site_count = 0;
  std::set<SiteKey> shared;
  std::set<SiteKey> promised;  // in modules that are not read yet
  std::set<std::string> warned;
  std::vector<std::string> warnings;

 private:
  uint32_t number_for(const std::string& path, const format::BuildId& build_id);
  void read_code(Module& module);
};

uint32_t ProbeServer::State::number_for(const std::string& path, const format::BuildId& build_id) {
  for (const auto& [number, module] : modules) {
    if (module.path == path && module.build_id == build_id) return number;
  }
  for (const LoadedModule& old : adopted) {
    if (old.path == path && !modules.contains(old.number)) return old.number;
  }
  for (const LoadedModule& old : adopted) {
    const bool has_moved = !build_id.empty() && old.head.build_id == build_id;
    if (has_moved && !modules.contains(old.number)) return old.number;
  }
  return ++last_number;
}

ProbeServer::State::Module& ProbeServer::State::module_in(const ModuleSlot& slot) {
  const std::string name = name_in(slot);
  uint32_t& number = numbers[{name, slot.head.build_id}];
  if (number != 0) return modules.at(number);

  std::error_code error;
  std::string path = name.starts_with('/') ? fs::canonical(name, error).string() : "";
  if (path.empty()) path = name;
  format::BuildId build_id = slot.head.build_id;
  if (build_id.empty()) {
    try {
      build_id = x86::Image(path).build_id();
    } catch (const Error&) {
      // It is reported if the module is to be probed.
    }
  }
  number = number_for(path, build_id);
  Module& module = modules[number];
  module.number = number;
  module.path = path;
  module.build_id = build_id;
  module.is_wanted = choice.wants(name, path, slot.head.role) || module.is_wanted;
  return module;
}

void ProbeServer::State::read_code(Module& module) {
  auto image = std::make_unique<x86::Image>(module.path);
  if (image->build_id() != module.build_id) {
    throw Error("the file is not the one that the program loaded; do not rebuild it during a hunt");
  }
  auto probes = std::make_unique<ProbedModule>(std::move(image), module.path, module.number,
                                               site_count, folder);
  const ModuleCode& code = probes->code();
  if (code.sites.size() > ProbeDesk::kMostSites - site_count) {
    throw Error("the program has too many sites; probe fewer modules");
  }
  // Start-up code has no known bounds either, and is small.
  if (code.bytes_left_out > std::max<uint64_t>(1024, (code.extent.end - code.extent.begin) / 4)) {
    warn(std::to_string(code.bytes_left_out) + " bytes of code in " + module.path +
         " have no probes; build it with unwind tables, or keep its symbols");
  }
  site_count += static_cast<uint32_t>(code.sites.size());
  module.probes = std::move(probes);
  for (const SiteKey site : promised) {
    if (module_of(site) == module.number && module.probes->share(offset_of(site))) {
      shared.insert(site);
    }
  }
}

void ProbeServer::State::answer(ModuleSlot& slot) {
  Module& module = module_in(slot);
  slot.number = module.number;
  slot.patch_size = 0;
  if (module.is_wanted && probing != Probing::kNone) {
    try {
      if (!module.probes) read_code(module);
      module.probes->answer(slot, probing);
    } catch (const Error& error) {
      give_up(module, error.what());
      module.is_wanted = false;
    }
  }
  slot.state = ModuleSlot::State::kAnswered;
}

ProbeServer::ProbeServer(std::vector<std::string> more_modules, fs::path scratch)  // NOLINT
    : state_(std::make_unique<State>(std::move(more_modules), scratch)) {}

ProbeServer::~ProbeServer() = default;

void ProbeServer::begin_run(ProbeDesk& desk, Probing probing) {
  state_->probing = probing;
  desk.driver = os::process_id();
  desk.is_survey = probing == Probing::kSurvey ? 1 : 0;
  state_->folder.path().native().copy(desk.folder.data(), desk.folder.size() - 1);
  // Half the slots stay free for modules that are new.
  for (const auto& [identity, number] : state_->numbers) {
    if (desk.module_count == ProbeDesk::kMostModules / 2) break;
    const State::Module& module = state_->modules.at(number);
    ModuleSlot& slot = desk.modules[desk.module_count++];
    identity.first.copy(slot.name.data(), slot.name.size() - 1);
    slot.head.build_id = identity.second;
    slot.number = number;
    if (!module.is_wanted || probing == Probing::kNone ||
        (module.probes && module.probes->offer(slot, probing))) {
      slot.state = ModuleSlot::State::kAnswered;
    }
  }
}

bool ProbeServer::serve(ProbeDesk& desk) {
  const uint32_t question = desk.questions.load();
  if (question == desk.answers.load()) return false;
  for (ModuleSlot& slot : slots_of(desk)) {
    if (slot.state == ModuleSlot::State::kAsked) state_->answer(slot);
  }
  desk.answers.store(question);
  os::sys(SYS_futex, &desk.answers, FUTEX_WAKE, INT32_MAX);
  return true;
}

std::vector<LoadedModule> ProbeServer::end_run(ProbeDesk& desk) {
  if (desk.modules_lost != 0) {
    state_->warn("some libraries have no probes: there are too many, or their paths are too long");
  }
  if (desk.survey_failed != 0) {
    state_->warn(
        "the survey could not reserve 32 GB of addresses, so it found nothing; "
        "raise `ulimit -v`");
  }
  std::vector<LoadedModule> loaded;
  for (const ModuleSlot& slot : slots_of(desk)) {
    if (slot.is_loaded == 0) continue;
    State::Module& module = state_->module_in(slot);
    const bool has_trouble = slot.trouble != ModuleSlot::Trouble::kNone;
    if (has_trouble) state_->give_up(module, text_of(slot.trouble));
    loaded.push_back({module.number, slot.head, module.path, module.is_wanted && !has_trouble});
    loaded.back().head.build_id = module.build_id;
    if (state_->probing != Probing::kSurvey || !module.probes) continue;
    for (const uint64_t address : module.probes->take_survey(desk)) {
      state_->shared.insert(site_key(module.number, address));
    }
  }
  std::sort(loaded.begin(), loaded.end(), [](auto& a, auto& b) { return a.number < b.number; });
  return loaded;
}

const std::set<SiteKey>& ProbeServer::shared_sites() const { return state_->shared; }

void ProbeServer::add_shared_sites(const std::set<SiteKey>& sites) {
  for (const SiteKey site : sites) {
    const auto module = state_->modules.find(module_of(site));
    if (module == state_->modules.end() || !module->second.probes) {
      state_->promised.insert(site);
    } else if (module->second.probes->share(offset_of(site))) {
      state_->shared.insert(site);
    }
  }
}

void ProbeServer::adopt_numbers(const std::vector<LoadedModule>& modules) {
  state_->adopted = modules;
  for (const LoadedModule& module : modules) {
    state_->last_number = std::max(state_->last_number, module.number);
  }
}

const ProbedFunction* ProbeServer::function_at(SiteKey entry) const {
  const auto module = state_->modules.find(module_of(entry));
  return module != state_->modules.end() && module->second.probes
             ? module->second.probes->function_at(offset_of(entry))
             : nullptr;
}

ProbeCounts ProbeServer::counts() const {
  ProbeCounts counts{state_->site_count, state_->shared.size()};
  for (const auto& [number, module] : state_->modules) {
    if (module.probes) counts.trapped += module.probes->trapped_entries();
  }
  return counts;
}

std::vector<std::string> ProbeServer::unmatched_modules() const {
  return state_->choice.unmatched();
}

std::vector<std::string> ProbeServer::take_warnings() {
  return std::exchange(state_->warnings, {});
}

}  // namespace ptmon::lab
