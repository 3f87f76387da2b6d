// From a probe's call to the accesses that it stands for.

#include "lab/runtime/probes/ranges.h"
#include "lab/runtime/probes/signals.h"
#include "lab/runtime/probes/survey.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {
namespace {

using patch::Site;

const Site& site_of(const ProbeFrame& frame) {
  int32_t distance = 0;
  __builtin_memcpy(&distance, reinterpret_cast<const void*>(frame.stub + patch::kSiteInNop),
                   sizeof distance);
  return *reinterpret_cast<const Site*>(frame.stub + static_cast<uint64_t>(distance));
}

void report(const Site& site, const patch::Header& header, const MemoryRange& range,
            const ProbeFrame& frame) {
  if (header.is_survey != 0) return survey_access(header, site, range);
  const uint64_t in_file = range.address - header.bias;
  if (range.action == Action::kRead &&
      (header.constants.contains(in_file) || header.relocated_constants.contains(in_file))) {
    return;
  }
  Event event{.site = site.key,
              .address = range.address,
              .size = static_cast<uint32_t>(std::min<uint64_t>(range.size, UINT32_MAX)),
              .action = range.action};
  if (site.shape != patch::Shape::kOperand) event.flags |= Event::kIsRange;
  if (site.has(Site::kIsQuiet)) event.flags |= Event::kIsQuiet;
  postponing_signals([&] { on_access(event, site.has(Site::kIsDivisible), frame); });
}

}  // namespace

void ptmon_lab_probe(ProbeFrame& frame) {
  const Site& site = site_of(frame);
  const patch::Header& header = header_of(site);
  frame.registers[format::kRip] = header.bias + offset_of(site.key);
  if (arena() == nullptr) return;
  if (site.has(Site::kIsStepped)) {
    return postponing_signals(
        [&] { on_step(reinterpret_cast<const patch::StepInfo&>(site), header, frame); });
  }
  if (site.shape >= patch::Shape::kEntry)
    return postponing_signals([&] { on_boundary(site, frame); });
  if (site.shape == patch::Shape::kOperand) {
    return report(site, header, {operand_address(site, header, frame), site.size, site.action},
                  frame);
  }
  for (const MemoryRange& range : ranges_of(site, frame)) {
    if (range.size != 0) report(site, header, range, frame);
  }
}

format::Registers registers_of(const ProbeFrame& frame) {
  format::Registers registers;
  for (unsigned number = 0; number < format::kRegisterCount; ++number) {
    registers.set(number, frame.registers[number]);
  }
  return registers;
}

// Reads by aligned words, so that it touches no page beyond the bytes.
bool peek(uint64_t address, uint64_t size, uint64_t& value) {
  const uint64_t offset = address % 8;
  const uint64_t count = size < 8 ? size : 8;
  uint64_t low = 0;
  uint64_t high = 0;
  if (count != 0 && !read_word(address - offset, low)) return false;
  if (offset + count > 8 && !read_word(address - offset + 8, high)) return false;
  value = offset == 0 ? low : low >> (8 * offset) | high << (64 - 8 * offset);
  if (count < 8) value &= (uint64_t{1} << (8 * count)) - 1;
  return true;
}

}  // namespace ptmon::lab::runtime
