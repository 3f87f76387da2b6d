// The Intel PT of a dump, joined with the code that it ran.
#pragma once

#include "common/os/syscall.h"
#include "decoder/pt/decode.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder {

class DumpTrace {
 public:
  explicit DumpTrace(Snapshot& snapshot);

  [[nodiscard]] const pt::Trace& raw() const { return trace_; }

  // The vDSO has no file, so raw() names one in memory, which lasts as long as this object.
  [[nodiscard]] const std::string& vdso_file() const { return vdso_file_; }
  [[nodiscard]] std::string_view vdso() const { return vdso_; }

  // Every time at which a thread was not traced is a gap too.
  [[nodiscard]] BranchTrace decode(const pt::Limits& limits) const;

 private:
  void add_mappings(Snapshot& snapshot);
  std::string save_vdso(const x86::Image& image);

  const Dump& dump_;
  format::TraceSetup setup_;
  pt::Trace trace_;
  std::string_view vdso_;
  os::Descriptor vdso_descriptor_{-1};
  std::string vdso_file_;
};

}  // namespace ptmon::decoder
