#include "lab/probes/probed_module.h"

#include <cstdlib>

#include "common/error.h"
#include "common/os/replace_file.h"
#include "common/os/text.h"

namespace ptmon::lab {
namespace {

[[noreturn]] void cannot_write(const std::filesystem::path& folder, int error) {
  throw Error("cannot write patch files in " + folder.string() + ": " +
              std::string(os::error_text(error)) + "; make room there, or use another folder");
}

}  // namespace

PatchFolder::PatchFolder(const std::filesystem::path& parent) {
  std::error_code ignored;
  std::filesystem::create_directories(parent, ignored);
  std::string name = std::filesystem::absolute(parent, ignored) / "patches-XXXXXX";
  if (name.size() >= sizeof ProbeDesk::folder) cannot_write(parent, ENAMETOOLONG);
  if (mkdtemp(name.data()) == nullptr) cannot_write(parent, errno);
  path_ = name;
}

PatchFolder::~PatchFolder() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

uint32_t PatchFolder::store(std::span<const uint8_t> bytes) {
  const std::string_view contents(reinterpret_cast<const char*>(bytes.data()), bytes.size());
  const int error = os::replace_file(path_ / std::to_string(++count_), contents, S_IRUSR);
  if (error != 0) cannot_write(path_, error);
  return count_;
}

void PatchFolder::remove(uint32_t file) const {
  std::error_code ignored;
  std::filesystem::remove(path_ / std::to_string(file), ignored);
}

ProbedModule::ProbedModule(std::unique_ptr<x86::Image> image, std::string path, uint32_t number,
                           uint32_t first_site, PatchFolder& folder)
    : image_(std::move(image)),
      path_(std::move(path)),
      code_(read_module_code(*image_)),
      number_(number),
      first_site_(first_site),
      folder_(folder),
      knowledge_(code_.sites.size()) {}

PatchOrder ProbedModule::order_for(Probing probing) {
  PatchOrder order{
      .module = number_, .first_site = first_site_, .uses = {}, .placement = placement_};
  if (probing == Probing::kSurvey) order.style = PatchOrder::Style::kSurvey;
  if (probing == Probing::kTraps) order.style = PatchOrder::Style::kTraps;
  order.steps_all = probing == Probing::kSteps;
  if (probing == Probing::kValues) {
    if (!boundaries_) boundaries_ = find_boundaries(path_, code_);
    order.boundaries = &*boundaries_;
  }
  const bool takes_quiet = probing == Probing::kTrace || probing >= Probing::kValues;
  const bool takes_all = probing == Probing::kSurvey || probing == Probing::kAll;
  for (const CodeSite& site : code_.sites) {
    const Knowledge knowledge = knowledge_[site.record.number];
    SiteUse& use = order.uses.emplace_back(SiteUse::kNone);
    if (takes_all || knowledge == Knowledge::kShared) {
      use = SiteUse::kLoud;
    } else if (takes_quiet && knowledge == Knowledge::kLittle && !site.is_in_frame) {
      use = SiteUse::kQuiet;
    }
  }
  return order;
}

void ProbedModule::answer(ModuleSlot& slot, Probing probing) {
  if (slot.placement.distance != 0) placement_ = slot.placement;
  if (offer(slot, probing)) return;
  const Patch patch = build_patch(*image_, code_, order_for(probing));
  if (probing == Probing::kSurvey) trapped_entries_ = patch.trapped_entries;
  // Without a placement the library needs only the size, to look for room.
  const bool is_usable = placement_.distance != 0 && !patch.bytes.empty();
  built_[{probing, placement_}] = {static_cast<uint32_t>(patch.bytes.size()),
                                   is_usable ? folder_.store(patch.bytes) : 0};
  offer(slot, probing);
}

bool ProbedModule::offer(ModuleSlot& slot, Probing probing) const {
  const auto found = built_.find({probing, placement_});
  if (found == built_.end()) return false;
  slot.patch_size = found->second.size;
  slot.patch_file = found->second.file;
  slot.placement = placement_;
  return true;
}

void ProbedModule::learn(uint32_t site, Knowledge knowledge) {
  if (knowledge <= knowledge_[site]) return;
  knowledge_[site] = knowledge;
  std::erase_if(built_, [&](const auto& entry) {
    const Probing probing = entry.first.first;
    if (probing == Probing::kSurvey || probing == Probing::kAll) return false;
    folder_.remove(entry.second.file);
    return true;
  });
}

const ProbedFunction* ProbedModule::function_at(uint64_t entry) const {
  if (!boundaries_) return nullptr;
  const auto found = boundaries_->entries.find(entry);
  return found != boundaries_->entries.end() ? &found->second : nullptr;
}

bool ProbedModule::share(uint64_t address) {
  const Op* op = code_.op_at(address);
  if (op == nullptr || op->site == Op::kNoSite) return false;
  learn(op->site, Knowledge::kShared);
  return true;
}

std::vector<uint64_t> ProbedModule::take_survey(const ProbeDesk& desk) {
  std::vector<uint64_t> shared;
  for (uint32_t site = 0; site < code_.sites.size(); ++site) {
    const uint8_t sharing = desk.sharing[first_site_ + site];
    if (sharing == ProbeDesk::kShared) {
      learn(site, Knowledge::kShared);
      shared.push_back(code_.sites[site].address);
    } else if (sharing == ProbeDesk::kPrivate &&
               desk.runs[first_site_ + site] >= ProbeDesk::kOften) {
      learn(site, Knowledge::kPrivate);
    }
  }
  return shared;
}

}  // namespace ptmon::lab
