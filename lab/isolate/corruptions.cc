#include "lab/isolate/corruptions.h"

#include <algorithm>
#include <csignal>
#include <set>
#include <utility>

#include "common/error.h"
#include "lab/isolate/objects.h"

namespace ptmon::lab {
namespace {

using format::RootCause;
using Kind = Definition::Kind;

constexpr size_t kMostOriginsFollowed = 512;
constexpr size_t kMostSources = 32;
constexpr size_t kMostDirect = 4;
// A field of a null or wild pointer lies no farther from it.
constexpr uint64_t kLargestRecord = 1 << 16;

class CorruptionFinder {
 public:
  explicit CorruptionFinder(const Run& run) : run_(run), stepped_(*run.stepped), objects_(run) {}

  Corruptions find() {
    find_direct(stepped_.summary.fault);
    if (result_.direct.empty() && !stepped_.misuses.empty())
      result_.direct.push_back(of_misuse(stepped_.misuses.front()));
    if (result_.direct.empty()) return std::move(result_);
    const Corruption& first = result_.direct[0];
    find_sources(first);
    if (!first.is_evident() && !result_.evident_source && first.read)
      result_.pointers = behind(std::span(first.read->parents).first(1));
    return std::move(result_);
  }

 private:
  const Origin* origin(OriginId id) {
    result_.needs_earlier_steps |= id == kBeforeStepping;
    const auto found = stepped_.origins.find(id);
    return found != stepped_.origins.end() ? &found->second : nullptr;
  }

  // Whether the load only restores a register that the compiler had spilled to the stack.
  bool is_parked(const Origin& load) {
    const Definition& definition = load.definition;
    if (definition.kind != Kind::kStore || !definition.has(Definition::kIsSpill)) return false;
    const Origin* value = origin(definition.value);
    return value != nullptr &&
           (value->kind != Origin::Kind::kMade || value->site != definition.site);
  }

  // The loads and the made values that a value is computed from.
  std::vector<const Origin*> leaves_of(OriginId root) {
    std::vector<const Origin*> leaves;
    std::set<OriginId> seen;
    std::vector<OriginId> pending{root};
    for (size_t next = 0; next < pending.size() && next < kMostOriginsFollowed; ++next) {
      const Origin* each = seen.insert(pending[next]).second ? origin(pending[next]) : nullptr;
      if (each == nullptr) continue;
      if (each->kind == Origin::Kind::kMerge) {
        pending.insert(pending.end(), each->parents.begin(), each->parents.end());
      } else if (each->kind == Origin::Kind::kLoad && is_parked(*each)) {
        pending.push_back(each->definition.value);
      } else {
        leaves.push_back(each);
      }
    }
    return leaves;
  }

  // Whether the load's address began at an array, and has left that object or gone backward.
  bool is_out_of_bounds(const Origin& load) {
    std::vector<uint64_t> anchors;
    if (load.base != load.address) anchors.push_back(load.base);
    const std::vector<const Origin*> parts = leaves_of(load.parents[0]);
    for (const Origin* part : parts) {
      if (parts.size() > 1) anchors.push_back(part->value);
    }
    bool has_left_one = false;
    for (const uint64_t anchor : anchors) {
      const auto object = objects_.at(anchor, load.event);
      if (object && object->contains(load.address)) return load.address < anchor;
      has_left_one |= object.has_value();
    }
    return has_left_one;
  }

  // The free that left the load's pointer dangling. The block may be in use again, so only the
  // pointer's age shows it.
  const HeapNote* free_behind(const Origin& load) {
    const HeapNote* latest = nullptr;
    for (const HeapNote& free : stepped_.frees) {
      if (load.address - free.address < free.size && free.by.serial <= load.serial &&
          (latest == nullptr || free.by.serial > latest->by.serial)) {
        latest = &free;
      }
    }
    if (latest == nullptr) return nullptr;
    const auto points_there = [&](const Origin* each) {
      return each != nullptr && each->kind == Origin::Kind::kLoad &&
             each->definition.kind == Kind::kStore && each->value - latest->address < latest->size;
    };
    for (const Origin* pointer : leaves_of(load.parents[0])) {
      if (pointer->kind == Origin::Kind::kMade && pointer->serial < latest->by.serial &&
          pointer->site == latest->earlier.site) {
        return latest;
      }
      for (size_t hops = 0; points_there(pointer) && hops < kMostSources; ++hops) {
        if (pointer->definition.serial < latest->by.serial) return latest;
        pointer = origin(pointer->definition.value);
      }
    }
    return nullptr;
  }

  [[nodiscard]] RootCause cause_of_store(const Origin& load) const {
    const Definition& store = load.definition;
    if (store.has(Definition::kOverflows)) return RootCause::kHeapOverflow;
    if (store.has(Definition::kIsIntoFreed)) return RootCause::kWriteAfterFree;
    if (load.restores && !store.has(Definition::kIsSpill)) return RootCause::kStackOverflow;
    // Text is read by the byte, or by the word when it is copied.
    if (!store.has(Definition::kIsText) || load.size == 1) return RootCause::kBadValue;
    return objects_.is_on_a_stack(load.address) ? RootCause::kStackOverflow : RootCause::kOverrun;
  }

  // Returns nothing if the loaded bytes are neither from the program's stores nor evidently bad.
  std::optional<Corruption> corruption_at(const Origin& load) {
    const Definition& definition = load.definition;
    Corruption found{RootCause::kBadValue, definition, load.first_ordinal,
                     load.address,         load.size,  load};
    const RootCause unwritten = definition.has(Definition::kWasLent)
                                    ? RootCause::kPerhapsUninitialized
                                    : RootCause::kUninitialized;
    switch (definition.kind) {
      case Kind::kStore: found.cause = cause_of_store(load); break;
      case Kind::kFree: found.cause = RootCause::kUseAfterFree; break;
      case Kind::kGuard: found.cause = RootCause::kReadOutOfBounds; break;
      case Kind::kAllocation:
      case Kind::kFrame: found.cause = unwritten; break;
      default:
        if (load.value == 0 && objects_.is_static_variable(load.address)) found.cause = unwritten;
    }
    const HeapNote* free = found.cause == RootCause::kHeapOverflow ? nullptr : free_behind(load);
    if (free != nullptr && found.cause != RootCause::kWriteAfterFree)
      return Corruption{
          RootCause::kUseAfterFree, free->by, free->by.ordinal, load.address, load.size, load};
    for (const HeapNote& misuse : stepped_.misuses) {
      if (found.is_evident() && misuse.by.site == definition.site) found.earlier = misuse.earlier;
    }
    if (definition.kind == Kind::kStore || found.is_evident()) return found;
    return std::nullopt;
  }

  // The corruptions that these values came from. For a load out of bounds, its address is blamed.
  std::vector<Corruption> behind(std::span<const OriginId> ids, int depth = 0) {
    constexpr int kMostIndirections = 4;
    std::vector<Corruption> found;
    for (const OriginId id : ids) {
      for (const Origin* load : leaves_of(id)) {
        if (load->kind != Origin::Kind::kLoad) continue;
        const std::optional<Corruption> own = corruption_at(*load);
        const bool has_strayed =
            is_out_of_bounds(*load) || (own ? own->cause == RootCause::kReadOutOfBounds
                                            : !objects_.at(load->address, load->event));
        std::vector<Corruption> others;
        if (has_strayed && depth < kMostIndirections) others = behind(load->parents, depth + 1);
        std::erase_if(others, [&](const Corruption& other) { return seems_sound(other); });
        if (others.empty() && own) others.push_back(*own);
        // An empty slot of a table may have been left empty, or be the wrong slot.
        if (!has_strayed && depth == 0 && own && own->definition.kind != Kind::kStore &&
            own->definition.kind != Kind::kFree) {
          for (const Corruption& index : behind(load->parents, depth + 1)) {
            if (!seems_sound(index) && !objects_.is_memory(index.read->value, index.read->event))
              others.push_back(index);
          }
        }
        found.insert(found.end(), others.begin(), others.end());
      }
    }
    return found;
  }

  [[nodiscard]] bool seems_sound(const Corruption& each) const {
    return !each.is_evident() && each.read &&
           objects_.is_memory(each.read->value, each.read->event);
  }

  void blame(const std::vector<OriginId>& ids) {
    std::vector<Corruption> found = behind(ids);
    const auto is_sound = [&](const Corruption& each) { return seems_sound(each); };
    if (!std::ranges::all_of(found, is_sound)) std::erase_if(found, is_sound);
    // Of several numbers, the largest is the likeliest to have led astray.
    const auto weight = [](const Corruption& each) {
      return std::pair(each.is_evident(), each.read->value);
    };
    std::ranges::stable_sort(found, std::greater(), weight);
    found.resize(std::min(found.size(), kMostDirect));
    result_.direct = std::move(found);
    if (result_.direct.empty() && stepped_.misuses.empty()) blame_maker(ids);
  }

  // Blames the constant or the call that made a value which has only been in registers and spills.
  void blame_maker(const std::vector<OriginId>& ids) {
    for (const OriginId id : ids) {
      for (const Origin* made : leaves_of(id)) {
        if (made->kind != Origin::Kind::kMade || made->value != 0 ||
            made->site == stepped_.summary.fault.site)
          continue;
        Corruption found{.definition = made->definition, .first_ordinal = made->definition.ordinal};
        if (made->definition.site == 0) {
          found.definition = {.site = made->site,
                              .serial = made->serial,
                              .event = made->event,
                              .thread = made->thread,
                              .kind = Kind::kStore};
          found.is_constant = true;
        }
        return result_.direct.push_back(found);
      }
    }
  }

  static Corruption of_misuse(const HeapNote& misuse) {
    const RootCause cause = misuse.by.kind == Kind::kFree        ? RootCause::kDoubleFree
                            : misuse.earlier.kind == Kind::kFree ? RootCause::kWriteAfterFree
                                                                 : RootCause::kHeapOverflow;
    return {cause, misuse.by, misuse.by.ordinal, misuse.address, misuse.size, {}, misuse.earlier};
  }

  // The call's arguments that may be bad. If none is, it met memory that was corrupted earlier.
  [[nodiscard]] std::vector<OriginId> bad_arguments(const LastOperation& call) const {
    const Outcome& outcome = run_.outcome;
    const auto events = static_cast<uint32_t>(run_.events.size());
    const auto inputs = std::span(call.inputs).first(call.input_count);
    if (call.kind == LastOperation::Kind::kHeapCall) {
      const auto block = inputs.empty() ? std::nullopt : objects_.at(inputs[0].value, events);
      const bool is_bad = !inputs.empty() && (block ? block->begin != inputs[0].value
                                                    : inputs[0].value > kLargestRecord);
      return is_bad ? std::vector{inputs[0].origin} : std::vector<OriginId>();
    }
    std::vector<OriginId> near;
    std::vector<OriginId> numbers;
    for (const auto& [value, id] : inputs) {
      if (objects_.is_memory(value, events)) continue;
      // For an address that is not canonical the kernel reports none.
      const bool is_near =
          outcome.signal_code == SI_KERNEL
              ? value >> 47 != 0
              : outcome.signal_code > 0 && outcome.fault_address - value + 64 < kLargestRecord;
      (is_near ? near : numbers).push_back(id);
    }
    return !near.empty() || !stepped_.misuses.empty() ? near : numbers;
  }

  void blame_address(const LastOperation& fault) {
    blame({fault.inputs[0].origin, fault.inputs[1].origin});
    if (result_.direct.empty() || !seems_sound(result_.direct[0])) return;
    // A loop has run off from a sound pointer. It has overflowed, or its bound is wrong.
    const std::vector<Corruption> pointers = std::exchange(result_.direct, {});
    if (!stepped_.misuses.empty()) return;
    blame({fault.inputs[3].origin});
    if (result_.direct.empty() || !result_.direct[0].read || seems_sound(result_.direct[0]))
      result_.direct = pointers;
  }

  void find_direct(const LastOperation& fault) {
    switch (fault.kind) {
      case LastOperation::Kind::kNothing: result_.needs_earlier_steps = true; return;
      case LastOperation::Kind::kAccess:
        if (run_.outcome.code == SIGFPE) return blame({fault.inputs[2].origin});
        return blame_address(fault);
      case LastOperation::Kind::kTransfer: return blame({fault.inputs[0].origin});
      case LastOperation::Kind::kGivingUp: return blame({fault.check});
      default: return blame(bad_arguments(fault));
    }
  }

  // The latest branch need not be one that decided the store, so only plain damage there counts.
  std::optional<Corruption> corrupt_steering(const Definition& store) {
    for (const Corruption& each : behind(std::span(&store.steering, 1))) {
      if (each.is_overflow() || each.cause == RootCause::kUseAfterFree) return each;
    }
    return std::nullopt;
  }

  void find_sources(const Corruption& first) {
    std::set<std::pair<SiteKey, uint32_t>> known{{first.definition.site, first.definition.serial}};
    std::vector<Corruption> chain{first};
    for (size_t next = 0; next < chain.size() && next < kMostSources; ++next) {
      const Corruption later = chain[next];
      if (later.definition.kind != Kind::kStore || later.size == 0) continue;
      // An overflow is wrong in where it writes. Any other store is wrong in what it writes.
      const bool is_astray = later.is_overflow();
      if (!is_astray && !first.is_evident() && !result_.evident_source)
        result_.evident_source = corrupt_steering(later.definition);
      const OriginId link = is_astray ? later.definition.steering : later.definition.value;
      for (const Corruption& source : behind(std::span(&link, 1))) {
        if (!known.emplace(source.definition.site, source.definition.serial).second) continue;
        // Setting one bit of a fresh word reads its other bits, which is no uninitialized read.
        const bool is_copy = later.read && source.read->value == later.read->value;
        const bool is_unwritten =
            source.definition.kind != Kind::kStore && source.definition.kind != Kind::kFree;
        if (is_unwritten && !is_copy && source.address == later.address) continue;
        if (source.definition.kind == Kind::kNone && !is_copy) continue;
        if (seems_sound(source) && !is_copy) continue;
        chain.push_back(source);
        if (source.is_evident() && !first.is_evident() && !result_.evident_source)
          result_.evident_source = source;
      }
    }
    result_.sources.assign(chain.begin() + 1, chain.end());
  }

  const Run& run_;
  const SteppingResult& stepped_;
  Objects objects_;
  Corruptions result_;
};

}  // namespace

Corruptions find_corruptions(const Run& run) {
  ensure(run.stepped.has_value(), "the run was stepped");
  return CorruptionFinder(run).find();
}

Suppression suppression_of(const Run& run, const Corruption& corruption) {
  const Definition& definition = corruption.definition;
  if (definition.site == 0 || definition.thread - 1U >= run.threads.size())
    return {.first = {}, .address = corruption.address, .size = corruption.size};
  return {.first = {definition.site | kCountedSite, run.threads[definition.thread - 1].key,
                    std::min(corruption.first_ordinal, definition.ordinal)},
          .last_ordinal = corruption.is_constant ? UINT32_MAX : definition.ordinal,
          .is_birth = definition.kind != Kind::kStore && definition.kind != Kind::kFree,
          .is_constant = corruption.is_constant};
}

}  // namespace ptmon::lab
