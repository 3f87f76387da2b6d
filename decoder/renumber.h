#pragma once

#include "decoder/timeline.h"

namespace ptmon::decoder {

// Makes a Timeline of one Catalog into one of the Catalog that has absorbed it.
void renumber(Timeline& timeline, const Catalog::Numbers& numbers);

}  // namespace ptmon::decoder
