#pragma once

#include <optional>

#include "common/x86/address_space.h"
#include "decoder/timeline.h"

namespace ptmon::decoder {

struct PlacedEvent {
  Event event;
  std::optional<x86::Point> place;  // where in the user's code, for telling iterations apart
};

}  // namespace ptmon::decoder
