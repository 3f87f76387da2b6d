// `ptmon audit`: runs recovery's search on every failure site of a binary, without running the
// binary.
//
// Each instruction that can fault, assert or take a lock is a site. The search in recovery/search.h
// gets it with no thread's state, first alone and then under a sample of its direct callers. So a
// verdict is that of the code alone, and a real failure may still be refused, as for freed memory.
// This is offline code. It works on several threads, each with an Image and a Search of its own.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "analysis/symbols/debug_info.h"
#include "recovery/refusal.h"

namespace ptmon::audit {

enum class Kind {
  kMemoryAccess,
  kDivision,
  kIndirectCall,
  kLibraryRead,
  kAssertion,
  kCheck,
  kLock
};
inline constexpr size_t kKindCount = 7;

// Whether a site can be recovered, from the best answer to the worst.
enum class Prospect { kRecoverable, kThroughCallers, kInFixMode, kRefused };

struct CodeLocation {
  uint64_t offset = 0;
  SourceFrame source;  // the file is empty without debug information
};

struct AuditedSite {
  CodeLocation location;
  Kind kind = Kind::kMemoryAccess;
  Prospect prospect = Prospect::kRefused;
  recovery::Refusal refusal = recovery::Refusal::kNone;  // without fix mode
  CodeLocation culprit;
  CodeLocation point;
  std::vector<uint64_t> calls;  // in the callers that the region reaches into, innermost first
};

struct Request {
  std::filesystem::path binary;
  std::string site;  // FILE:LINE or [MODULE+]0xOFFSET; empty for all
  std::vector<std::string> assert_functions;
  std::vector<std::filesystem::path> debug_folders;
  unsigned depth = 3;
  bool wants_places = true;
};

struct Audit {
  std::string module;
  std::vector<AuditedSite> sites;  // by offset
  std::vector<std::string> warnings;

  [[nodiscard]] std::string fix_setting(const AuditedSite& site) const;
  // The value of PTMON_FIX for the sites that need it, or nothing.
  [[nodiscard]] std::string fix_setting() const;
};

// Throws Error.
Audit audit_binary(const Request& request);

// A line for each site.
std::string sites_as_text(const Audit& audit);

// The counts by kind, and by reason.
std::string summary_as_text(const Audit& audit);

std::string audit_as_json(const Audit& audit, bool with_sites);

}  // namespace ptmon::audit
