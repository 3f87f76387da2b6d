// Whether a definition takes part in a concurrency bug. The accesses around it say which orders to
// try, and running those decides.
#pragma once

#include "lab/confirm/rescue.h"
#include "lab/isolate/corruptions.h"
#include "lab/proof.h"

namespace ptmon::lab {

struct Verdict {
  format::RootCause cause = format::RootCause::kRace;
  std::vector<ProvenAccess> accesses;
};

// The definition's own event, or kNoEvent if its site is not traced.
uint32_t event_of(const Trace& trace, const Definition& definition);

// `is_avoided` judges a run in another order.
std::optional<Verdict> try_other_orders(Trials& trials, const Failure& failure,
                                        const Corruption& corruption,
                                        const std::function<bool(const Outcome&)>& is_avoided);

}  // namespace ptmon::lab
