// Builds a stub: copies of a few consecutive instructions, with calls of the recorder among them.
//
// A plain store is recorded before it runs, so that whoever reads its value finds its entry too. So
// is a call. Anything else is recorded afterwards, so that the entry is no older than the value.
#pragma once

#include <string_view>

#include "collector/probes/arena.h"
#include "collector/probes/listing.h"
#include "common/format/probes.h"

namespace ptmon::collector {

// A site of the plan, in this process.
struct WantedSite {
  format::PlanSite planned;
  std::span<const std::byte> expected;
  uint16_t variable = 0;
  uintptr_t address = 0;
  format::SiteRefusal refusal = format::SiteRefusal::kModuleAbsent;
};

struct Stub {
  uintptr_t entry = 0;
  size_t first_site = 0;  // in probed_sites
  size_t end_site = 0;
};

// Whether a stub can record what the site's instruction does.
bool can_probe(recovery::Code& code, const ListedOp& op, const format::PlanSite& site);

// `sites` lie on `ops`, in order, and are added to probed_sites. The arena must have room.
Stub put_stub(recovery::Code& code, std::span<const ListedOp> ops,
              std::span<WantedSite* const> sites, Arena& arena);

}  // namespace ptmon::collector
