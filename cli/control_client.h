#pragma once

#include <set>

#include "common/format/control.h"
#include "decoder/dump/dump.h"

namespace ptmon::cli {

// The processes that have a control socket in this network namespace.
std::set<int> monitored_processes();

// A reply has the records of a dump. Throws Error, also for a refusal.
decoder::Dump ask(int pid, format::Command command);

}  // namespace ptmon::cli
