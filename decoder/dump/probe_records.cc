#include "decoder/dump/probe_records.h"

#include <algorithm>

namespace ptmon::decoder::probe_log {

bool Records::is_consistent() const {
  const auto is_memory = [](const format::Cell& cell) {
    return cell.address + cell.size > cell.address;
  };
  const auto is_known = [&](const format::ProbedAccess& access) {
    return access.site < sites.size() && access.cell < cells.size();
  };
  const auto has_steps = [&](const format::Reversal& reversal) {
    return reversal.first < steps.size() && reversal.then < steps.size();
  };
  return calls.is_consistent() && std::all_of(cells.begin(), cells.end(), is_memory) &&
         std::all_of(accesses.begin(), accesses.end(), is_known) &&
         std::all_of(reversals.begin(), reversals.end(), has_steps);
}

}  // namespace ptmon::decoder::probe_log
