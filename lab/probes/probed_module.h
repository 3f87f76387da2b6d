// One module's sites, what the survey found out about them, and the patch files built so far.
#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <optional>

#include "lab/probes/rewriter.h"
#include "lab/protocol/probe_mailbox.h"

namespace ptmon::lab {

enum class Probing : uint8_t {
  kSurvey,  // every access, to find the sites that touch shared memory. Threads run freely
  kTrace,   // the shared sites; and as quiet ones, those that the survey saw seldom or never
  kShared,  // the shared sites alone
  kTraps,   // the same with traps alone, so that a debugger's breakpoints are safe anywhere
  kAll,     // every access is traced
  kValues,  // kTrace, and the variables of functions at their entries and exits
  kSteps,   // kTrace, and every instruction, for execution suppression
};

class ProbedModule {
 public:
  ProbedModule(std::unique_ptr<x86::Image> image, std::string path, uint32_t number,
               uint32_t first_site, std::filesystem::path folder);

  [[nodiscard]] const ModuleCode& code() const { return code_; }
  [[nodiscard]] size_t trapped_entries() const { return trapped_entries_; }

  // Fills in the slot's patch, for the slot's placement or else the last one.
  void answer(ModuleSlot& slot, Probing probing);
  // Like `answer`, but false if that patch has not been built yet.
  bool offer(ModuleSlot& slot, Probing probing) const;

  [[nodiscard]] const ProbedFunction* function_at(uint64_t entry) const;

  // Marks the site at this address as shared. False if there is none.
  bool share(uint64_t address);
  // Takes in a survey's result, and returns the addresses of the sites that it found shared.
  std::vector<uint64_t> take_survey(const ProbeMailbox& mailbox);

 private:
  enum class Knowledge : uint8_t { kLittle, kPrivate, kShared };
  struct Built {
    uint32_t size = 0;
    uint32_t file = 0;
  };

  [[nodiscard]] PatchOrder order_for(Probing probing);
  [[nodiscard]] std::filesystem::path path_of(uint32_t file) const;
  uint32_t store(std::span<const uint8_t> bytes);
  void learn(uint32_t site, Knowledge knowledge);

  std::unique_ptr<x86::Image> image_;
  std::string path_;
  ModuleCode code_;
  std::optional<Boundaries> boundaries_;
  uint32_t number_;
  uint32_t first_site_;
  std::filesystem::path folder_;  // for the patch files, which are named MODULE.NUMBER
  uint32_t files_written_ = 0;
  std::vector<Knowledge> knowledge_;
  patch::Placement placement_;
  std::map<std::pair<Probing, patch::Placement>, Built> built_;
  size_t trapped_entries_ = 0;
};

}  // namespace ptmon::lab
