// One module's sites, what the survey found out about them, and the patch files built so far.
#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <optional>

#include "lab/probes/probe_server.h"
#include "lab/probes/rewriter.h"

namespace ptmon::lab {

// Patch files are named by number, and removed when they are out of date.
class PatchFolder {
 public:
  explicit PatchFolder(const std::filesystem::path& parent);
  PatchFolder(const PatchFolder&) = delete;
  PatchFolder& operator=(const PatchFolder&) = delete;
  ~PatchFolder();

  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  uint32_t store(std::span<const uint8_t> bytes);
  void remove(uint32_t file) const;

 private:
  std::filesystem::path path_;
  uint32_t count_ = 0;
};

class ProbedModule {
 public:
  ProbedModule(std::unique_ptr<x86::Image> image, std::string path, uint32_t number,
               uint32_t first_site, PatchFolder& folder);

  [[nodiscard]] const ModuleCode& code() const { return code_; }
  [[nodiscard]] size_t trapped_entries() const { return trapped_entries_; }

  // Fills in the slot's patch, for the slot's placement or else the last one.
  void answer(ModuleSlot& slot, Probing probing);
  // The same, but only from what is built already.
  bool offer(ModuleSlot& slot, Probing probing) const;

  [[nodiscard]] const ProbedFunction* function_at(uint64_t entry) const;

  // False if no site is there.
  bool share(uint64_t address);
  // Returns the addresses of the sites that it found shared.
  std::vector<uint64_t> take_survey(const ProbeDesk& desk);

 private:
  enum class Knowledge : uint8_t { kLittle, kPrivate, kShared };
  struct Built {
    uint32_t size = 0;
    uint32_t file = 0;
  };

  [[nodiscard]] PatchOrder order_for(Probing probing);
  void learn(uint32_t site, Knowledge knowledge);

  std::unique_ptr<x86::Image> image_;
  std::string path_;
  ModuleCode code_;
  std::optional<Boundaries> boundaries_;
  uint32_t number_;
  uint32_t first_site_;
  PatchFolder& folder_;
  std::vector<Knowledge> knowledge_;
  patch::Placement placement_;
  std::map<std::pair<Probing, patch::Placement>, Built> built_;
  size_t trapped_entries_ = 0;
};

}  // namespace ptmon::lab
