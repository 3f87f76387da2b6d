// The calls by which a host redirects its standard error on purpose; see state/announce.h.

#include "collector/hooks/hook.h"
#include "collector/state/announce.h"
#include "collector/state/process.h"

namespace ptmon::collector {
namespace {

int opened(int descriptor) {
  // A child of vfork shares the library's state, but not its parent's descriptors.
  if (descriptor == STDERR_FILENO && process.is_own_process()) adopt_standard_error();
  return descriptor;
}

FILE* reopened(FILE* stream) {
  if (stream != nullptr && stream == stderr) opened(fileno_unlocked(stream));
  return stream;
}

}  // namespace

PTMON_HOOK(int, dup2, (int from, int to)) { return opened(next().dup2(from, to)); }

PTMON_HOOK(int, dup3, (int from, int to, int flags)) {
  return opened(next().dup3(from, to, flags));
}

PTMON_HOOK(FILE*, freopen, (const char* path, const char* mode, FILE* stream)) {
  return reopened(next().freopen(path, mode, stream));
}

PTMON_HOOK(FILE*, freopen64, (const char* path, const char* mode, FILE* stream)) {
  return reopened(next().freopen64(path, mode, stream));
}

}  // namespace ptmon::collector
