#include "common/model/renumber.h"

#include <utility>

namespace ptmon {
namespace {

class Renumberer {
 public:
  explicit Renumberer(const Catalog::Numbers& numbers) : numbers_(numbers) {}

  void visit(AnalyzedRun& timeline) const {
    for (Thread& thread : timeline.threads) stack(thread.stack);
    for (EventDetail& detail : timeline.details) stack(detail.stack);
    for (Object& object : timeline.objects) location(object.location);
    for (Event& event : timeline.events) sites(event.site, event.instruction);
    for (Watch& watch : timeline.watches) sites(watch.instruction);
    for (const auto& [old, time] : std::exchange(timeline.inference.landmarks, {})) {
      Landmark landmark = old;
      sites(landmark.after, landmark.before);
      timeline.inference.landmarks.emplace(landmark, time);
    }
    for (ProbedFunction& function : timeline.calls.functions) sites(function.site);
    for (Sample& sample : timeline.samples) sites(sample.site);
    if (timeline.failure) visit(*timeline.failure);
    for (FailureRead& read : timeline.inference.reads) {
      sites(read.site, read.instruction);
      location(read.location);
      for (SiteId& writer : read.writers) sites(writer);
    }
    for (FeedingVariable& variable : timeline.inference.variables) {
      location(variable.location);
      for (FeedingRead& read : variable.reads) visit(read.access);
      for (InferredAccess& write : variable.writes) visit(write);
      for (InferredAccess& access : variable.in_code) visit(access);
    }
    if (auto& stall = timeline.inference.stall; stall && stall->wait) sites(stall->wait->site);
  }

 private:
  template <typename... Id>
  void sites(Id&... id) const {
    ((id = numbers_.sites[id]), ...);
  }
  void stack(std::vector<SiteId>& frames) const {
    for (SiteId& frame : frames) sites(frame);
  }
  void location(LocationId& id) const { id = numbers_.locations[id]; }

  void visit(Failure& failure) const {
    sites(failure.site);
    stack(failure.stack);
    if (failure.wait) sites(failure.wait->site);
    for (Wait& wait : failure.cycle) sites(wait.site);
    if (failure.recovery) visit(*failure.recovery);
    if (failure.proof) visit(failure.proof->steps);
    if (failure.isolation) visit(failure.isolation->steps);
  }

  void visit(Recovery& recovery) const {
    sites(recovery.point, recovery.culprit);
    for (LateWrite& late : recovery.late_writes) {
      sites(late.read, late.write);
      stack(late.write_stack);
      location(late.location);
    }
  }

  void visit(InferredAccess& access) const {
    sites(access.site, access.instruction, access.landmark.after, access.landmark.before);
    stack(access.stack);
  }

  void visit(std::vector<Proof::Step>& steps) const {
    for (Proof::Step& step : steps) {
      sites(step.site);
      stack(step.stack);
      location(step.location);
    }
  }

  const Catalog::Numbers& numbers_;
};

}  // namespace

void renumber(AnalyzedRun& timeline, const Catalog::Numbers& numbers) {
  Renumberer(numbers).visit(timeline);
}

}  // namespace ptmon
