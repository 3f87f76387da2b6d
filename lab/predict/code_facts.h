// What the machine code says about a read, whichever way the run went.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "lab/model/run.h"

namespace ptmon::lab {

// Gravest first. kLoop is any way to hang: the exit of a loop, or a wait or a wake-up.
enum class FailureSite : uint8_t { kAssertion, kErrorMessage, kNamed, kExitStatus, kLoop, kOutput };

struct UsualValues {
  int64_t low = INT64_MIN;
  int64_t high = INT64_MAX;
  bool is_never_zero = false;

  [[nodiscard]] bool contains(int64_t value) const {
    return value >= low && value <= high && (value != 0 || !is_never_zero);
  }
};

struct ReadFacts {
  std::optional<FailureSite> failure_site;  // the gravest failure site within the distance
  unsigned distance = 0;                    // to that site, in dependences
  bool is_dereferenced = false;    // its value becomes the base of an address, or is called
  bool is_index = false;           // or an offset or a length, within three steps
  bool decides_loop_exit = false;  // of a loop that the read is in

  // Not from the code, but from the invariants of passing runs.
  UsualValues usual = {};
  bool is_in_relation = false;  // an invariant ties it to another variable, or to its old value
};

namespace code {
class Program;
}

class CodeFacts {
 public:
  struct Options {
    unsigned distance = 4;
    std::vector<std::string> failure_functions;
  };

  explicit CodeFacts(Options options);
  ~CodeFacts();

  // Modules that are known already, or are not probed, are passed over.
  void add_modules(const std::vector<LoadedModule>& modules);

  // Follows the read's value through the code on first use, and keeps the result.
  const ReadFacts& of(SiteKey read);
  [[nodiscard]] bool has_followed(SiteKey read) const { return facts_.contains(read); }

  // The names in Options::failure_functions that no module has.
  [[nodiscard]] std::vector<std::string> unknown_functions() const;

 private:
  std::unique_ptr<code::Program> program_;
  unsigned distance_;
  std::unordered_map<SiteKey, ReadFacts> facts_;
};

}  // namespace ptmon::lab
