// ptmon dump and ptmon status. Both throw Error.
#pragma once

namespace ptmon::cli {

void print_dump_path(int pid, bool failed);

// 0 stands for every monitored process.
void print_status(int pid);

}  // namespace ptmon::cli
