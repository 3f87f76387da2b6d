#include "decoder/events/iterations.h"

namespace ptmon::decoder {

uint32_t Iterations::advance(const Event& event, const std::optional<x86::Point>& place) {
  Progress& progress = threads_[event.thread];
  const auto reached = place ? progress.reached.find(place->function) : progress.reached.end();
  const bool moved_back = place && reached != progress.reached.end() &&
                          place->function->is_ranked_before(place->index, reached->second);
  if (moved_back || progress.seen.contains({event.site, event.object, event.op})) {
    progress = {progress.iteration + 1, {}, {}};
  }
  progress.seen.emplace(event.site, event.object, event.op);
  if (place) progress.reached[place->function] = place->index;
  return progress.iteration;
}

}  // namespace ptmon::decoder
