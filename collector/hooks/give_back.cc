// Undoes the lock and heap calls of a region. The rings show each as made from where it was taken.

#include "collector/hooks/heap.h"
#include "collector/rollback/incident.h"

namespace ptmon::collector {

void give_back(const Holding& holding) {
  void* object = reinterpret_cast<void*>(holding.event.object);
  const Caller caller{holding.event.site, 0};
  const auto note = [&](SyncOp op) { record(op, holding.event.object, 0, caller); };
  switch (holding.event.op()) {
    case SyncOp::kMutexLock:
      note(SyncOp::kMutexUnlock);
      next().pthread_mutex_unlock(static_cast<pthread_mutex_t*>(object));
      break;
    case SyncOp::kSpinLock:
      note(SyncOp::kSpinUnlock);
      next().pthread_spin_unlock(static_cast<pthread_spinlock_t*>(object));
      break;
    case SyncOp::kAlloc:
      if (holding.role == recovery::Role::kMallocs) return note_and_free(object, caller);
      delete_block(object, holding.role == recovery::Role::kNewsArray, caller);
      break;
    default:
      note(SyncOp::kRwUnlock);
      next().pthread_rwlock_unlock(static_cast<pthread_rwlock_t*>(object));
  }
}

}  // namespace ptmon::collector
