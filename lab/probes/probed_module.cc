#include "lab/probes/probed_module.h"

#include "analysis/symbols/function_variables.h"
#include "analysis/x86/function.h"
#include "common/error.h"
#include "common/os/replace_file.h"
#include "common/os/text.h"

namespace ptmon::lab {
namespace {

// Finds none without debug information.
Boundaries find_boundaries(const std::string& path, const ModuleCode& code) {
  symbols::Binary binary(std::make_unique<x86::Image>(path), path, {});
  Boundaries boundaries;
  for (const Routine& routine : code.routines) {
    if (auto function = symbols::describe_function(binary, routine.range.begin))
      boundaries.entries.emplace(routine.range.begin, std::move(*function));
  }
  for (const auto& [entry, described] : boundaries.entries) {
    const x86::Function& function = *binary.image().function_containing(entry);
    for (x86::Function::Index index = 0; index < function.size(); ++index) {
      const x86::Instruction& instruction = function.instruction(index);
      if (instruction.flow == x86::Flow::kReturn)
        boundaries.exits[instruction.address] = patch::Shape::kReturn;
      if (instruction.flow == x86::Flow::kJump && function.is_tail_call(index)) {
        boundaries.exits[instruction.address] = boundaries.entries.contains(instruction.target)
                                                    ? patch::Shape::kTailCall
                                                    : patch::Shape::kLeavingJump;
      }
    }
  }
  return boundaries;
}

}  // namespace

ProbedModule::ProbedModule(std::unique_ptr<x86::Image> image, std::string path, uint32_t number,
                           uint32_t first_site, std::filesystem::path folder)
    : image_(std::move(image)),
      path_(std::move(path)),
      code_(read_module_code(*image_)),
      number_(number),
      first_site_(first_site),
      folder_(std::move(folder)),
      knowledge_(code_.sites.size()) {}

std::filesystem::path ProbedModule::path_of(uint32_t file) const {
  return folder_ / (std::to_string(number_) + "." + std::to_string(file));
}

uint32_t ProbedModule::store(std::span<const uint8_t> bytes) {
  const std::string_view contents(reinterpret_cast<const char*>(bytes.data()), bytes.size());
  const int error = folder_.native().size() >= sizeof ProbeMailbox::folder
                        ? ENAMETOOLONG
                        : os::replace_file(path_of(++files_written_), contents, S_IRUSR);
  if (error == 0) return files_written_;
  throw Error("cannot write patch files in " + folder_.string() + ": " +
              std::string(os::error_text(error)) + "; make room there, or use another folder");
}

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
                                   is_usable ? store(patch.bytes) : 0};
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
    std::error_code ignored;
    std::filesystem::remove(path_of(entry.second.file), ignored);
    return true;
  });
}

const ProbedFunction* ProbedModule::function_at(uint64_t entry) const {
  if (!boundaries_) return nullptr;
  const auto found = boundaries_->entries.find(entry);
  return found != boundaries_->entries.end() ? &found->second : nullptr;
}

bool ProbedModule::share(uint64_t address) {
  const CodeOp* op = code_.op_at(address);
  if (op == nullptr || op->site == CodeOp::kNoSite) return false;
  learn(op->site, Knowledge::kShared);
  return true;
}

std::vector<uint64_t> ProbedModule::take_survey(const ProbeMailbox& mailbox) {
  std::vector<uint64_t> shared;
  for (uint32_t site = 0; site < code_.sites.size(); ++site) {
    const uint8_t sharing = mailbox.sharing[first_site_ + site];
    if (sharing == ProbeMailbox::kShared) {
      learn(site, Knowledge::kShared);
      shared.push_back(code_.sites[site].address);
    } else if (sharing == ProbeMailbox::kPrivate &&
               mailbox.runs[first_site_ + site] >= ProbeMailbox::kOften) {
      learn(site, Knowledge::kPrivate);
    }
  }
  return shared;
}

}  // namespace ptmon::lab
