#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "analysis/x86/function.h"
#include "analysis/x86/image.h"

namespace ptmon::x86 {

struct Placement {
  const Image* image = nullptr;
  uint64_t bias = 0;
  bool is_runtime = false;  // libc, the C++ runtime or the monitor: never the code at fault
};

// An instruction of a running program.
struct Point {
  Placement module;
  const Function* function = nullptr;
  Function::Index index = 0;

  [[nodiscard]] const Instruction& instruction() const { return function->instruction(index); }
  [[nodiscard]] uint64_t address() const { return module.bias + instruction().address; }
  [[nodiscard]] std::string_view import() const {
    return function->calls(index) ? module.image->import_reached_by(instruction()) : "";
  }
  bool operator==(const Point& other) const { return address() == other.address(); }
  [[nodiscard]] Point at(Function::Index other) const { return {module, function, other}; }
};

// A process at one moment, as far as it is known. Addresses here are run-time addresses.
class AddressSpace {
 public:
  virtual ~AddressSpace() = default;

  [[nodiscard]] virtual std::optional<Placement> module_at(uint64_t address) const = 0;
  [[nodiscard]] virtual std::optional<uint64_t> read(uint64_t address, size_t size) const = 0;
  [[nodiscard]] virtual std::optional<uint64_t> find_export(std::string_view name) const = 0;

  // What the recorded calls tell of values that no register holds any more: the one block that a
  // call site allocated, and the argument that all threads with a start routine were given.
  [[nodiscard]] virtual std::optional<uint64_t> block_allocated_by(
      uint64_t return_address) const = 0;
  [[nodiscard]] virtual std::optional<uint64_t> thread_argument_of(uint64_t routine) const = 0;

  // The instruction that contains an address.
  [[nodiscard]] std::optional<Point> point_at(uint64_t address) const;

  // The entry of what a call or tail call reaches, unless that is indirect or in the runtime.
  [[nodiscard]] std::optional<Point> callee_of(const Point& call) const;
};

}  // namespace ptmon::x86
