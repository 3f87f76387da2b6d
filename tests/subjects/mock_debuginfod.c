// Stands in for libdebuginfod.so.1, so that no test needs a server. It serves
// MOCK_FILES/ID/executable and MOCK_FILES/ID/debuginfo, and without that variable it cannot reach
// its server.
#include <elfutils/debuginfod.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

#define EXPORTED __attribute__((visibility("default")))

static int serve(const unsigned char* id, int length, const char* kind, char** path) {
  const char* folder = getenv("MOCK_FILES");
  if (folder == NULL) return -ECONNREFUSED;
  size_t size = 0;
  FILE* name = open_memstream(path, &size);
  fprintf(name, "%s/", folder);
  for (int i = 0; i < length; ++i) fprintf(name, "%02x", id[i]);
  fprintf(name, "/%s", kind);
  fclose(name);
  const int file = open(*path, O_RDONLY);
  return file >= 0 ? file : -errno;
}

EXPORTED debuginfod_client* debuginfod_begin(void) {
  static char client;
  return (debuginfod_client*)&client;
}

EXPORTED int debuginfod_find_debuginfo(debuginfod_client* client, const unsigned char* build_id,
                                       int build_id_len, char** path) {
  return client != NULL ? serve(build_id, build_id_len, "debuginfo", path) : -EINVAL;
}

EXPORTED int debuginfod_find_executable(debuginfod_client* client, const unsigned char* build_id,
                                        int build_id_len, char** path) {
  return client != NULL ? serve(build_id, build_id_len, "executable", path) : -EINVAL;
}
