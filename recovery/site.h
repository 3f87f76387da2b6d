// Where a thread has failed.
#pragma once

#include <cstdint>
#include <string_view>

#include "recovery/bounded.h"

namespace ptmon::recovery {

enum class SiteKind : uint8_t {
  kFault,       // an instruction faulted before it had any effect
  kBadTarget,   // an indirect call or jump led to no code
  kInsideCall,  // a library routine faulted
  kAssertion,   // a function that reports a failure was entered
  kLock,        // a lock call closes a cycle
};

// What is known of a fault inside the runtime.
struct LibraryFault {
  // The faulting instruction, and then the return addresses within the runtime.
  Bounded<uint64_t, 12> frames;
  bool is_in_null_page = false;
  bool has_null_lock = false;  // a lock call was itself given a pointer into the null page

  bool operator==(const LibraryFault&) const = default;
};

struct Site {
  static constexpr unsigned kDefaultDepth = 3;

  SiteKind kind = SiteKind::kFault;

  // The faulting instruction, or for the other kinds the call's return address. Then the return
  // addresses of the callers.
  Bounded<uint64_t, 16> frames;
  bool last_frame_returns_to_runtime = false;

  // For kAssertion: the function, by the name of its import or by its address. Without frames: the
  // thread's start routine, which has then failed in a tail call.
  std::string_view callee_name;
  uint64_t callee_address = 0;

  LibraryFault library_fault;  // for kInsideCall

  unsigned depth = kDefaultDepth;  // how many callers a region may reach into

  // An instruction at whose latest run the registers were saved, or 0. With kAnywhere the search
  // assumes a checkpoint wherever it helps.
  static constexpr uint64_t kAnywhere = UINT64_MAX;
  uint64_t checkpoint = 0;
};

}  // namespace ptmon::recovery
