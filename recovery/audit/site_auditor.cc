#include "recovery/audit/site_auditor.h"

#include "analysis/x86/code_index.h"
#include "recovery/static_site.h"

namespace ptmon::audit {
namespace {

using recovery::Refusal;
using recovery::SiteKind;

// The chains of callers multiply, so each function gets a sample of them.
constexpr size_t kMostChains = 8;

Kind kind_of(const recovery::Site& site, const x86::Instruction& instruction) {
  switch (site.kind) {
    case SiteKind::kBadTarget: return Kind::kIndirectCall;
    case SiteKind::kInsideCall: return Kind::kLibraryRead;
    case SiteKind::kLock: return Kind::kLock;
    case SiteKind::kAssertion:
      return site.callee_name == recovery::kCheckRoutine ? Kind::kCheck : Kind::kAssertion;
    default:
      return instruction.operation == x86::Operation::kDivide ? Kind::kDivision
                                                              : Kind::kMemoryAccess;
  }
}

}  // namespace

SiteAuditor::SiteAuditor(const std::string& path, std::vector<uint64_t> assert_functions,
                         unsigned depth)
    : image_(path), assert_functions_(std::move(assert_functions)), depth_(depth) {}

std::vector<SiteAuditor::Case> SiteAuditor::sites_in(const x86::Range& range) {
  search_->start(code_);
  std::vector<Case> cases;
  for (auto next = image_.instruction_at(range.begin); next && next->address < range.end;
       next = image_.instruction_at(next->end())) {
    const recovery::Callee callee =
        next->flow == x86::Flow::kCall ? search_->callees().target_of(*next) : recovery::Callee();
    auto site = site_for(*next, callee, assert_functions_);
    if (!site) continue;
    if (site->kind == SiteKind::kFault && next->operation != x86::Operation::kDivide &&
        next->access()->base == format::kRbp) {
      const auto base = code_.frame_base(next->address);
      if (base && base->reg == format::kRbp) continue;
    }
    site->depth = depth_;
    Case& added = cases.emplace_back();
    added.site = *site;
    added.result.location.offset = next->address;
    added.result.kind = kind_of(*site, *next);
  }
  return cases;
}

void SiteAuditor::audit_one(Case& item, const std::vector<x86::Instruction>& calls) {
  AuditedSite& result = item.result;
  recovery::Site site = item.site;
  for (const x86::Instruction& call : calls) site.frames.add(call.end());
  const auto accept = [&](Prospect prospect) {
    result.prospect = prospect;
    result.point.offset = region_.point;
    result.calls.clear();
    for (const x86::Instruction& call : calls) result.calls.push_back(call.address);
  };

  const recovery::Verdict verdict = search_->find(site, nullptr, region_);
  item.wants_caller = !verdict.accepts() && search_->wants_caller();
  if (verdict.accepts()) {
    result.refusal = Refusal::kNone;
    result.culprit = {};
    return accept(calls.empty() ? Prospect::kRecoverable : Prospect::kThroughCallers);
  }
  if (result.prospect != Prospect::kRefused) return;
  // An obstacle that was found in a caller tells the user more than kBeyondCallers does.
  if (calls.empty() ||
      (result.refusal == Refusal::kBeyondCallers && verdict.refusal != Refusal::kUnknownFlow) ||
      verdict.refusal == Refusal::kOverwrittenInput) {
    result.refusal = verdict.refusal;
    result.culprit.offset = verdict.culprit;
  }
  site.checkpoint = recovery::Site::kAnywhere;
  if (verdict.refusal == Refusal::kOverwrittenInput &&
      search_->find(site, nullptr, region_).accepts()) {
    accept(Prospect::kInFixMode);
  }
}

// Takes all sites under one chain of callers together, since the search then reuses its graph.
void SiteAuditor::audit_through(std::span<Case*> cases, std::vector<x86::Instruction>& calls,
                                size_t& chains_left) {
  search_->start(code_);
  std::vector<Case*> open;
  for (Case* item : cases) {
    if (item->result.prospect <= Prospect::kThroughCallers) continue;
    audit_one(*item, calls);
    if (item->wants_caller) open.push_back(item);
  }
  if (open.empty()) return;
  const uint64_t entry = search_->outermost_entry();
  for (const x86::Instruction& call : image_.index().transfers_into({entry, entry + 1})) {
    if (call.flow != x86::Flow::kCall || chains_left == 0) continue;
    --chains_left;
    calls.push_back(call);
    audit_through(open, calls, chains_left);
    calls.pop_back();
  }
}

void SiteAuditor::audit(std::span<Case> cases) {
  std::vector<Case*> all;
  for (Case& item : cases) all.push_back(&item);
  std::vector<x86::Instruction> calls;
  size_t chains_left = kMostChains;
  audit_through(all, calls, chains_left);
}

}  // namespace ptmon::audit
