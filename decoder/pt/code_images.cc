#include "decoder/pt/code_images.h"

#include <algorithm>
#include <span>

namespace ptmon::decoder::pt {
namespace {

constexpr size_t kMostImages = 256;

// Sections that stay mapped keep libipt's cache of their blocks.
constexpr uint64_t kMappedBytes = 512 << 20;

// How many of the items have begun by `time`. Lowers `until` to the start of the next one.
template <typename Item>
size_t count_begun(const std::vector<Item>& items, uint64_t Item::*start, uint64_t time,
                   uint64_t& until) {
  const auto next = std::ranges::upper_bound(items, time, {}, start);
  if (next != items.end()) until = std::min(until, (*next).*start);
  return static_cast<size_t>(next - items.begin());
}

}  // namespace

CodeImages::Image CodeImages::build(const Program* program, size_t mapped) {
  Image image(pt_image_alloc(nullptr), pt_image_free);
  if (program == nullptr) return image;
  pt_iscache_set_limit(sections_.get(), kMappedBytes);
  const std::span<const Mapping> all = program->mappings;
  const auto add = [&](const Mapping& mapping, std::span<const Mapping> newer) {
    const bool is_hidden = std::ranges::any_of(newer, [&](const Mapping& other) {
      return other.file.empty() && other.address < mapping.address + mapping.size &&
             mapping.address < other.address + other.size;
    });
    if (mapping.file.empty() || is_hidden) return;
    const int section = pt_iscache_add_file(sections_.get(), mapping.file.c_str(),
                                            mapping.file_offset, mapping.size, mapping.address);
    if (section > 0) pt_image_add_cached(image.get(), sections_.get(), section, nullptr);
  };
  // The trace's clock lags a little, so later mappings count too, wherever nothing else is.
  for (size_t i = all.size(); i-- > mapped;) add(all[i], all.first(i));
  for (size_t i = 0; i < mapped; ++i) add(all[i], all.first(mapped).subspan(i + 1));
  return image;
}

CodeImages::Context CodeImages::at(const Stream& stream, uint64_t time) {
  Context context{.tid = stream.tid, .until = format::kForever};
  if (const auto switches = stream.cpu ? trace_.switches.find(*stream.cpu) : trace_.switches.end();
      switches != trace_.switches.end()) {
    context.switches_before = count_begun(switches->second, &Switch::time, time, context.until);
    context.tid = switches->second[std::max<size_t>(context.switches_before, 1) - 1].tid;
  }
  const auto process = trace_.process_of.find(context.tid);
  const auto programs =
      trace_.programs.find(process != trace_.process_of.end() ? process->second : context.tid);
  const Program* program = nullptr;
  size_t mapped = 0;
  if (programs != trace_.programs.end() && !programs->second.empty()) {
    const size_t count = count_begun(programs->second, &Program::since, time, context.until);
    program = &programs->second[std::max<size_t>(count, 1) - 1];
    mapped = count_begun(program->mappings, &Mapping::time, time, context.until);
  }
  auto image = images_.find({program, mapped});
  if (image == images_.end()) {
    if (images_.size() == kMostImages) images_.clear();
    image = images_.emplace(std::pair(program, mapped), build(program, mapped)).first;
  }
  context.image = image->second.get();
  return context;
}

}  // namespace ptmon::decoder::pt
