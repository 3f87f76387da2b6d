#include "decoder/events/call_events.h"

#include <pthread.h>

#include "common/binary/library_calls.h"

namespace ptmon::decoder {
namespace {

using format::SyncOp;
using x86::CallEffect;

struct Meaning {
  Op op;
  ObjectKind kind;
};

std::optional<Meaning> meaning_of(SyncOp op) {
  switch (op) {
    case SyncOp::kMutexLock:
    case SyncOp::kWriteLock:
    case SyncOp::kSpinLock: return Meaning{Op::kLock, ObjectKind::kLock};
    case SyncOp::kReadLock: return Meaning{Op::kReadLock, ObjectKind::kLock};
    case SyncOp::kMutexUnlock:
    case SyncOp::kRwUnlock:
    case SyncOp::kSpinUnlock: return Meaning{Op::kUnlock, ObjectKind::kLock};
    case SyncOp::kMutexDestroy: return Meaning{Op::kDestroy, ObjectKind::kLock};
    case SyncOp::kCondWait: return Meaning{Op::kWait, ObjectKind::kCondition};
    case SyncOp::kCondWake: return Meaning{Op::kWake, ObjectKind::kCondition};
    case SyncOp::kCondSignal: return Meaning{Op::kSignal, ObjectKind::kCondition};
    case SyncOp::kSemWait: return Meaning{Op::kTake, ObjectKind::kLock};
    case SyncOp::kSemPost: return Meaning{Op::kPost, ObjectKind::kLock};
    case SyncOp::kBarrierArrive: return Meaning{Op::kArrive, ObjectKind::kLock};
    case SyncOp::kBarrierLeave: return Meaning{Op::kLeave, ObjectKind::kLock};
    case SyncOp::kOnce: return Meaning{Op::kOnce, ObjectKind::kLock};
    case SyncOp::kCreate: return Meaning{Op::kCreate, ObjectKind::kThread};
    case SyncOp::kStart: return Meaning{Op::kStart, ObjectKind::kThread};
    case SyncOp::kEnd: return Meaning{Op::kEnd, ObjectKind::kThread};
    case SyncOp::kJoin: return Meaning{Op::kJoin, ObjectKind::kThread};
    case SyncOp::kAlloc: return Meaning{Op::kAllocate, ObjectKind::kBlock};
    case SyncOp::kFree: return Meaning{Op::kFree, ObjectKind::kBlock};
    default: return std::nullopt;
  }
}

// Whether a routine of this name could have made the record.
bool could_record(std::string_view import, Op op) {
  const CallEffect effect = x86::effect_of(import);
  if (op == Op::kFree) return effect == CallEffect::kFrees;
  if (op == Op::kAllocate) return effect == CallEffect::kAllocates;
  const auto has = [&](std::string_view part) { return import.find(part) != import.npos; };
  if (op == Op::kUnlock) return has("unlock");
  if (op == Op::kLock || op == Op::kReadLock) return has("lock") && !has("unlock");
  return effect == CallEffect::kSynchronizes && !has("lock");
}

struct CallSite {
  SiteId site = kNoSite;
  SiteId instruction = kNoSite;
  std::optional<x86::Point> point;
  std::vector<SiteId> stack;
  uint32_t detail = kNoDetail;
};

CallSite resolve_site(const Snapshot& snapshot, const std::vector<uint64_t>& return_addresses,
                      Op op) {
  std::vector<uint64_t> chain = chain_of_call(snapshot, return_addresses[0], op);
  for (const uint64_t& address : return_addresses) {
    if (&address != return_addresses.data()) chain.push_back(address - 1);
    // The next link came from the frame pointer, so it is real only if this function keeps one.
    const auto module = snapshot.module_at(address - 1);
    const auto base = module ? module->image->unwind_table().frame_base(address - 1 - module->bias)
                             : std::nullopt;
    if (!base || base->reg != format::kRbp || base->offset != 16) break;
  }
  return {snapshot.user_site(chain), snapshot.site_at(chain[0]), snapshot.point_at(chain[0]),
          snapshot.sites_at(chain)};
}

ObjectId object_of(const Snapshot& snapshot, ObjectTable& objects, ObjectKind kind,
                   uint64_t address, uint64_t time, const std::optional<x86::Point>& user) {
  if (kind == ObjectKind::kThread) return objects.plain(kind, address, 0);
  if (kind != ObjectKind::kBlock)
    return objects.named(kind, {address, sizeof(pthread_spinlock_t), time, user});
  const Block* block = snapshot.calls().block_at(address, time);
  return objects.plain(kind, address,
                       block != nullptr && block->address == address ? block->size : 0);
}

// If the rings have lost a block's allocation, a plan's watch inside it still gives a least size.
uint64_t extent_by_plan(const Dump& dump, uint64_t block) {
  uint64_t size = 0;
  for (const format::Watch& watch : dump.watches) {
    const auto offset = static_cast<uint64_t>(watch.target.displacement);
    if (watch.target.kind == format::TargetKind::kHeap && watch.address - offset == block) {
      size = std::max(size, offset + watch.length);
    }
  }
  return size;
}

}  // namespace

std::optional<Op> op_of(SyncOp call) {
  const auto meaning = meaning_of(call);
  return meaning ? std::optional(meaning->op) : std::nullopt;
}

std::vector<uint64_t> chain_of_call(const Snapshot& snapshot, uint64_t return_address, Op op) {
  std::vector<uint64_t> chain;
  if (const auto call = snapshot.point_at(return_address - 1)) {
    const auto is_wanted = [&](const x86::Point& jump) { return could_record(jump.import(), op); };
    for (const x86::Point& jump :
         x86::tail_calls_from(snapshot, snapshot.callee_of(*call), is_wanted)) {
      chain.push_back(jump.address());
    }
  }
  chain.push_back(return_address - 1);
  return chain;
}

void add_call_events(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline) {
  std::map<std::tuple<const Dump::Module*, Op, std::vector<uint64_t>>, CallSite> sites;
  for (const Call& call : snapshot.calls().calls()) {
    const auto meaning = meaning_of(call.op);
    if (!meaning) continue;
    snapshot.set_time(call.time.begin);
    const auto [entry, fresh] = sites.try_emplace(
        {snapshot.record_at(call.return_addresses[0]), meaning->op, call.return_addresses});
    if (fresh) {
      entry->second = resolve_site(snapshot, call.return_addresses, meaning->op);
      entry->second.detail = static_cast<uint32_t>(timeline.details.size());
      timeline.details.push_back({entry->second.stack});
    }
    const CallSite& site = entry->second;

    Event event{.time = call.time,
                .object = meaning->op == Op::kAllocate
                              ? objects.plain(ObjectKind::kBlock, call.object, call.detail)
                              : object_of(snapshot, objects, meaning->kind, call.object,
                                          call.time.end, site.point),
                .site = site.site,
                .instruction = site.instruction,
                .thread = call.thread,
                .op = meaning->op,
                .provenance = Provenance::kCall,
                .detail = site.detail};
    timeline.events.push_back(event);
    if (event.op != Op::kFree) continue;
    const uint64_t size =
        std::max(timeline.objects[event.object].size, extent_by_plan(snapshot.dump(), call.object));
    for (const ObjectId inside : objects.memory_within(call.object, size)) {
      event.object = inside;
      timeline.events.push_back(event);
    }
  }
  snapshot.set_time(format::kForever);
}

std::optional<Wait> wait_of(const Snapshot& snapshot, ObjectTable& objects, ThreadId thread) {
  const auto record = snapshot.dump().threads.find(thread);
  if (record == snapshot.dump().threads.end()) return std::nullopt;
  const format::Thread& head = record->second.head;
  const auto meaning = meaning_of(head.waiting_in);
  if (!meaning) return std::nullopt;
  const CallSite call = resolve_site(snapshot, {head.waiting_site}, meaning->op);
  const SiteId on_stack = snapshot.user_site(snapshot.stack_of(thread));
  const bool stack_is_better = !snapshot.catalog().site(call.site).is_user_code &&
                               snapshot.catalog().site(on_stack).is_user_code;
  return Wait{
      thread, meaning->op,
      object_of(snapshot, objects, meaning->kind, head.waiting_for, format::kForever, call.point),
      stack_is_better ? on_stack : call.site};
}

}  // namespace ptmon::decoder
