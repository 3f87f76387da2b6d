#include "lab/isolate/story.h"

#include <algorithm>

namespace ptmon::lab {
namespace {

using format::Part;

constexpr uint64_t kAfterCrash = UINT64_MAX;

class Teller {
 public:
  explicit Teller(const Run& run) : run_(run) {}

  // In order of importance: what comes too late is left out.
  void add(const Definition& definition, uint64_t address, uint64_t size, Part part) {
    if (definition.site == 0) return;
    const Action action = definition.kind == Definition::Kind::kStore  ? Action::kWrite
                          : definition.kind == Definition::Kind::kFree ? Action::kFree
                                                                       : Action::kAllocate;
    add({definition.site | kCountedSite, key_of(definition.thread), definition.ordinal},
        {.address = address,
         .time = run_.time_after(definition.event),
         .size = static_cast<uint32_t>(size),
         .thread = definition.thread,
         .action = action},
        part, 2 * uint64_t{definition.serial});
  }

  void add(const Corruption& corruption, Part part) {
    add(corruption.definition, corruption.address, corruption.size, part);
  }

  void add(const Origin& load, bool is_before_crash) {
    add({load.site, key_of(load.thread), UINT32_MAX},
        {.address = load.address,
         .time = run_.time_after(load.event),
         .size = load.size,
         .thread = load.thread},
        Part::kUse, is_before_crash ? 2 * uint64_t{load.serial} + 1 : kAfterCrash);
  }

  void add(const Attempted& fault, uint32_t thread) {
    const Action action = fault.kind == Attempted::Kind::kHeapCall ? Action::kFree
                          : fault.writes                           ? Action::kWrite
                                                                   : Action::kRead;
    add({fault.site, key_of(thread), UINT32_MAX},
        {.address = fault.address, .time = run_.clock, .thread = thread, .action = action},
        Part::kFault, kAfterCrash - 1);
  }

  std::vector<ProvenAccess> finish() {
    std::vector<ProvenAccess> story;
    for (const auto& [place, access] : accesses_) story.push_back(access);
    return story;
  }

 private:
  [[nodiscard]] ThreadKey key_of(uint32_t thread) const {
    return thread - 1 < run_.threads.size() ? run_.threads[thread - 1].key : 0;
  }

  void add(const Step& step, const Event& event, Part part, uint64_t place) {
    // One instruction may make both frees, or both a read and the write before it.
    const bool is_told =
        part != Part::kEarlier && part != Part::kUse &&
        std::any_of(accesses_.begin(), accesses_.end(), [&](const auto& known) {
          return (known.second.step.site | kCountedSite) == (step.site | kCountedSite);
        });
    if (!is_told && accesses_.size() < Proof::kMostAccesses)
      accesses_.emplace(place, ProvenAccess{step, event, place != kAfterCrash, part});
  }

  const Run& run_;
  std::multimap<uint64_t, ProvenAccess> accesses_;
};

}  // namespace

std::vector<ProvenAccess> story_of(const Run& run, const Revealed& root, const Round& first) {
  const Corruption& corruption = root.corruption;
  Teller teller(run);
  teller.add(corruption, Part::kRoot);
  if (corruption.earlier && corruption.earlier->kind == Definition::Kind::kFree)
    teller.add(*corruption.earlier, corruption.address, corruption.size, Part::kEarlier);
  // The root may have been revealed by a use that the first crash had kept from running.
  std::vector<Corruption> before_crash = first.direct.sources;
  before_crash.push_back(first.direct.corruption);
  const auto used = std::find_if(before_crash.begin(), before_crash.end(), [&](const auto& each) {
    return each.read && each.definition.site == corruption.definition.site &&
           each.definition.kind == corruption.definition.kind;
  });
  if (used != before_crash.end()) teller.add(*used->read, true);
  if (used == before_crash.end() && corruption.read) teller.add(*corruption.read, false);
  teller.add(first.fault, first.thread);
  std::vector<Corruption> sources = root.sources;
  std::erase_if(sources,
                [](const auto& each) { return each.definition.kind != Definition::Kind::kStore; });
  if (!sources.empty()) teller.add(sources.back(), Part::kSource);
  for (const Corruption& rival : root.rivals) {
    if (rival.definition.kind == Definition::Kind::kStore) teller.add(rival, Part::kRival);
  }
  if (first.direct.corruption.definition.kind == Definition::Kind::kStore)
    teller.add(first.direct.corruption, Part::kSpread);
  for (const Corruption& source : sources) teller.add(source, Part::kSource);
  if (corruption.earlier && corruption.earlier->kind != Definition::Kind::kFree)
    teller.add(*corruption.earlier, corruption.address, corruption.size, Part::kEarlier);
  return teller.finish();
}

}  // namespace ptmon::lab
