#include "lab/predict/code_facts.h"

#include <unordered_map>

#include "lab/predict/code/propagation.h"

namespace ptmon::lab {

class CodeFacts::State {
 public:
  explicit State(Options options)
      : program(std::move(options.failure_functions)), distance(options.distance) {}

  code::Program program;
  unsigned distance;
  std::unordered_map<SiteKey, ReadFacts> facts;
};

CodeFacts::CodeFacts(Options options) : state_(std::make_unique<State>(std::move(options))) {}

CodeFacts::~CodeFacts() = default;

void CodeFacts::add_modules(const std::vector<LoadedModule>& modules) {
  for (const LoadedModule& module : modules) state_->program.add(module);
}

const ReadFacts& CodeFacts::of(SiteKey read) {
  if (const auto known = state_->facts.find(read); known != state_->facts.end()) {
    return known->second;
  }
  static constexpr ReadFacts kNothing;
  const auto place = state_->program.place_of(read);
  if (!place) return kNothing;
  return state_->facts[read] = code::follow_read(state_->program, *place, state_->distance);
}

bool CodeFacts::has_followed(SiteKey read) const { return state_->facts.contains(read); }

std::vector<std::string> CodeFacts::unknown_functions() const {
  return state_->program.unknown_functions();
}

}  // namespace ptmon::lab
