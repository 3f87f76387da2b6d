#pragma once

#include <optional>

#include "analysis/x86/address_space.h"
#include "common/model/timeline.h"

namespace ptmon::decoder {

struct PlacedEvent {
  Event event;
  std::optional<x86::Point> place;  // where in the user's code, for telling iterations apart
};

}  // namespace ptmon::decoder
