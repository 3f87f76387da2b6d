#include "localizer/groups.h"

#include <algorithm>
#include <map>
#include <set>

namespace ptmon::localizer {
namespace {

// Two bugs may fail in one helper. But one bug is reached from many places further out.
constexpr size_t kFramesCompared = 2;

std::vector<std::string> signature_of(const Catalog& catalog, const Timeline& run) {
  if (!run.failure) return {};
  std::vector<std::string> signature{run.failure->symptom};
  // Which member of a cycle is named, and where a thread spins, is chance.
  for (const decoder::Wait& wait : run.failure->cycle)
    signature.push_back(catalog.position(wait.site));
  std::sort(signature.begin() + 1, signature.end());
  if (!run.failure->cycle.empty()) return signature;
  const bool is_hang = run.process.cause == format::Cause::kRequest;
  const auto thread = std::find_if(run.threads.begin(), run.threads.end(), [&](const auto& each) {
    return each.number == run.failure->thread;
  });
  if (!is_hang) signature.push_back(catalog.position(run.failure->site));
  size_t frames = 0;
  for (const SiteId site : thread != run.threads.end() ? thread->stack : std::vector<SiteId>()) {
    if (catalog.site(site).is_user_code && frames++ < kFramesCompared)
      signature.push_back(catalog.site(site).function);
  }
  return signature;
}

}  // namespace

std::vector<Group> group_failures(const Catalog& catalog, const std::vector<Timeline>& failed) {
  std::map<std::pair<std::set<format::BuildId>, std::vector<std::string>>, Group> by_signature;
  for (size_t index = 0; index < failed.size(); ++index) {
    const Timeline& run = failed[index];
    // A release may change only the library in which it fails.
    const SiteId site = run.failure ? run.failure->site : decoder::kNoSite;
    by_signature[{{run.build_id,
                   site != decoder::kNoSite ? catalog.site(site).build_id : run.build_id},
                  signature_of(catalog, run)}]
        .failures.push_back(index);
  }
  std::vector<Group> groups;
  groups.reserve(by_signature.size());
  for (auto& [signature, group] : by_signature) groups.push_back(std::move(group));
  std::sort(groups.begin(), groups.end(), [](const Group& a, const Group& b) {
    return std::pair(a.failures.size(), a.failures.back()) >
           std::pair(b.failures.size(), b.failures.back());
  });
  return groups;
}

}  // namespace ptmon::localizer
