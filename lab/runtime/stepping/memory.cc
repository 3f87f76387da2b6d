#include "lab/runtime/stepping/memory.h"

#include <algorithm>

namespace ptmon::lab::runtime {
namespace {

using Kind = Definition::Kind;

constexpr uint64_t kRedZone = 128;
constexpr uint64_t kWordSize = 8;
// A length that has wrapped round must not take the rest of memory with it.
constexpr uint64_t kLongestStore = uint64_t{1} << 28;

constinit uint32_t last_serial = 0;

bool is_vector(uint64_t size) { return size == 16 || size == 32 || size == 64; }

Origin& origin_at(OriginId id) { return stepping_log().origins[id % SteppingLog::kMostOrigins]; }

OriginId add_origin(const Origin& origin) {
  const OriginId id = ++stepping_log().summary.origins;
  origin_at(id) = origin;
  origin_at(id).serial = last_serial;
  origin_at(id).event = events_so_far();
  return id;
}

// Padding beside a field does not make a load uninitialized, but one stray byte corrupts it.
int severity(const Definition& definition) {
  if (definition.has(Definition::kOverflows) || definition.has(Definition::kIsIntoFreed)) return 3;
  if (definition.kind == Kind::kFree) return 2;
  return definition.kind == Kind::kStore ? 1 : 0;
}

void drop_ended_frames(ThreadFlow& flow, uint64_t sp) {
  while (flow.frames.count > 0 && flow.frames.items().back().sp < sp) --flow.frames.count;
}

}  // namespace

OriginId made_by(SiteKey site, const Thread& thread, uint64_t value) {
  if (!is_stepping()) return kBeforeStepping;
  return add_origin({.site = site, .value = value, .thread = static_cast<uint16_t>(thread.number)});
}

OriginId returned_by(const Definition& call) {
  if (!is_stepping()) return kBeforeStepping;
  return add_origin({.site = call.site, .definition = call, .thread = call.thread});
}

bool is_from_memory(OriginId origin) {
  return origin != kBeforeStepping && origin_at(origin).kind != Origin::Kind::kMade;
}

bool is_sum(OriginId origin) {
  return origin != kBeforeStepping && origin_at(origin).kind == Origin::Kind::kMerge;
}

uint32_t next_serial() { return ++last_serial; }

OriginId merged(OriginId one, OriginId other) {
  // A plain constant explains nothing, but an address that was made tells which array is meant.
  const auto is_plain = [](OriginId origin) {
    return origin != kBeforeStepping && !is_from_memory(origin) && origin_at(origin).value == 0;
  };
  if (one == other || is_plain(other)) return one;
  if (is_plain(one)) return other;
  return add_origin({.parents = {one, other}, .kind = Origin::Kind::kMerge});
}

OriginId merged(const RegisterState& state, RegSet registers) {
  if (registers == 0) return kBeforeStepping;
  const OriginId first = state.origins[static_cast<size_t>(__builtin_ctzll(registers))];
  const RegSet rest = registers & (registers - 1);
  return rest == 0 ? first : merged(first, merged(state, rest));
}

const Definition& in_force(const Execution& execution, const Definition& found, uint64_t address) {
  if (address < execution.sp() - kRedZone) return found;
  drop_ended_frames(execution.flow, execution.sp());
  const auto frames = execution.flow.frames.items();
  const auto inner = std::partition_point(
      frames.begin(), frames.end(), [&](const ShadowFrame& frame) { return frame.sp > address; });
  const bool is_left_over = inner != frames.begin() && found.serial < inner[-1].entry.serial;
  return is_left_over ? inner[-1].entry : found;
}

Loaded load(const Execution& execution, const Address& address, uint64_t size, bool restores) {
  if (!is_stepping()) return {};
  Origin origin{.site = execution.step.site.key,
                .address = address.value,
                .base = address.base,
                .size = static_cast<uint32_t>(size),
                .parents = address.origins,
                .thread = static_cast<uint16_t>(execution.thread.number),
                .kind = Origin::Kind::kLoad,
                .restores = restores};
  bool is_suppressed = false;
  Definition& chosen = origin.definition;
  shadow.read(address.value, size, [&](const Definition& found, uint64_t at) {
    const Definition& each = in_force(execution, found, at);
    is_suppressed |= each.kind == Kind::kSuppressed;
    if (each.site == chosen.site && each.thread == chosen.thread) {
      origin.first_ordinal = std::min(origin.first_ordinal, each.ordinal);
    }
    if (std::pair(severity(each), each.serial) < std::pair(severity(chosen), chosen.serial)) return;
    if (each.site != chosen.site || each.thread != chosen.thread)
      origin.first_ordinal = each.ordinal;
    chosen = each;
    chosen.flags |= found.flags & Definition::kWasLent;
  });
  if (is_suppressed) return {kBeforeStepping, true};
  peek(address.value, size, origin.value);
  return {add_origin(origin), false};
}

Definition definition_by(const Execution& execution, Kind kind) {
  return {.site = execution.step.site.key,
          .ordinal = execution.ordinal,
          .serial = next_serial(),
          .event = events_so_far(),
          .thread = static_cast<uint16_t>(execution.thread.number),
          .kind = kind};
}

void note_misuse(const HeapNote& note) {
  uint32_t& count = stepping_log().summary.misuses;
  const auto known = std::span(stepping_log().misuses).first(count);
  if (count < SteppingLog::kMostMisuses &&
      std::none_of(known.begin(), known.end(),
                   [&](const HeapNote& other) { return other.by.site == note.by.site; })) {
    stepping_log().misuses[count++] = note;
  }
}

void store(ThreadFlow& flow, uint64_t address, uint64_t size, Definition definition) {
  size = std::min(size, kLongestStore);
  if (!definition.has(Definition::kIsSpill)) {
    if (flow.last_store.site == definition.site && flow.last_store_end == address) {
      definition.flags |= flow.last_store.flags & Definition::kOverflows;
      if (size == 1) definition.flags |= Definition::kIsText;
    }
    bool is_misuse = definition.has(Definition::kOverflows);
    shadow.read(address, size, [&](const Definition& old, uint64_t at) {
      if (is_misuse || (old.kind != Kind::kGuard && old.kind != Kind::kFree)) return;
      is_misuse = true;
      definition.flags |=
          old.kind == Kind::kGuard ? Definition::kOverflows : Definition::kIsIntoFreed;
      note_misuse({at, std::min<uint64_t>(address + size - at, 8), definition, old});
    });
    flow.last_store = definition;
    flow.last_store_end = address + size;
  }
  shadow.fill(address, size, definition);
}

Loaded load_operand(const Execution& execution, const Address& address, uint64_t size) {
  const Loaded whole = load(execution, address, size);
  if (!is_vector(size) || whole.is_suppressed) return whole;
  for (uint64_t offset = 0; offset < size; offset += kWordSize)
    load(execution, {address.value + offset, address.base, address.origins}, kWordSize);
  return whole;
}

void store_operand(ThreadFlow& flow, uint64_t address, uint64_t size,
                   const Definition& definition) {
  store(flow, address, size, definition);
  const Origin& source = origin_at(definition.value);
  if (definition.value == kBeforeStepping || !is_vector(size) ||
      source.kind != Origin::Kind::kLoad || source.size != size)
    return;
  for (uint32_t word = 0; word < size / kWordSize; ++word) {
    shadow.change(address + word * kWordSize, kWordSize,
                  [&](Definition& each, uint64_t) { each.value = definition.value + 1 + word; });
  }
}

void suppress_memory(uint64_t address, uint64_t size) {
  shadow.fill(address, std::min(size, kLongestStore),
              {.serial = next_serial(), .kind = Kind::kSuppressed});
}

void enter_frame(ThreadFlow& flow, uint64_t sp, const Definition& entry) {
  drop_ended_frames(flow, sp + 1);
  if (ShadowFrame* frame = flow.frames.add()) {
    *frame = {sp, entry};
    peek(sp, sizeof(uint64_t), frame->return_address);
  }
}

}  // namespace ptmon::lab::runtime
