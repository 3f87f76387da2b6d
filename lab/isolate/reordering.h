// Whether a definition takes part in a concurrency bug. The accesses around it say which orders to
// try, and running those decides.
#pragma once

#include "lab/confirm/pause_search.h"
#include "lab/isolate/corruptions.h"
#include "lab/model/proof.h"

namespace ptmon::lab {

struct OrderVerdict {
  format::RootCause cause = format::RootCause::kRace;
  std::vector<ProvenAccess> accesses;
};

// The definition's own event, or kNoEvent if its site is not traced.
uint32_t event_of(const Trace& trace, const Definition& definition);

// `is_avoided` judges a run in another order.
std::optional<OrderVerdict> try_other_orders(Trials& trials, const Failure& failure,
                                             const Corruption& corruption,
                                             const std::function<bool(const Outcome&)>& is_avoided);

}  // namespace ptmon::lab
