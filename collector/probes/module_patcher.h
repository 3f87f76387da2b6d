// Puts probes into one module, and takes them out, while its code runs.
//
// Only the bytes of single instructions are ever replaced, and each by one jump. So a thread that
// is stopped anywhere, or that jumps anywhere, always finds an instruction that does what the
// original did. The replaced instruction is called the anchor. It is the probed one or lies a
// little before it, and its stub runs copies of the instructions from there to the probed one.
//
// An anchor of less than five bytes becomes a short jump to a hole (listing.h). A thread may be
// stopped between those two jumps, so a hole keeps its jump and its anchor for good.
#pragma once

#include <string>

#include "collector/probes/stub.h"

namespace ptmon::collector {

class ModulePatcher {
 public:
  explicit ModulePatcher(const format::Module& module) : module_(module) {}

  [[nodiscard]] bool is_for(const format::Module& module) const {
    return module.build_id == module_.build_id && module.bias == module_.bias;
  }

  // Gives these sites probes and takes all others away. It sets each site's refusal, and returns
  // the stubs that are now in use. The module must stay loaded meanwhile.
  std::vector<Stub> arm(std::vector<WantedSite*> sites, const char* path);

 private:
  // Sites that share a stub, and the instructions from the anchor to the last of them.
  struct Run {
    std::span<const ListedOp> ops;
    std::vector<WantedSite*> sites;
  };
  struct BoundHole {
    Hole hole;
    CodeEdit edit;
    uintptr_t evicted_stub = 0;  // a plain copy of the instruction that holds it
  };
  struct Pass;

  void check(Pass& pass, WantedSite& site) const;
  void place(Pass& pass, WantedSite& site);
  [[nodiscard]] bool can_move(Pass& pass, const ListedOp& op) const;
  bool make_anchor(Pass& pass, const ListedOp& op, bool may_evict);
  bool bind_hole(Pass& pass, uintptr_t anchor, bool may_evict);
  [[nodiscard]] const BoundHole* hole_over(uintptr_t begin, uintptr_t end) const;
  std::optional<Stub> stub_for(Pass& pass, const Run& run);
  int write(Pass& pass);

  format::Module module_;
  std::optional<Arena> arena_;
  std::map<uintptr_t, BoundHole> holes_;   // by anchor
  std::map<uintptr_t, CodeEdit> anchors_;  // all that have ever been written
  std::map<std::pair<uintptr_t, std::vector<std::pair<format::PlanSite, uint16_t>>>, Stub> stubs_;
};

}  // namespace ptmon::collector
