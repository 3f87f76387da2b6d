#include "lab/record/production_orders.h"

#include <algorithm>
#include <set>

#include "common/error.h"
#include "common/format/dump_files.h"
#include "common/os/text.h"
#include "decoder/events/call_events.h"
#include "lab/record/trace_records.h"
#include "localizer/localize.h"

namespace ptmon::lab {
namespace {

namespace fs = std::filesystem;

bool fits(const ptmon::Access& access, Action action) {
  switch (access.original_op) {
    case Op::kRead: return action == Action::kRead || action == Action::kUpdate;
    case Op::kWrite: return action == Action::kWrite || action == Action::kUpdate;
    case Op::kLock:
    case Op::kReadLock: return action == Action::kLock || action == Action::kReadLock;
    default: return decoder::op_of(sync_op_of(action)) == access.original_op;
  }
}

// A checkout may lie elsewhere than the one that production was built from.
bool is_same_line(const Site& a, const Site& b) {
  return !a.file.empty() && a.line == b.line && os::file_name(a.file) == os::file_name(b.file);
}

decoder::Dump modules_of(const Run& run) {
  decoder::Dump dump;
  for (const LoadedModule& module : run.modules) dump.modules.push_back({module.head, module.path});
  return dump;
}

// The sites that a run has reached, by where they are in the source.
class TracedSites {
 public:
  explicit TracedSites(const Run& run)
      : run_(run), dump_(modules_of(run)), snapshot_(dump_, binaries_, catalog_) {
    std::set<std::pair<SiteKey, Action>> seen;
    for (const Event& event : run.events) {
      if (event.site != 0 && seen.emplace(event.site, event.action).second) add(event);
    }
  }

  // Those that are the finding's own instructions come first.
  [[nodiscard]] std::vector<SiteKey> standing_for(const ptmon::Access& access,
                                                  const std::vector<Site>& places) const {
    std::vector<SiteKey> keys;
    const auto add_if = [&](const auto& matches) {
      for (const Traced& traced : sites_) {
        if (fits(access, traced.action) && matches(traced) &&
            std::find(keys.begin(), keys.end(), traced.key) == keys.end())
          keys.push_back(traced.key);
      }
    };
    for (const Site& place : places) {
      add_if([&](const Traced& traced) {
        return is_at(traced.instruction, place) || is_at(traced.user, place);
      });
    }
    add_if(
        [&](const Traced& traced) { return is_same_line(catalog_.site(traced.user), places[0]); });
    // Without inlining, the line is only a caller: of std::mutex::lock, or of a virtual destructor.
    if (keys.empty() && has_code_of(places[0])) {
      add_if([&](const Traced& traced) {
        const Site& user = catalog_.site(traced.user);
        return !user.file.empty() && (!user.is_user_code || traced.action == Action::kFree);
      });
    }
    // The passing run may not have come that way, as it does not past a check that failed.
    if (const auto key = keys.empty() ? key_of(places.back()) : std::nullopt) keys.push_back(*key);
    return keys;
  }

 private:
  struct Traced {
    SiteKey key;
    Action action;
    SiteId instruction;
    SiteId user;
  };

  void add(const Event& event) {
    const uint64_t address = run_.address_of(event.site);
    const auto op = decoder::op_of(sync_op_of(event.action));
    const std::vector<uint64_t> chain =
        op ? decoder::chain_of_call(snapshot_, address + 1, *op) : std::vector{address};
    sites_.push_back(
        {event.site, event.action, snapshot_.site_at(chain[0]), snapshot_.user_site(chain)});
  }

  // Whether the run is of another build of the same source file.
  [[nodiscard]] bool has_code_of(const Site& place) const {
    return !place.file.empty() && std::ranges::any_of(sites_, [&](const Traced& traced) {
      const Site& user = catalog_.site(traced.user);
      return user.build_id != place.build_id &&
             os::file_name(user.file) == os::file_name(place.file);
    });
  }

  [[nodiscard]] bool is_at(SiteId id, const Site& place) const {
    return catalog_.site(id).offset == place.offset && catalog_.site(id).build_id == place.build_id;
  }

  [[nodiscard]] std::optional<SiteKey> key_of(const Site& place) const {
    for (const LoadedModule& module : run_.modules) {
      if (place.module.empty() || module.head.build_id != place.build_id) continue;
      const auto point = snapshot_.point_at(module.head.bias + place.offset);
      const bool is_call = point && point->function->calls(point->index);
      return site_key(module.number, is_call ? point->instruction().end() - 1 : place.offset);
    }
    return std::nullopt;
  }

  const Run& run_;
  decoder::Dump dump_;
  decoder::Binaries binaries_;
  Catalog catalog_;
  decoder::Snapshot snapshot_;
  std::vector<Traced> sites_;
};

// The access's site in the user's code, then what really ran there: perhaps inside std::atomic.
std::vector<Site> places_of(const Catalog& catalog, const localizer::Runs& runs,
                            const ptmon::Finding& finding, const ptmon::Access& access) {
  std::set<SiteId> instructions;
  const auto add = [&](const auto& record, Op op) {
    if (record.site == access.site && op == access.original_op && record.instruction != kNoSite &&
        record.instruction != access.site)
      instructions.insert(record.instruction);
  };
  for (const AnalyzedRun& run : runs.failed) {
    if (run.dump != finding.dump || !run.failure) continue;
    for (const ptmon::Event& event : run.events) add(event, event.op);
    for (const FailureRead& read : run.inference.reads) add(read, Op::kRead);
    for (const SliceVariable& variable : run.inference.variables) {
      for (const InferredRead& read : variable.reads) add(read.access, read.access.op);
      for (const InferredAccess& write : variable.writes) add(write, write.op);
      for (const InferredAccess& other : variable.in_code) add(other, other.op);
    }
  }
  std::vector<Site> places{catalog.site(access.site)};
  for (const SiteId id : instructions) places.push_back(catalog.site(id));
  return places;
}

bool has_dumps(const fs::path& folder) {
  std::error_code error;
  for (fs::recursive_directory_iterator next(folder, fs::directory_options::skip_permission_denied,
                                             error);
       !error && next != fs::recursive_directory_iterator(); next.increment(error)) {
    if (next->path().extension() == format::kDumpSuffix && !format::is_reserved_file(next->path()))
      return true;
  }
  return false;
}

}  // namespace

ProductionOrders read_production_orders(const fs::path& folder, const Run& traced) {
  if (!has_dumps(folder)) return {};
  localizer::RunReader reader;
  localizer::Runs runs;
  try {
    runs = localizer::load_runs({folder}, reader, {localizer::HuntDumps::kNone});
  } catch (const Error& error) {
    return {{}, {error.what()}};
  }
  ProductionOrders result{{}, runs.warnings};
  const localizer::Analysis analysis = localizer::localize(reader.catalog(), runs);
  if (analysis.findings.empty() && analysis.suspects.empty()) return result;

  const TracedSites sites(traced);
  // A hunt is just what a suspect needs.
  for (const ptmon::Finding& finding :
       analysis.findings.empty() ? analysis.suspects : analysis.findings) {
    ProductionOrder order;
    for (const ptmon::Access& access : finding.accesses) {
      std::vector<SiteKey> keys =
          sites.standing_for(access, places_of(reader.catalog(), runs, finding, access));
      if (!keys.empty()) order.accesses.push_back(std::move(keys));
    }
    // A finding with fewer than two accesses has no order to force.
    if (order.accesses.size() >= 2) result.orders.push_back(std::move(order));
  }
  if (result.orders.empty() && !analysis.findings.empty()) {
    result.warnings.push_back("the findings in " + folder.string() +
                              " name code that this program does not run, so they are not tried");
  }
  return result;
}

}  // namespace ptmon::lab
