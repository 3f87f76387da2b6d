#include "recovery/callees.h"

#include "common/binary/runtime.h"
#include "recovery/frame_index.h"

namespace ptmon::recovery {
namespace {

using x86::Flow;
using x86::Lanes;

constexpr size_t kMostScannedInAll = 8000;
constexpr size_t kMostScannedEach = 120;
constexpr unsigned kDeepestScan = 3;

struct Path {
  uint64_t address;
  Lanes unwritten;
  Lanes garbage;
};

// The state of a scan. Its convention holds for the paths that have ended.
struct Paths {
  Bounded<Path, 32> pending;
  Bounded<Path, 64> seen;
  Convention convention{.reads = {},
                        .overwrites = x86::kScratchLanes,
                        .garbage = x86::kScratchLanes,
                        .returns = false};

  void return_from(const Path& path) {
    convention.returns = true;
    convention.overwrites -= path.unwritten;
    convention.garbage = convention.garbage & path.garbage;
  }

  void give_up(const Path& path) {
    convention.reads |= path.unwritten & kCarrierLanes;
    return_from({path.address, path.unwritten, {}});
  }

  void branch_to(uint64_t address, Path path) {
    path.address = address;
    const bool is_covered = std::ranges::any_of(seen, [&](const Path& old) {
      return old.address == address && !(path.unwritten - old.unwritten) &&
             !(old.garbage - path.garbage);
    });
    if (!is_covered && !(seen.add(path) && pending.add(path))) give_up(path);
  }

  void apply(const x86::ExactInstruction& instruction, Path& path) {
    convention.reads |= instruction.effects.reads & path.unwritten;
    path.unwritten -= instruction.effects.must_write;
    path.garbage -= instruction.effects.may_write;
    path.address = instruction.end();
    if (instruction.flow == Flow::kReturn) return_from(path);
  }

  void apply(const Convention& callee, Path& path) {
    convention.reads |= callee.reads & path.unwritten;
    path.unwritten -= callee.overwrites;
    path.garbage = callee.garbage;
  }
};

}  // namespace

void Callees::reset(Code& code) {
  code_ = &code;
  callees_.clear();
  conventions_.clear();
  instructions_left_ = kMostScannedInAll;
}

Callee Callees::import_in(uint64_t slot) {
  const auto import = code_->import_in(slot);
  if (!import || import->name.empty()) return {};
  // A slot that has not been bound yet points into the middle of the PLT.
  const uint64_t address = starts_range(*code_, import->target) ? import->target : 0;
  const Routine& row = x86::library_call(import->name);
  const bool is_standard =
      !row.has(Routine::kProfilesEntry) &&
      (x86::is_runtime_version(import->version) || code_->is_libc_or_monitor(address));
  // A program may define its own strlen or operator new, but nothing in namespace std.
  const bool is_replaced = address != 0 && !code_->is_libc_or_monitor(address) &&
                           !x86::is_cxx_runtime_symbol(import->name);
  const bool is_known = is_standard && !is_replaced && row.role != Role::kOpaque;
  return {address, import->name, is_known ? &row : nullptr, is_standard};
}

Callee Callees::callee_at(uint64_t address) {
  const uint64_t slot = x86::slot_of_plt_entry(code_->bytes_at(address), address);
  const Callee import = slot != 0 ? import_in(slot) : Callee();
  return import.is_import() ? import : Callee{.address = address, .name = {}};
}

Callee Callees::target_of(const x86::Instruction& transfer) {
  const uint64_t slot = transfer.slot();
  const uint64_t key = slot != 0 ? slot : transfer.target;
  if (key == 0) return {};
  if (const Callee* known = callees_.find(key)) return *known;
  const Callee callee = slot != 0 ? import_in(key) : callee_at(key);
  callees_.add(key, callee);
  return callee;
}

Convention Callees::convention_at_depth(const Callee& callee, unsigned depth) {
  Convention convention;
  if (callee.routine != nullptr) {
    const bool is_variadic = callee.routine->argument("f").has_value();
    if (!is_variadic) convention.reads = x86::integer_arguments(callee.routine->argument_count());
  } else if (const Convention* known = conventions_.find(callee.address)) {
    convention = *known;
  } else if (callee.address != 0 && depth < kDeepestScan && starts_range(*code_, callee.address)) {
    // The entry is added before the scan, so that a recursive call finds the cautious default.
    if (Convention* entry = conventions_.add(callee.address, {})) {
      convention = scan(callee.address, depth);
      // The scan does not tell a callee-saved register that is saved from one that is used.
      convention.reads |= kCarrierLanes & x86::kPreservedLanes;
      *entry = convention;
    }
  }
  if (callee.is_import()) {
    convention.reads -= kClobberedByBinding;
    convention.returns = !x86::never_returns(x86::effect_of(callee.name));
  }
  if (callee.is_standard) {
    convention.reads = convention.reads & x86::kArgumentLanes;
    convention.overwrites = x86::kScratchLanes;
    convention.garbage =
        x86::kScratchLanes -
        (callee.routine != nullptr ? Lanes::general(format::kRax) : x86::kResultLanes);
  }
  return convention;
}

Lanes Callees::read_after_return(std::span<const uint64_t> return_addresses, bool ends_in_runtime) {
  instructions_left_ = std::max(instructions_left_, 4 * kMostScannedEach);
  Lanes read;
  Lanes unread = x86::kScratchLanes;
  for (size_t i = 0; i < return_addresses.size() && unread; ++i) {
    const Convention caller = scan(return_addresses[i], 0);
    read |= caller.reads & unread;
    unread -= caller.reads | caller.overwrites;
  }
  // No callback of libc's returns more than a word.
  return read | (unread & (ends_in_runtime ? Lanes::general(format::kRax) : kCarrierLanes));
}

// Follows the first paths from `start`, each with the lanes that it has not yet overwritten.
Convention Callees::scan(uint64_t start, unsigned depth) {
  Paths paths;
  paths.branch_to(start, {start, x86::kScratchLanes, {}});
  for (size_t left = kMostScannedEach; !paths.pending.empty();) {
    Path path = paths.pending.take_last();
    const CodeRange range = range_at(*code_, path.address).value_or(CodeRange());
    for (bool goes_on = true; goes_on;) {
      const bool may_go_on = left > 0 && instructions_left_ > 0 && range.contains(path.address);
      const auto next = may_go_on ? x86::decode_exactly(code_->bytes_at(path.address), path.address)
                                  : std::nullopt;
      if (!next || next->effects.is_breakpoint) {
        paths.give_up(path);
        break;
      }
      --left;
      --instructions_left_;
      paths.apply(*next, path);
      goes_on = next->flow == Flow::kNext || next->flow == Flow::kBranch;
      if (next->flow == Flow::kNext || next->flow == Flow::kReturn || next->flow == Flow::kStop)
        continue;

      const bool is_local = range.contains(next->target);
      const Callee callee =
          is_local ? Callee{.address = next->target, .name = {}} : target_of(*next);
      if (next->flow != Flow::kCall && !callee.is_import() && !callee.is_indirect()) {
        paths.branch_to(callee.address, path);
        continue;
      }
      const Convention inner = convention_at_depth(callee, depth + 1);
      Path after = path;
      paths.apply(inner, after);
      if (next->flow != Flow::kCall) {
        paths.return_from(after);
        continue;
      }
      path = after;
      const bool may_catch =
          eh_frame_at(*code_, range.begin).landing_pad(range, next->address) != uint64_t{0};
      if (may_catch || (is_local && next->target != range.begin)) paths.give_up(path);
      goes_on = inner.returns && range.contains(path.address);
    }
  }
  return paths.convention;
}

}  // namespace ptmon::recovery
