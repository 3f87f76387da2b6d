#include "lab/probes/landing_pads.h"

namespace ptmon::lab {

LandingPads find_landing_pads(const x86::Image& image) {
  LandingPads pads;
  const x86::EhFrame table(image, image.unwind_index());
  const auto add = [&](uint64_t, uint64_t, uint64_t pad) { pads.addresses.push_back(pad); };
  for (size_t row = 0; row < table.size(); ++row) {
    if (!table.for_each_call_site(table[row], add)) pads.unreadable.push_back(table[row].begin);
  }
  return pads;
}

}  // namespace ptmon::lab
