#include <algorithm>

#include "lab/isolate/suppression_loop.h"

namespace ptmon::lab {
namespace {

using format::Part;

constexpr uint64_t kAfterCrash = UINT64_MAX;

class ChainBuilder {
 public:
  explicit ChainBuilder(const Run& run) : run_(run) {}

  // Callers add the most important accesses first, since those after the sixth are left out.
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

  void add(const LastOperation& fault, uint32_t thread) {
    const Action action = fault.kind == LastOperation::Kind::kHeapCall ? Action::kFree
                          : fault.writes                               ? Action::kWrite
                                                                       : Action::kRead;
    add({fault.site, key_of(thread), UINT32_MAX},
        {.address = fault.address, .time = run_.clock, .thread = thread, .action = action},
        Part::kFault, kAfterCrash - 1);
  }

  std::vector<ProvenAccess> finish() {
    std::vector<ProvenAccess> chain;
    for (const auto& [place, access] : accesses_) chain.push_back(access);
    return chain;
  }

 private:
  [[nodiscard]] ThreadKey key_of(uint32_t thread) const {
    return thread - 1 < run_.threads.size() ? run_.threads[thread - 1].key : 0;
  }

  void add(const StepKey& step, const Event& event, Part part, uint64_t place) {
    // One instruction may make both frees, or both a read and the write before it.
    const bool is_listed =
        part != Part::kEarlier && part != Part::kUse &&
        std::ranges::any_of(accesses_, [&](const auto& known) {
          return (known.second.step.site | kCountedSite) == (step.site | kCountedSite);
        });
    if (!is_listed && accesses_.size() < Proof::kMostAccesses)
      accesses_.emplace(place, ProvenAccess{step, event, place != kAfterCrash, part});
  }

  const Run& run_;
  std::multimap<uint64_t, ProvenAccess> accesses_;
};

}  // namespace

std::vector<ProvenAccess> causal_chain_of(const Run& run, const Revealed& root,
                                          const Round& first) {
  const Corruption& corruption = root.corruption;
  ChainBuilder builder(run);
  builder.add(corruption, Part::kRoot);
  if (corruption.earlier && corruption.earlier->kind == Definition::Kind::kFree)
    builder.add(*corruption.earlier, corruption.address, corruption.size, Part::kEarlier);
  // The root may have been revealed by a use that the first crash had kept from running.
  std::vector<Corruption> before_crash = first.direct.sources;
  before_crash.push_back(first.direct.corruption);
  const auto used = std::ranges::find_if(before_crash, [&](const auto& each) {
    return each.read && each.definition.site == corruption.definition.site &&
           each.definition.kind == corruption.definition.kind;
  });
  if (used != before_crash.end()) builder.add(*used->read, true);
  if (used == before_crash.end() && corruption.read) builder.add(*corruption.read, false);
  builder.add(first.fault, first.thread);
  std::vector<Corruption> sources = root.sources;
  std::erase_if(sources,
                [](const auto& each) { return each.definition.kind != Definition::Kind::kStore; });
  if (!sources.empty()) builder.add(sources.back(), Part::kSource);
  for (const Corruption& rival : root.rivals) {
    if (rival.definition.kind == Definition::Kind::kStore) builder.add(rival, Part::kRival);
  }
  if (first.direct.corruption.definition.kind == Definition::Kind::kStore)
    builder.add(first.direct.corruption, Part::kSpread);
  for (const Corruption& source : sources) builder.add(source, Part::kSource);
  if (corruption.earlier && corruption.earlier->kind != Definition::Kind::kFree)
    builder.add(*corruption.earlier, corruption.address, corruption.size, Part::kEarlier);
  return builder.finish();
}

}  // namespace ptmon::lab
