#include "tests/support/machine/address_oracle.h"

#include <deque>
#include <fstream>

#include "decoder/addresses/shared_cells.h"
#include "decoder/pt/dump_trace.h"

namespace ptmon::testing {

namespace emulator = decoder::addresses;

TrueSteps read_true_steps(const std::filesystem::path& machine) {
  TrueSteps threads;
  std::ifstream file(machine / "steps", std::ios::binary);
  for (TrueStep step{}; file.read(reinterpret_cast<char*>(&step), sizeof step);)
    threads[static_cast<uint32_t>(step.tid)].push_back(step);
  return threads;
}

// The nth access by an instruction in a thread's log is that of its nth step.
AddressTally tally_addresses(const decoder::Dump& dump, const TrueSteps& truth) {
  decoder::Binaries binaries;
  Catalog catalog;
  decoder::Snapshot snapshot(dump, binaries, catalog);
  const BranchTrace trace = decoder::DumpTrace(snapshot).decode({});
  const emulator::Emulation emulated = emulator::emulate(snapshot, trace, UINT32_MAX);
  std::map<std::pair<uint32_t, uint64_t>, std::deque<uint64_t>> addresses;
  for (const auto& [tid, steps] : truth) {
    for (const TrueStep& step : steps) addresses[{tid, step.address}].push_back(step.data_address);
  }
  AddressTally tally{.instructions = emulated.instructions, .wrong = {}};
  std::map<uint32_t, uint64_t> unknowns{{0, 0}};
  uint64_t bytes_of_step = 0;
  for (const emulator::Access& access : emulated.log.accesses) {
    if (access.kind > emulator::Access::kWrite || !emulator::is_programs(emulated, access))
      continue;
    const x86::Instruction& instruction = emulated.code[access.code].instruction;
    if (instruction.repeats || instruction.memory[1].accesses() ||
        emulator::writes(access) != (instruction.store() != nullptr))
      continue;
    // A vector is moved as two words.
    if ((bytes_of_step += access.size) < instruction.access()->size) continue;
    const uint64_t skipped = std::exchange(bytes_of_step, 0) - access.size;
    std::deque<uint64_t>& rest =
        addresses[{dump.threads.at(access.thread).head.tid, instruction.address}];
    if (rest.empty()) throw std::runtime_error("an access that never ran");
    const uint64_t unknown = rest.front() + skipped - access.address.offset;
    rest.pop_front();
    if (unknowns.try_emplace(access.address.unknown, unknown).first->second != unknown)
      ++tally.wrong[catalog.position(snapshot.site_at(instruction.address))];
    tally.accesses += access.is_on_own_stack ? 0 : 1;
    tally.known += !access.is_on_own_stack && access.address.is_constant() ? 1 : 0;
  }
  return tally;
}

}  // namespace ptmon::testing
