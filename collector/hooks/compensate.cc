// Undoes a lock or heap call of a rolled-back region. The event gets the site of that call.

#include "collector/hooks/heap.h"
#include "collector/rollback/incident.h"

namespace ptmon::collector {

void compensate(const HeldResource& resource) {
  void* object = reinterpret_cast<void*>(resource.event.object);
  const Caller caller{resource.event.site, 0};
  const auto note = [&](SyncOp op) { record(op, resource.event.object, 0, caller); };
  switch (resource.event.op()) {
    case SyncOp::kMutexLock:
      note(SyncOp::kMutexUnlock);
      next().pthread_mutex_unlock(static_cast<pthread_mutex_t*>(object));
      break;
    case SyncOp::kSpinLock:
      note(SyncOp::kSpinUnlock);
      next().pthread_spin_unlock(static_cast<pthread_spinlock_t*>(object));
      break;
    case SyncOp::kAlloc:
      if (resource.role == recovery::Role::kMallocs) return note_and_free(object, caller);
      delete_block(object, resource.role == recovery::Role::kNewsArray, caller);
      break;
    default:
      note(SyncOp::kRwUnlock);
      next().pthread_rwlock_unlock(static_cast<pthread_rwlock_t*>(object));
  }
}

}  // namespace ptmon::collector
