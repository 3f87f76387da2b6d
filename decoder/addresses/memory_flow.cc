#include "decoder/addresses/memory_flow.h"

#include "decoder/addresses/cells.h"

namespace ptmon::decoder::addresses {
namespace {

// A round follows every chain of pointers one link further, and sorts all the accesses.
constexpr size_t kMostRounds = 32;
constexpr size_t kMostAccessesVisited = 16'000'000;

// How far a write with an unknown index is taken to reach.
constexpr uint32_t kArrayBytes = 512;

// In place of the number of a write.
constexpr uint32_t kNone = UINT32_MAX;
constexpr uint32_t kUnclear = UINT32_MAX - 1;

class MemoryFlow {
 public:
  MemoryFlow(const Snapshot& snapshot, const UntracedTimes& untraced, AccessLog& log,
             Conflicts& conflicts)
      : snapshot_(snapshot),
        untraced_(untraced),
        log_(log),
        accesses_(log.accesses),
        conflicts_(conflicts),
        sources_(accesses_.size(), kNone) {
    conflicts.resize(accesses_.size());
  }

  bool run() {
    size_t rounds =
        std::clamp<size_t>(kMostAccessesVisited / (accesses_.size() + 1), 4, kMostRounds);
    log_.terms.propagate();
    for (index(); rounds-- > 0; index()) {
      const bool has_learned = connect(0) || connect(1) || read_dump();
      if (!log_.terms.propagate() && !has_learned) break;
    }
    return verify();
  }

 private:
  struct Entry {
    uint32_t cell;
    uint32_t access;
    uint64_t begin;
  };

  [[nodiscard]] const Interval& time_of(uint32_t access) const {
    return log_.time_of(accesses_[access]);
  }
  [[nodiscard]] bool covers(const Entry& entry) const {
    return Cell{accesses_[entry.access].address, accesses_[entry.access].size} ==
           cells_[entry.cell];
  }

  // A value of one or two bytes is never a pointer, and seldom an index.
  static bool is_followed(const Access& access) {
    return access.kind == Access::kRead && (access.size == 4 || access.size == 8) &&
           !access.is_saved_register;
  }

  [[nodiscard]] std::array<std::optional<Term>, 2> arrays_written_by(const Access& access) const {
    if (access.kind != Access::kWrite || access.is_on_own_stack ||
        (access.size != 4 && access.size != 8))
      return {};
    return log_.terms.arrays_of(access.address);
  }

  // Of the slots on a thread's own stack, only those count that something else may have written.
  // The Machine has followed the others itself.
  void find_cells() {
    std::vector<Cell> slots;
    cells_.clear();
    for (Access& access : accesses_) {
      access.address = log_.terms.resolve(access.address);
      if (is_followed(access))
        (access.is_on_own_stack ? slots : cells_).push_back({access.address, access.size});
    }
    sort_unique(slots);
    std::vector<bool> is_written(slots.size());
    const auto mark = [&](uint32_t slot) { is_written[slot] = true; };
    for (const Access& access : accesses_) {
      if (access.is_on_own_stack || !access.changes_memory()) continue;
      for_each_overlapped(slots, access.address, std::min(access.size, Cell::kLargest), mark);
      for (const auto& array : arrays_written_by(access)) {
        if (array) for_each_overlapped(slots, *array, kArrayBytes, mark);
      }
    }
    for (size_t slot = 0; slot < slots.size(); ++slot) {
      if (is_written[slot]) cells_.push_back(slots[slot]);
    }
    sort_unique(cells_);
  }

  void index() {
    find_cells();
    entries_.clear();
    for (uint32_t number = 0; number < accesses_.size(); ++number) {
      const Access& access = accesses_[number];
      if (!access.changes_memory() && !is_followed(access)) continue;
      for_each_overlapped(cells_, access.address, access.size, [&](uint32_t cell) {
        const Entry entry{cell, number, time_of(number).begin};
        if (access.changes_memory() || covers(entry)) entries_.push_back(entry);
      });
      for (const auto& array : arrays_written_by(access)) {
        if (!array) continue;
        for_each_overlapped(cells_, *array, kArrayBytes, [&](uint32_t cell) {
          if (cells_[cell].size == access.size)
            entries_.push_back({cell, number, time_of(number).begin});
        });
      }
    }
    std::ranges::sort(entries_, {},
                      [](const Entry& e) { return std::tuple(e.cell, e.begin, e.access); });
    last_writes_.assign(accesses_.size(), kNone);
    for_each_cell([&](std::span<const Entry> entries) { find_last_writes(entries); });
  }

  template <typename Visit>
  void for_each_cell(Visit visit) const {
    for (auto first = entries_.begin(); first != entries_.end();) {
      const auto end = std::find_if(first, entries_.end(),
                                    [&](const Entry& entry) { return entry.cell != first->cell; });
      visit(std::span<const Entry>(std::exchange(first, end), end));
    }
  }

  // A read's last write is unclear if another thread's write overlaps either of the two in time.
  void find_last_writes(std::span<const Entry> entries) {
    uint32_t last = kNone;
    uint64_t end_of_writes = 0;
    uint64_t end_of_other_threads_writes = 0;
    for (const Entry& entry : entries) {
      const Access& access = accesses_[entry.access];
      const bool changes_thread = last != kNone && accesses_[last].thread != access.thread;
      if (access.changes_memory()) {
        if (changes_thread) end_of_other_threads_writes = end_of_writes;
        end_of_writes = std::max(end_of_writes, time_of(entry.access).end);
        last = entry.access;
        continue;
      }
      const bool is_clear = last == kNone || (end_of_other_threads_writes < time_of(last).begin &&
                                              (!changes_thread || end_of_writes < entry.begin));
      last_writes_[entry.access] = is_clear ? last : kUnclear;
    }
    // The next write, and the next by another thread than that one's.
    std::array<const Entry*, 2> next{};
    for (auto entry = entries.rbegin(); entry != entries.rend(); ++entry) {
      const Access& access = accesses_[entry->access];
      const bool is_same_thread =
          next[0] != nullptr && accesses_[next[0]->access].thread == access.thread;
      if (access.changes_memory()) {
        next = {&*entry, is_same_thread ? next[1] : next[0]};
      } else if (const Entry* foreign = next[is_same_thread ? 1 : 0];
                 foreign != nullptr && foreign->begin <= time_of(entry->access).end) {
        last_writes_[entry->access] = kUnclear;
      }
    }
  }

  [[nodiscard]] bool has_write(std::span<const Entry> entries) const {
    return std::ranges::any_of(
        entries, [&](const Entry& e) { return accesses_[e.access].changes_memory(); });
  }

  [[nodiscard]] bool is_open(uint32_t read, uint8_t most_conflicts) const {
    return accesses_[read].kind == Access::kRead && !accesses_[read].is_on_own_stack &&
           last_writes_[read] != kUnclear && conflicts_[read] <= most_conflicts;
  }

  bool connect(uint8_t most_conflicts) {
    bool has_learned = false;
    for_each_cell([&](std::span<const Entry> entries) {
      uint32_t holder = kNone;  // the latest access that has the cell's value
      for (const Entry& entry : entries) {
        if (accesses_[entry.access].changes_memory()) holder = covers(entry) ? entry.access : kNone;
        if (!is_open(entry.access, most_conflicts)) continue;
        const uint32_t source = std::exchange(holder, entry.access);
        if (source == kNone ||
            untraced_.overlap(
                {time_of(source).begin, std::max(time_of(source).end, time_of(entry.access).end)}))
          continue;
        if (!log_.terms.equate(accesses_[entry.access].value, accesses_[source].value)) continue;
        sources_[entry.access] = source;
        has_learned = true;
      }
    });
    return has_learned;
  }

  // A stack or a freed block may have changed unseen: pushes are not logged, and a filtered trace
  // leaves out the allocator.
  [[nodiscard]] bool may_have_been_reused(uint64_t address) const {
    const Block* block = snapshot_.calls().block_at(address, format::kForever);
    return (block != nullptr && block->freed_at != format::kForever) ||
           snapshot_.is_on_a_stack(address);
  }

  // What no thread wrote while all were traced is taken to have kept its value until the dump.
  bool read_dump() {
    bool has_learned = false;
    const uint64_t stopped_at =
        snapshot_.dump().trace_setup.value_or(format::TraceSetup()).stopped_at;
    for_each_cell([&](std::span<const Entry> entries) {
      const auto [address, size] = cells_[entries[0].cell];
      const uint32_t last = entries.back().access;
      if (!address.is_constant() || !is_open(last, 1) ||
          log_.terms.resolve(accesses_[last].value).is_constant() || has_write(entries))
        return;
      const auto module = snapshot_.module_at(address.offset);
      const bool is_fixed = module && !module->image->is_variable(address.offset - module->bias);
      if (!is_fixed && untraced_.overlap({time_of(last).begin, stopped_at - 1})) return;
      const auto value = snapshot_.read(address.offset, size);
      if (!value || (!module && may_have_been_reused(address.offset))) return;
      has_learned |= log_.terms.equate(accesses_[last].value, Term::constant(*value));
      from_dump_.push_back(last);
    });
    return has_learned;
  }

  [[nodiscard]] bool still_holds(uint32_t read) const {
    const uint32_t write = last_writes_[read];
    const uint32_t source = sources_[read];
    if (accesses_[read].is_on_own_stack)
      return write == kNone || (write != kUnclear && accesses_[write].is_on_own_stack);
    return source == kNone || source == write ||
           (write != kUnclear && accesses_[source].kind == Access::kRead &&
            last_writes_[source] == write);
  }

  bool verify() {
    bool holds = true;
    const auto conflict = [&](uint32_t read, uint8_t amount) {
      conflicts_[read] = static_cast<uint8_t>(conflicts_[read] + amount);
      holds = false;
    };
    std::ranges::sort(from_dump_);
    for_each_cell([&](std::span<const Entry> entries) {
      const bool is_written = has_write(entries);
      for (const Entry& entry : entries) {
        if (accesses_[entry.access].kind != Access::kRead) continue;
        if (is_written && std::ranges::binary_search(from_dump_, entry.access)) {
          conflict(entry.access, 2);
        } else if (!still_holds(entry.access)) {
          conflict(entry.access, 1);
        }
      }
    });
    return holds;
  }

  const Snapshot& snapshot_;
  const UntracedTimes& untraced_;
  AccessLog& log_;
  std::vector<Access>& accesses_;
  Conflicts& conflicts_;
  std::vector<Cell> cells_;
  std::vector<Entry> entries_;
  // By read.
  std::vector<uint32_t> last_writes_;
  std::vector<uint32_t> sources_;
  std::vector<uint32_t> from_dump_;
};

}  // namespace

bool follow_values_through_memory(const Snapshot& snapshot, const UntracedTimes& untraced,
                                  AccessLog& log, Conflicts& conflicts) {
  return MemoryFlow(snapshot, untraced, log, conflicts).run();
}

}  // namespace ptmon::decoder::addresses
