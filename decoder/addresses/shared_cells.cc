#include "decoder/addresses/shared_cells.h"

namespace ptmon::decoder::addresses {
namespace {

constexpr size_t kMostEvents = 200'000;
constexpr size_t kMostEventsOfCell = 4'096;
constexpr uint8_t kLoneCellsOfInstruction = 4;
constexpr uint64_t kLargestLibraryAccess = 1 << 20;

// Null pointers, constants, the GOT and the runtime's own data are no variables of the program.
bool can_be_variable(const Snapshot& snapshot, Term address) {
  if (!address.is_constant()) return true;
  const auto module = snapshot.module_at(address.offset);
  if (!module) return !is_wild(address.offset);
  const uint64_t in_file = address.offset - module->bias;
  return !module->is_runtime && module->image->is_variable(in_file) &&
         module->image->import_in_slot(in_file).empty();
}

// Where accesses of several widths overlap, the narrowest are the fields.
std::vector<Cell> narrowest_cells(const Snapshot& snapshot, const Emulation& emulation) {
  constexpr uint32_t kWidestVector = 64;
  std::vector<Cell> all;
  for (const Access& access : emulation.log.accesses) {
    if (access.is_on_own_stack || !is_programs(emulation, access)) continue;
    for (uint32_t done = 0; done < std::min(access.size, kWidestVector); done += Cell::kLargest)
      all.push_back({access.address.plus(done), std::min(access.size - done, Cell::kLargest)});
  }
  sort_unique(all);
  std::vector<Cell> cells;
  for (const Cell& cell : all) {
    if (cells.empty() || !cells.back().reaches(cell.address)) {
      if (can_be_variable(snapshot, cell.address)) cells.push_back(cell);
    } else if (cell.size < cells.back().size) {
      cells.back() = cell;
    }
  }
  return cells;
}

std::vector<CellHistory> histories_of(const std::vector<Cell>& cells, Emulation& emulation) {
  AccessLog& log = emulation.log;
  std::vector<CellHistory> histories;
  histories.reserve(cells.size());
  for (const Cell& cell : cells) histories.push_back({cell, {}});
  for (uint32_t number = 0; number < log.accesses.size(); ++number) {
    const Access& access = log.accesses[number];
    if (!is_programs(emulation, access)) continue;
    uint64_t size = access.size;
    if (access.kind >= Access::kLibraryRead) {
      const Term given = log.terms.resolve(access.value);
      size = given.is_constant() ? std::min(given.offset, kLargestLibraryAccess) : 1;
    }
    for_each_overlapped(cells, access.address, size,
                        [&](uint32_t cell) { histories[cell].accesses.push_back(number); });
  }
  return histories;
}

// `order` keeps each thread's accesses in their order. A series is a run by one thread in it.
std::vector<uint32_t> ends_of_series(const AccessLog& log, std::span<const uint32_t> order) {
  std::vector<uint32_t> kept;
  for (auto first = order.begin(); first != order.end();) {
    const ThreadId thread = log.accesses[*first].thread;
    std::map<std::tuple<uint32_t, uint32_t, bool>, std::pair<uint32_t, uint32_t>> ends;
    for (; first != order.end() && log.accesses[*first].thread == thread; ++first) {
      const Access& access = log.accesses[*first];
      ends.try_emplace({access.code, access.context, writes(access)}, *first, *first)
          .first->second.second = *first;
    }
    for (const auto& [instruction, both] : ends) {
      kept.push_back(both.first);
      if (both.second != both.first) kept.push_back(both.second);
    }
  }
  return kept;
}

void thin_out(const AccessLog& log, bool is_shared, CellHistory& history) {
  std::vector<uint32_t>& accesses = history.accesses;
  const auto sort_by_time = [&] {
    std::ranges::sort(accesses, {}, [&](uint32_t number) {
      return std::pair(log.time_of(log.accesses[number]).end, number);
    });
  };
  if (is_shared) sort_by_time();
  accesses = ends_of_series(log, accesses);
  sort_by_time();
  history.lacks_early_ones = accesses.size() > kMostEventsOfCell;
  if (history.lacks_early_ones)
    accesses.erase(accesses.begin(), accesses.end() - kMostEventsOfCell);
}

}  // namespace

bool is_programs(const Emulation& emulation, const Access& access) {
  if (access.kind == Access::kChange) return false;
  const Code& code = emulation.code[access.code];
  return code.owner == Owner::kProgram && !code.instruction.memory[0].thread_local_storage;
}

std::vector<CellHistory> histories_worth_keeping(const Snapshot& snapshot, Emulation& emulation) {
  const AccessLog& log = emulation.log;
  std::vector<CellHistory> all = histories_of(narrowest_cells(snapshot, emulation), emulation);
  std::vector<std::tuple<uint64_t, uint32_t, size_t>> latest_first;
  for (size_t i = 0; i < all.size(); ++i) {
    std::tuple<uint64_t, uint32_t, size_t> latest;
    for (const uint32_t number : all[i].accesses)
      latest = std::max(latest, {log.time_of(log.accesses[number]).begin, number, i});
    if (!all[i].accesses.empty()) latest_first.push_back(latest);
  }
  std::sort(latest_first.rbegin(), latest_first.rend());

  std::vector<CellHistory> kept;
  std::map<std::pair<ThreadId, uint32_t>, uint8_t> lone_cells;
  size_t events = 0;
  for (const auto& [time, last, index] : latest_first) {
    CellHistory& history = all[index];
    const auto& numbers = history.accesses;
    const bool is_shared =
        log.accesses[numbers.front()].thread != log.accesses[numbers.back()].thread &&
        std::ranges::any_of(numbers, [&](uint32_t number) { return writes(log.accesses[number]); });
    if (!is_shared) {
      uint8_t& count = lone_cells[{log.accesses[last].thread, log.accesses[last].code}];
      if (count == kLoneCellsOfInstruction) continue;
      ++count;
    }
    thin_out(log, is_shared, history);
    if ((events += history.accesses.size()) > kMostEvents) break;
    kept.push_back(std::move(history));
  }
  return kept;
}

}  // namespace ptmon::decoder::addresses
