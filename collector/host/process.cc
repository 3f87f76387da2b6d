#include "collector/host/process.h"

#include <sys/random.h>

namespace ptmon::collector {

PTMON_PER_RUN Run this_run;

void Run::begin() {
  pid = os::process_id();
  started_at = os::now();
  id = started_at ^ uint64_t { pid } << 40;
  os::sys(SYS_getrandom, &id, sizeof id, GRND_NONBLOCK);
}

}  // namespace ptmon::collector
