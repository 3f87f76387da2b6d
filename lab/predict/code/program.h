// The probed modules as one program, with calls resolved between them. All is worked out on first
// use, and kept.
#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "analysis/x86/control_dependence.h"
#include "lab/predict/code/call_meaning.h"
#include "lab/predict/code/module_file.h"
#include "lab/predict/code/uses.h"
#include "lab/predict/code_facts.h"

namespace ptmon::lab::code {

class Program {
 public:
  using Index = x86::Function::Index;

  struct CodePoint {
    const x86::Function* function = nullptr;
    Index index = 0;
  };

  struct Call {
    const x86::Function* callee = nullptr;  // unless it is indirect, or leaves the probed modules
    CallMeaning meaning;
    bool is_of_failure_function = false;
    bool is_tail_call = false;
  };

  explicit Program(std::vector<std::string> failure_functions)
      : failure_functions_(std::move(failure_functions)) {}

  void add(const LoadedModule& module);
  [[nodiscard]] std::vector<std::string> unknown_functions() const;

  [[nodiscard]] std::optional<CodePoint> point_of(SiteKey site) const;
  [[nodiscard]] bool is_main(const x86::Function& function) const;

  const Uses& uses(const x86::Function& function);
  const x86::ControlDependence& control(const x86::Function& function);

  const Call& call_at(CodePoint place);
  const std::vector<CodePoint>& callers_of(const x86::Function& function);
  std::vector<const x86::Function*> users_of(const x86::Image& image, uint64_t variable);

  // The gravest failure site that is reached whenever the block runs, also inside its callees.
  std::optional<FailureSite> site_in(const x86::Function& function, x86::Function::BlockId block);

  // The gravest failure site that one call is sure to reach.
  std::optional<FailureSite> site_behind(CodePoint call, unsigned depth = 0);

  // Whether a branch can leave a loop that an instruction is in.
  bool leaves_loop_around(CodePoint inside, Index branch);

 private:
  using BlockKey = std::pair<const x86::Function*, x86::Function::BlockId>;

  [[nodiscard]] ModuleFile& file_of(const x86::Image& image) const;
  std::optional<FailureSite> site_in(BlockKey block, unsigned depth);
  [[nodiscard]] const x86::Function* callee_of(CodePoint call) const;
  [[nodiscard]] bool calls_failure_function(CodePoint call) const;

  std::vector<std::string> failure_functions_;
  std::set<std::string> found_functions_;
  std::set<std::pair<const x86::Image*, uint64_t>> failure_entries_;
  std::set<uint32_t> tried_;
  std::map<uint32_t, std::unique_ptr<ModuleFile>> files_;
  std::map<const x86::Function*, Uses> uses_;
  std::map<const x86::Function*, x86::ControlDependence> control_;
  std::map<std::pair<const x86::Function*, Index>, Call> calls_;
  std::map<const x86::Function*, std::vector<CodePoint>> callers_;
  std::map<std::pair<BlockKey, unsigned>, std::optional<FailureSite>> sites_;
  std::map<BlockKey, std::set<Index>> loop_exits_;
};

}  // namespace ptmon::lab::code
