#include "localizer/methods/patterns/explanations.h"

#include <tsl/robin_map.h>

#include <algorithm>

#include "common/mix_bits.h"

namespace ptmon::localizer::patterns {
namespace {

using Edge = EncodedTrace::Edge;

constexpr size_t kMostMacros = 4;
constexpr size_t kMostEdges = kMostMacros - 1;
constexpr size_t kThresholdSteps = 10;

// How many accesses of a thread may lie between two dependences of one pattern. A passing trace
// gets more, so that no pattern seems absent from it for being a little longer there.
constexpr uint32_t kReachInFailing = 8;
constexpr uint32_t kReachInPassing = 16;

// Chains of three dependences are tried only where those of two had no more instances than this.
constexpr size_t kMostPairsToExtend = 2'000'000;
// Dependences among a few hundred events could combine into more groups than memory holds.
constexpr size_t kMostGroups = 500'000;

struct Instance {
  std::array<Edge, kMostEdges> storage{};
  size_t size = 0;

  [[nodiscard]] std::span<const Edge> edges() const { return {storage.data(), size}; }
};

// A set of dependences, and how their accesses stand to each other within each thread.
struct Shape {
  std::array<LinkId, kMostEdges> links{UINT32_MAX, UINT32_MAX, UINT32_MAX};
  uint64_t relations = 0;

  bool operator==(const Shape&) const = default;
};

struct HashShape {
  size_t operator()(const Shape& shape) const {
    uint64_t hash = shape.relations;
    for (const LinkId link : shape.links) hash = MixBits()(hash) * 1'000'003 + link;
    return MixBits()(hash);
  }
};

struct Candidate {
  size_t trace = 0;
  Instance example;
  TraceSet failing = {};
  TraceSet passing = {};
  std::set<Sequence> abstractions = {};
};

// A pair that is split within one turn of a loop is not the pair that spans two turns.
uint64_t relation(const AccessTrace& trace, uint32_t one, uint32_t other) {
  const Event& a = trace.accesses[one];
  const Event& b = trace.accesses[other];
  if (a.thread != b.thread) return 0;
  if (one == other) return 1;
  const bool is_unrun = std::max(one, other) >= trace.first_unrun;
  return (one < other ? 2U : 4U) + (is_unrun || a.iteration == b.iteration ? 0U : 1U);
}

Shape shape_of(const AccessTrace& trace, Instance instance) {
  auto& edges = instance.storage;
  const auto order = [](const Edge& edge) { return std::pair(edge.link, edge.accesses.from); };
  for (size_t i = 1; i < instance.size; ++i) {
    for (size_t j = i; j > 0 && order(edges[j]) < order(edges[j - 1]); --j)
      std::swap(edges[j], edges[j - 1]);
  }
  Shape shape;
  for (size_t i = 0; i < instance.size; ++i) {
    shape.links[i] = edges[i].link;
    for (size_t j = 0; j < i; ++j) {
      for (const uint32_t one : {edges[i].accesses.from, edges[i].accesses.to}) {
        for (const uint32_t other : {edges[j].accesses.from, edges[j].accesses.to})
          shape.relations = shape.relations << 3 | relation(trace, one, other);
      }
    }
  }
  return shape;
}

// Concretizes by walking each trace's dependences. That yields just the macro patterns which are
// neither spurious nor without a dependence, and never builds the product of the abstract events.
class Instances {
 public:
  Instances(const AccessTrace& trace, const EncodedTrace& encoded, const std::vector<bool>& is_kept,
            uint32_t reach)
      : trace_(trace), rank_(encoded.rank), reach_(reach) {
    for (const Edge& edge : encoded.edges) {
      if (!is_kept[edge.link]) continue;
      edges_.push_back(edge);
      starts_.push_back(place_of(edge.accesses.from));
    }
  }

  // Each next dependence leaves the thread that the one before has reached, close to that access.
  template <typename Visit>
  void visit_all(size_t most_edges, const Visit& visit) const {
    for (const Edge& edge : edges_) extend({{edge}, 1}, most_edges, visit);
  }

 private:
  [[nodiscard]] uint64_t place_of(uint32_t access) const {
    return (uint64_t{trace_.accesses[access].thread} << 32) + rank_[access] + reach_;
  }

  template <typename Visit>
  void extend(const Instance& instance, size_t most_edges, const Visit& visit) const {
    visit(instance);
    if (instance.size >= std::min(most_edges, kMostEdges)) return;
    const auto known = instance.edges();
    const uint64_t place = place_of(known.back().accesses.to);
    for (auto start = std::lower_bound(starts_.begin(), starts_.end(), place - reach_);
         start != starts_.end() && *start <= place + reach_; ++start) {
      const Edge& edge = edges_[static_cast<size_t>(start - starts_.begin())];
      if (std::ranges::any_of(known, [&](const Edge& other) {
            return other.accesses.from == edge.accesses.from &&
                   other.accesses.to == edge.accesses.to;
          })) {
        continue;
      }
      Instance longer = instance;
      longer.storage[longer.size++] = edge;
      extend(longer, most_edges, visit);
    }
  }

  const AccessTrace& trace_;
  const std::vector<uint32_t>& rank_;
  uint32_t reach_;
  std::vector<Edge> edges_;
  std::vector<uint64_t> starts_;
};

std::vector<Sequence> abstract_failing_traces(const AccessTraces& traces,
                                              const MacroTraces& macros) {
  std::vector<Sequence> dataset;
  for (size_t number = 0; number < traces.failing; ++number)
    dataset.push_back(macros.abstract(macros.deviating_part(number)));
  return dataset;
}

class Explainer {
 public:
  Explainer(const AccessTraces& traces, const Encoding& encoding)
      : traces_(traces),
        encoding_(encoding),
        miner_(abstract_failing_traces(traces, encoding.macros)) {}

  std::vector<Explanation> explain(size_t threshold, size_t most_edges) {
    candidates_.clear();
    numbers_.clear();
    instances_ = 0;
    is_kept_.clear();
    for (const Link& link : encoding_.links)
      is_kept_.push_back(link.can_race && link.failing.count() >= threshold);
    for (size_t number = 0; number < traces_.all.size(); ++number) {
      const bool fails = number < traces_.failing;
      Instances(traces_.all[number], encoding_.encoded[number], is_kept_,
                fails ? kReachInFailing : kReachInPassing)
          .visit_all(most_edges, [&](const Instance& instance) {
            fails ? count_failing(number, instance, threshold) : count_passing(number, instance);
          });
    }
    return select(threshold);
  }

  [[nodiscard]] size_t instances() const { return instances_; }

 private:
  // Without the macros that all traces begin or end with. Nothing if it takes too many.
  [[nodiscard]] Sequence abstraction_of(size_t number, const Instance& instance) const {
    std::set<uint32_t> places;
    for (const Edge& edge : instance.edges()) {
      for (const uint32_t access : {edge.accesses.from, edge.accesses.to})
        places.insert(encoding_.encoded[number].macro_of[access]);
    }
    const MacroTraces& macros = encoding_.macros;
    const std::vector<MacroId>& trace = macros.traces[number];
    Sequence pattern;
    if (places.size() > kMostMacros) return pattern;
    for (const uint32_t place : places) {
      if (place >= macros.common_prefix && place < trace.size() - macros.common_suffix)
        pattern.push_back(macros.abstraction[trace[place]]);
    }
    return pattern;
  }

  void count_failing(size_t number, const Instance& instance, size_t threshold) {
    ++instances_;
    const Shape shape = shape_of(traces_.all[number], instance);
    const auto known = numbers_.find(shape);
    if (known != numbers_.end() && candidates_[known->second].failing[number]) return;
    const bool is_new = known == numbers_.end();
    if (is_new && (number + threshold > traces_.failing ||
                   (instance.size > 1 && candidates_.size() >= kMostGroups))) {
      return;
    }
    Sequence pattern = abstraction_of(number, instance);
    if (pattern.empty()) return;
    const size_t index = is_new ? candidates_.size() : known->second;
    if (is_new) {
      numbers_.emplace(shape, index);
      candidates_.push_back({number, instance});
    }
    candidates_[index].failing.set(number);
    candidates_[index].abstractions.insert(std::move(pattern));
  }

  void count_passing(size_t number, const Instance& instance) {
    ++instances_;
    const auto known = numbers_.find(shape_of(traces_.all[number], instance));
    if (known != numbers_.end()) candidates_[known->second].passing.set(number - traces_.failing);
  }

  [[nodiscard]] Support support_of(const Candidate& candidate) const {
    TraceSet watching = TraceSet().set();
    for (const Edge& edge : candidate.example.edges())
      watching &= encoding_.links[edge.link].watching;
    return {candidate.failing.count(), traces_.failing, candidate.passing.count(),
            watching.count()};
  }

  std::vector<Explanation> select(size_t threshold) {
    std::erase_if(candidates_, [&](const Candidate& candidate) {
      const Support support = support_of(candidate);
      return support.failing < threshold || support.of_passing == 0 || support.lead() <= 0;
    });
    std::set<Sequence> wanted;
    for (const Candidate& candidate : candidates_)
      wanted.insert(candidate.abstractions.begin(), candidate.abstractions.end());
    const std::set<Sequence> frequent =
        encompassed_by(miner_.closed(threshold, kMostMacros, &wanted));
    std::vector<Explanation> explanations;
    for (const Candidate& candidate : candidates_) {
      const auto edges = candidate.example.edges();
      if (std::ranges::any_of(candidate.abstractions, [&](const Sequence& pattern) {
            return frequent.contains(pattern);
          })) {
        explanations.push_back(
            {candidate.trace, {edges.begin(), edges.end()}, support_of(candidate)});
      }
    }
    return explanations;
  }

  const AccessTraces& traces_;
  const Encoding& encoding_;
  Miner miner_;
  std::vector<bool> is_kept_;  // by link. No pattern is more frequent than any of its links
  std::vector<Candidate> candidates_;
  tsl::robin_map<Shape, size_t, HashShape> numbers_;
  size_t instances_ = 0;
};

}  // namespace

Mined mine_explanations(const AccessTraces& traces, const Encoding& encoding) {
  Explainer explainer(traces, encoding);
  Mined mined;
  // No pattern below the threshold can lead the passing traces by more than the threshold's share.
  const auto is_good_enough = [&] {
    return std::ranges::any_of(mined.explanations, [&](const auto& each) {
      return each.support.lead() * static_cast<double>(traces.failing) >
             static_cast<double>(mined.threshold - 1);
    });
  };
  const size_t step = (traces.failing + kThresholdSteps - 1) / kThresholdSteps;
  for (size_t next = traces.failing; next > 0 && !is_good_enough(); next -= std::min(next, step)) {
    mined = {explainer.explain(next, 2), next};
    const bool has_exclusive = std::ranges::any_of(
        mined.explanations, [](const auto& each) { return each.support.passing == 0; });
    if (!has_exclusive && explainer.instances() <= kMostPairsToExtend)
      mined.explanations = explainer.explain(next, kMostEdges);
  }
  std::ranges::stable_sort(mined.explanations, [](const Explanation& a, const Explanation& b) {
    return std::pair(a.support.relative(), a.support.failing) >
           std::pair(b.support.relative(), b.support.failing);
  });
  return mined;
}

}  // namespace ptmon::localizer::patterns
