#pragma once

#include "common/binary/library_calls.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder {

struct Symptom {
  std::string name;    // "SIGSEGV", "assertion", "hang", "exit status 3"
  std::string detail;  // the assertion's text, or the fault's address
  ThreadId thread = 0;

  // The failing thread's stack. Where a crash handler of the host's ended the process, this starts
  // at the fault that the handler was called for.
  std::vector<x86::Frame> frames;
  bool is_fault = false;
  ThreadId watchdog = 0;  // the thread that reported the hang, and has no part in it
  bool is_exception = false;
  // No instruction has failed: the dump was asked for, or a watchdog has sent a signal.
  bool is_hang = false;
};

Symptom find_symptom(const Snapshot& snapshot);

// The main thread stands for the process, and a thread that joins stands for the one it waits for.
ThreadId thread_to_blame_for_hang(const Dump& dump);

// "SIGSEGV", or "signal 40".
std::string signal_name(int signal);

// The routine of the runtime that the innermost of the program's own frames had called, if any.
std::string_view last_import(const Snapshot& snapshot, const std::vector<x86::Frame>& frames);

// The effect of last_import.
x86::CallEffect last_call(const Snapshot& snapshot, const std::vector<x86::Frame>& frames);

}  // namespace ptmon::decoder
