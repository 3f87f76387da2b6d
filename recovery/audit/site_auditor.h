#pragma once

#include <memory>
#include <span>
#include <vector>

#include "recovery/audit/audit.h"
#include "recovery/audit/file_code.h"
#include "recovery/search.h"

namespace ptmon::audit {

// Finds and audits the sites of one range of code after another. For one thread.
class SiteAuditor {
 public:
  SiteAuditor(const std::string& path, std::vector<uint64_t> assert_functions, unsigned depth);

  struct Case {
    AuditedSite result;
    recovery::Site site;
    bool wants_caller = false;
  };

  std::vector<Case> sites_in(const x86::Range& range);
  void audit(std::span<Case> cases);

 private:
  void audit_one(Case& item, const std::vector<x86::Instruction>& calls);
  void audit_through(std::span<Case*> cases, std::vector<x86::Instruction>& calls,
                     size_t& chains_left);

  x86::Image image_;
  FileCode code_{image_};
  std::vector<uint64_t> assert_functions_;
  unsigned depth_;
  std::unique_ptr<recovery::Search> search_ = std::make_unique<recovery::Search>();
  recovery::Region region_;
};

}  // namespace ptmon::audit
