#include "localizer/runs/groups.h"

#include <algorithm>
#include <map>

namespace ptmon::localizer {
namespace {

// Two bugs may fail in one helper. But one bug is reached from many places further out.
constexpr size_t kFramesCompared = 2;

std::vector<std::string> symptom_and_places(const Catalog& catalog, const AnalyzedRun& run) {
  if (!run.failure) return {};
  const auto whole_position = [&](SiteId site) {
    return catalog.position(site) + " " + catalog.site(site).file;
  };
  std::vector<std::string> signature{run.failure->symptom};
  // Which member of a cycle is named, and where a thread spins, is chance.
  for (const Wait& wait : run.failure->cycle) signature.push_back(whole_position(wait.site));
  std::sort(signature.begin() + 1, signature.end());
  if (!run.failure->cycle.empty()) return signature;
  const bool is_hang = run.process.cause == format::Cause::kRequest;
  const auto thread = std::ranges::find_if(
      run.threads, [&](const auto& each) { return each.number == run.failure->thread; });
  if (!is_hang) signature.push_back(whole_position(run.failure->site));
  size_t frames = 0;
  for (const SiteId site : thread != run.threads.end() ? thread->stack : std::vector<SiteId>()) {
    if (catalog.site(site).is_user_code && frames++ < kFramesCompared)
      signature.push_back(catalog.site(site).function);
  }
  return signature;
}

}  // namespace

Signature signature_of(const Catalog& catalog, const AnalyzedRun& run) {
  // A release may change only the library in which it fails.
  const SiteId site = run.failure ? run.failure->site : kNoSite;
  return {{run.build_id, site != kNoSite ? catalog.site(site).build_id : run.build_id},
          symptom_and_places(catalog, run)};
}

std::vector<Group> group_failures(const Catalog& catalog, const std::vector<AnalyzedRun>& failed) {
  std::map<Signature, Group> by_signature;
  for (size_t index = 0; index < failed.size(); ++index)
    by_signature[signature_of(catalog, failed[index])].failures.push_back(index);
  std::vector<Group> groups;
  groups.reserve(by_signature.size());
  for (auto& [signature, group] : by_signature) groups.push_back(std::move(group));
  std::ranges::sort(groups, [](const Group& a, const Group& b) {
    return std::pair(a.failures.size(), a.failures.back()) >
           std::pair(b.failures.size(), b.failures.back());
  });
  return groups;
}

}  // namespace ptmon::localizer
