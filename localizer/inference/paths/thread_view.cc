#include "localizer/inference/paths/thread_view.h"

#include "localizer/inference/paths/slice_starts.h"

namespace ptmon::inference::paths {
namespace {

std::optional<uint64_t> read_argument(const decoder::Dump& dump, const format::Thread& thread,
                                      uint64_t address, size_t size) {
  const auto copy = dump.start_arguments.find(thread.number);
  if (copy == dump.start_arguments.end() || size > sizeof(uint64_t)) return std::nullopt;
  return decoder::word_in(copy->second.bytes, address - thread.start_argument, size);
}

bool is_programs_function(const decoder::Snapshot& snapshot, uint64_t address) {
  const auto module = snapshot.module_at(address);
  return module && !module->is_runtime && module->image->starts_function(address - module->bias);
}

}  // namespace

std::optional<uint64_t> ThreadView::read(uint64_t address, size_t size) const {
  const decoder::Block* block = snapshot_.calls().block_at(address, format::kForever);
  if (thread_ != nullptr) {
    // A thread often begins with `job = *arg; free(arg);`, and the memory is then reused. So the
    // collector's copy of the argument, made at the start, is better than the dump.
    const decoder::Block* first = snapshot_.calls().block_at(address, thread_->started_at);
    const bool is_own = routine_ != thread_->start_routine ||
                        (first != nullptr && first->freed_at != format::kForever);
    const bool is_argument = first != nullptr && first->address == thread_->start_argument;
    if (const auto value = is_own && is_argument
                               ? read_argument(snapshot_.dump(), *thread_, address, size)
                               : std::nullopt)
      return value;
  }
  // The allocator keeps its free lists in the first bytes of a freed block.
  constexpr uint64_t kLinkBytes = 16;
  if (block != nullptr && block->freed_at != format::kForever &&
      address < block->address + kLinkBytes)
    return std::nullopt;
  const auto module = module_at(address);
  is_guess_ |= !module || module->image->is_variable(address - module->bias);
  return snapshot_.read(address, size);
}

std::optional<uint64_t> ThreadView::block_allocated_by(uint64_t return_address) const {
  is_guess_ |= snapshot_.calls().whole_since() != 0;
  return snapshot_.block_allocated_by(return_address);
}

std::optional<uint64_t> ThreadView::thread_argument_of(uint64_t routine) const {
  const bool is_known = thread_ != nullptr && thread_->start_routine != 0 && routine == routine_;
  return is_known ? std::optional(thread_->start_argument) : std::nullopt;
}

// std::thread::_State has two destructors, and then _M_run.
uint64_t routine_in_vtable(const decoder::Snapshot& snapshot, uint64_t vtable) {
  const uint64_t run = snapshot.read(vtable + 2 * sizeof vtable, sizeof vtable).value_or(0);
  return is_programs_function(snapshot, run) &&
                 is_programs_function(
                     snapshot, snapshot.read(vtable + sizeof vtable, sizeof vtable).value_or(0))
             ? run
             : 0;
}

uint64_t routine_of(const decoder::Snapshot& snapshot, const format::Thread& thread) {
  if (thread.start_routine == 0) {
    const auto main = find_main(snapshot);
    return main ? main->address() : 0;
  }
  if (is_programs_function(snapshot, thread.start_routine)) return thread.start_routine;
  auto vtable = read_argument(snapshot.dump(), thread, thread.start_argument, sizeof(uint64_t));
  if (!vtable) vtable = snapshot.read(thread.start_argument, sizeof(uint64_t));
  return vtable ? routine_in_vtable(snapshot, *vtable) : 0;
}

}  // namespace ptmon::inference::paths
