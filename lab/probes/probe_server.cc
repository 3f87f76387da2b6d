#include "lab/probes/probe_server.h"

#include <algorithm>
#include <cstring>

#include "common/error.h"
#include "common/os/syscall.h"

namespace ptmon::lab {
namespace {

namespace fs = std::filesystem;

// The program can scribble on the mailbox, so the end of the text is not trusted.
std::string name_in(const ModuleSlot& slot) {
  return {slot.name.data(), strnlen(slot.name.data(), slot.name.size() - 1)};
}

const char* text_of(ModuleSlot::PatchError error) {
  switch (error) {
    case ModuleSlot::PatchError::kNoRoom:
      return "no addresses are free within 2 GB of it; check `ulimit -v`";
    case ModuleSlot::PatchError::kCannotMap:
      return "the program could not map its patch file; run it as this user, outside a sandbox";
    case ModuleSlot::PatchError::kCannotWrite:
      return "the system forbids changing its code; allow that in the security policy";
    default: return "its code in memory differs from the file; do not rebuild it during a hunt";
  }
}

}  // namespace

uint32_t ProbeServer::number_for(const std::string& path, const format::BuildId& build_id) {
  for (const auto& [number, module] : modules_) {
    if (module.path == path && module.build_id == build_id) return number;
  }
  for (const LoadedModule& old : adopted_) {
    if (old.path == path && !modules_.contains(old.number)) return old.number;
  }
  for (const LoadedModule& old : adopted_) {
    const bool has_moved = !build_id.empty() && old.head.build_id == build_id;
    if (has_moved && !modules_.contains(old.number)) return old.number;
  }
  return ++last_number_;
}

ProbeServer::Module& ProbeServer::module_in(const ModuleSlot& slot) {
  const std::string name = name_in(slot);
  uint32_t& number = numbers_[{name, slot.head.build_id}];
  if (number != 0) return modules_.at(number);

  std::error_code error;
  std::string path = name.starts_with('/') ? fs::canonical(name, error).string() : "";
  if (path.empty()) path = name;
  format::BuildId build_id = slot.head.build_id;
  if (build_id.empty()) {
    try {
      build_id = x86::Image(path).build_id();
    } catch (const Error&) {
      // read_code reports the error, if the module is to be probed.
    }
  }
  number = number_for(path, build_id);
  Module& module = modules_[number];
  module.number = number;
  module.path = path;
  module.build_id = build_id;
  module.is_wanted = choice_.wants(name, path, slot.head.role) || module.is_wanted;
  return module;
}

void ProbeServer::read_code(Module& module) {
  auto image = std::make_unique<x86::Image>(module.path);
  if (image->build_id() != module.build_id) {
    throw Error("the file is not the one that the program loaded; do not rebuild it during a hunt");
  }
  auto probes = std::make_unique<ProbedModule>(std::move(image), module.path, module.number,
                                               site_count_, folder_);
  const ModuleCode& code = probes->code();
  if (code.sites.size() > ProbeMailbox::kMostSites - site_count_) {
    throw Error("the program has too many sites; probe fewer modules");
  }
  // Every program has a little start-up code without known bounds, which is not worth a warning.
  if (code.bytes_left_out > std::max<uint64_t>(1024, (code.extent.end - code.extent.begin) / 4)) {
    warn(std::to_string(code.bytes_left_out) + " bytes of code in " + module.path +
         " have no probes; build it with unwind tables, or keep its symbols");
  }
  site_count_ += static_cast<uint32_t>(code.sites.size());
  module.probes = std::move(probes);
  for (const SiteKey site : promised_) {
    if (module_of(site) == module.number && module.probes->share(offset_of(site))) {
      shared_.insert(site);
    }
  }
}

void ProbeServer::answer(ModuleSlot& slot) {
  Module& module = module_in(slot);
  slot.number = module.number;
  slot.patch_size = 0;
  if (module.is_wanted) {
    try {
      if (!module.probes) read_code(module);
      module.probes->answer(slot, probing_);
    } catch (const Error& error) {
      warn("no probes in " + module.path + ": " + error.what());
      module.is_wanted = false;
    }
  }
  slot.state = ModuleSlot::State::kAnswered;
}

void ProbeServer::warn(const std::string& text) {
  if (warned_.insert(text).second) warnings_.push_back(text);
}

void ProbeServer::begin_run(ProbeMailbox& mailbox, Probing probing) {
  probing_ = probing;
  mailbox.driver = os::process_id();
  mailbox.is_survey = probing == Probing::kSurvey ? 1 : 0;
  folder_.native().copy(mailbox.folder.data(), mailbox.folder.size() - 1);
  // Half the slots stay free for modules that are new.
  for (const auto& [identity, number] : numbers_) {
    if (mailbox.module_count == ProbeMailbox::kMostModules / 2) break;
    const Module& module = modules_.at(number);
    ModuleSlot& slot = mailbox.modules[mailbox.module_count++];
    identity.first.copy(slot.name.data(), slot.name.size() - 1);
    slot.head.build_id = identity.second;
    slot.number = number;
    if (!module.is_wanted || (module.probes && module.probes->offer(slot, probing))) {
      slot.state = ModuleSlot::State::kAnswered;
    }
  }
}

bool ProbeServer::serve(ProbeMailbox& mailbox) {
  const uint32_t request = mailbox.requests.load();
  if (request == mailbox.replies.load()) return false;
  for (ModuleSlot& slot : mailbox.used_modules()) {
    if (slot.state == ModuleSlot::State::kAsked) answer(slot);
  }
  mailbox.replies.store(request);
  os::sys(SYS_futex, &mailbox.replies, FUTEX_WAKE, INT32_MAX);
  return true;
}

std::vector<LoadedModule> ProbeServer::end_run(ProbeMailbox& mailbox) {
  if (mailbox.modules_lost != 0) {
    warn("some libraries have no probes: there are too many, or their paths are too long");
  }
  if (mailbox.survey_failed != 0) {
    warn(
        "the survey could not reserve 32 GB of addresses, so it found nothing; "
        "raise `ulimit -v`");
  }
  std::vector<LoadedModule> loaded;
  for (const ModuleSlot& slot : mailbox.used_modules()) {
    if (slot.is_loaded == 0) continue;
    Module& module = module_in(slot);
    const bool has_error = slot.error != ModuleSlot::PatchError::kNone;
    if (has_error) warn("no probes in " + module.path + ": " + text_of(slot.error));
    loaded.push_back({module.number, slot.head, module.path, module.is_wanted && !has_error});
    loaded.back().head.build_id = module.build_id;
    if (probing_ != Probing::kSurvey || !module.probes) continue;
    for (const uint64_t address : module.probes->take_survey(mailbox)) {
      shared_.insert(site_key(module.number, address));
    }
  }
  std::ranges::sort(loaded, {}, &LoadedModule::number);
  return loaded;
}

void ProbeServer::add_shared_sites(const std::set<SiteKey>& sites) {
  for (const SiteKey site : sites) {
    const auto module = modules_.find(module_of(site));
    if (module == modules_.end() || !module->second.probes) {
      promised_.insert(site);
    } else if (module->second.probes->share(offset_of(site))) {
      shared_.insert(site);
    }
  }
}

void ProbeServer::adopt_numbers(const std::vector<LoadedModule>& modules) {
  adopted_ = modules;
  for (const LoadedModule& module : modules) {
    last_number_ = std::max(last_number_, module.number);
  }
}

const ProbedFunction* ProbeServer::function_at(SiteKey entry) const {
  const auto module = modules_.find(module_of(entry));
  return module != modules_.end() && module->second.probes
             ? module->second.probes->function_at(offset_of(entry))
             : nullptr;
}

ProbeCounts ProbeServer::counts() const {
  ProbeCounts counts{site_count_, shared_.size()};
  for (const auto& [number, module] : modules_) {
    if (module.probes) counts.trapped += module.probes->trapped_entries();
  }
  return counts;
}

}  // namespace ptmon::lab
