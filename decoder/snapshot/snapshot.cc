#include "decoder/snapshot/snapshot.h"

#include <algorithm>
#include <cstring>

#include "analysis/symbols/source_position.h"
#include "common/binary/library_calls.h"
#include "common/binary/runtime.h"

namespace ptmon::decoder {
namespace {

constexpr int kLongestCallerSearch = 5;

bool is_runtime(const Dump::Module& module) {
  return module.head.role == format::ModuleRole::kLibrary
             ? x86::is_runtime_module(module.path)
             : module.head.role != format::ModuleRole::kExecutable;
}

// A name in namespace std does not tell std::thread::join, which came from libstdc++.a, from
// std::mutex::lock, which was compiled with the program and has to be analysed with it. The debug
// information does. Without that the symbol's binding does, since an inline function or an instance
// of a template is never global.
std::string_view linked_runtime_routine(symbols::Binary& binary, uint64_t offset) {
  symbols::DebugInfo* info = binary.debug_info();  // first, since it may bring more symbols
  const symbols::SymbolTable::Symbol* symbol = binary.symbols().containing(offset);
  if (symbol == nullptr || !x86::is_cxx_runtime_symbol(symbol->name)) return {};
  const auto frames = info != nullptr ? info->frames_at(offset) : std::vector<SourceFrame>();
  if (!frames.empty()) return x86::is_cxx_runtime_source(frames.back().file) ? symbol->name : "";
  return binary.symbols().is_global(*symbol) || !symbol->name.starts_with("_Z") ? symbol->name : "";
}

std::vector<uint64_t> addresses_of(std::span<const x86::Frame> frames) {
  std::vector<uint64_t> addresses;
  for (const x86::Frame& frame : frames) addresses.push_back(frame.site());
  return addresses;
}

}  // namespace

std::optional<uint64_t> word_in(std::span<const std::byte> bytes, uint64_t offset, size_t size) {
  if (offset > bytes.size() || bytes.size() - offset < size || size == 0) return std::nullopt;
  uint64_t value = 0;
  std::memcpy(&value, &bytes[offset], std::min(size, sizeof value));
  return value;
}

Snapshot::Snapshot(const Dump& dump, Binaries& binaries, Catalog& catalog,
                   std::optional<Seconds> time_limit)
    : dump_(dump), binaries_(binaries), catalog_(catalog), limits_(time_limit) {}

const Dump::Module* Snapshot::record_at(uint64_t address) const {
  const auto last_seen = [](const Dump::Module& module) {
    return module.head.unloaded_at != 0 ? module.head.unloaded_at : format::kForever;
  };
  const Dump::Module* found = nullptr;
  for (const Dump::Module& module : dump_.modules) {
    if (address >= module.head.begin && address < module.head.end && last_seen(module) >= time_ &&
        (found == nullptr || last_seen(module) < last_seen(*found))) {
      found = &module;
    }
  }
  return found;
}

const Dump::Module* Snapshot::record_of(const format::BuildId& id) const {
  const auto found = std::ranges::find(
      dump_.modules, id, [](const Dump::Module& module) { return module.head.build_id; });
  return found != dump_.modules.end() ? &*found : nullptr;
}

symbols::Binary* Snapshot::binary_of(const Dump::Module& module) const {
  symbols::Binary* binary = binaries_.find(dump_, module);
  if (binary != nullptr && binary->image().lacks_runtime_names() && !is_runtime(module)) {
    binary->image().name_runtime_with(
        [binary](uint64_t offset) { return linked_runtime_routine(*binary, offset); });
  }
  return binary;
}

symbols::Binary* Snapshot::binary_at(uint64_t address) const {
  const Dump::Module* module = record_at(address);
  return module != nullptr ? binary_of(*module) : nullptr;
}

std::string_view Snapshot::routine_name_at(uint64_t address) const {
  symbols::Binary* binary = binary_at(address);
  const symbols::SymbolTable::Symbol* symbol =
      binary != nullptr ? binary->symbols().containing(address - record_at(address)->head.bias)
                        : nullptr;
  std::string_view name = symbol != nullptr ? symbol->name : std::string_view();
  // glibc has a second name for each routine of its allocator.
  if (constexpr std::string_view kAlias = "__libc_"; name.starts_with(kAlias))
    name.remove_prefix(kAlias.size());
  return name;
}

bool Snapshot::is_in_monitor(uint64_t address) const {
  const Dump::Module* module = record_at(address);
  return module != nullptr && module->head.role == format::ModuleRole::kMonitor;
}

bool Snapshot::is_on_a_stack(uint64_t address) const {
  return !stack_index_.owners_of(address).empty();
}

std::optional<x86::Placement> Snapshot::module_at(uint64_t address) const {
  const Dump::Module* module = record_at(address);
  const symbols::Binary* binary = module != nullptr ? binary_of(*module) : nullptr;
  if (binary == nullptr) return std::nullopt;
  const x86::Image& image = binary->image();
  const uint64_t bias = module->head.bias;
  return x86::Placement{&image, bias,
                        is_runtime(*module) || !image.linked_runtime_at(address - bias).empty()};
}

std::optional<uint64_t> Snapshot::read(uint64_t address, size_t size) const {
  std::array<std::byte, 8> bytes{};
  const auto wanted = std::span(bytes).first(std::min(size, bytes.size()));
  if (dump_.read_memory(address, wanted) == wanted.size()) return word_in(bytes, 0, wanted.size());
  // A constant that the dump lacks is in the module's file. A pointer there has not been relocated.
  const auto module = module_at(address);
  if (!module || module->image->is_variable(address - module->bias) ||
      (size == 8 && module->bias != 0) ||
      !module->image->import_in_slot(address - module->bias).empty()) {
    return std::nullopt;
  }
  return word_in(module->image->bytes_at(address - module->bias), 0, size);
}

std::optional<uint64_t> Snapshot::find_export(std::string_view name) const {
  for (const Dump::Module& module : dump_.modules) {
    if (module.head.unloaded_at != 0 || is_runtime(module)) continue;
    const symbols::Binary* binary = binary_of(module);
    if (const auto offset = binary != nullptr ? binary->image().find_export(name) : std::nullopt) {
      return module.head.bias + *offset;
    }
  }
  return std::nullopt;
}

std::optional<uint64_t> Snapshot::block_allocated_by(uint64_t return_address) const {
  const std::vector<const Block*> blocks = calls().blocks_from(return_address);
  return blocks.size() == 1 ? std::optional(blocks[0]->address) : std::nullopt;
}

std::optional<uint64_t> Snapshot::thread_argument_of(uint64_t routine) const {
  std::optional<uint64_t> argument;
  for (const auto& [number, thread] : dump_.threads) {
    if (thread.head.start_routine != routine) continue;
    if (argument && argument != thread.head.start_argument) return std::nullopt;
    argument = thread.head.start_argument;
  }
  return argument;
}

x86::ReadWord Snapshot::words_at_dump() const {
  return [this](uint64_t address) { return read(address, 8); };
}

x86::ReadWord Snapshot::words_at(const Dump::Hit& hit) {
  return
      [&hit](uint64_t address) { return word_in(hit.stack, address - hit.head.registers.sp(), 8); };
}

const std::vector<x86::Frame>& Snapshot::stack_of(ThreadId thread) const {
  const auto [entry, fresh] = stacks_.try_emplace(thread);
  if (const auto record = dump_.threads.find(thread); fresh && record != dump_.threads.end()) {
    entry->second = x86::unwind(*this, {record->second.head.registers, true}, words_at_dump());
  }
  return entry->second;
}

std::vector<x86::Frame> Snapshot::stack_of(const Dump::Hit& hit) const {
  return x86::unwind(*this, {hit.head.registers, true}, words_at(hit));
}

Site Snapshot::describe(const Dump::Module& module, uint64_t offset) const {
  Site site;
  site.build_id = module.head.build_id;
  site.offset = offset;
  site.module = module.path;
  site.is_user_code = !is_runtime(module);
  symbols::Binary* binary = binary_of(module);
  if (binary == nullptr) return site;
  if (!binary->image().linked_runtime_at(offset).empty()) site.is_user_code = false;
  // The runtime's debug files are large, and its lines are never the answer.
  symbols::DebugInfo* info = site.is_user_code ? binary->debug_info() : nullptr;
  if (const auto frame = info != nullptr ? symbols::source_position(*info, binary->image(), offset)
                                         : std::nullopt) {
    site.is_user_code = x86::is_user_file(frame->file);
    site.function = frame->function;
    if (frame->line > 0) site.file = frame->file;
    site.line = frame->line;
    site.inlined = info->frames_at(offset);
    if (site.inlined.size() < 2) site.inlined.clear();
    const auto own = std::ranges::find(site.inlined, site.function, &SourceFrame::function);
    if (own != site.inlined.end() && own->file == frame->file) own->line = frame->line;
  }
  // The linker adds the entry point to every program, and nobody has written it.
  const auto entry = binary->image().code_range_at(binary->image().entry_point());
  if (module.head.role == format::ModuleRole::kExecutable && entry && entry->contains(offset))
    site.is_user_code = false;
  if (const auto* symbol = site.function.empty() ? binary->symbols().containing(offset) : nullptr) {
    site.function = symbols::readable_name(symbol->name);
    // No hook stands in front of a linked-in operator new, so analyses must follow it to its call
    // of malloc. Still, it is not the user's.
    const x86::CallEffect effect = x86::effect_of(symbol->name);
    if (effect == x86::CallEffect::kAllocates || effect == x86::CallEffect::kFrees)
      site.is_user_code &= !binary->image().embeds_cxx_runtime();
  }
  return site;
}

std::optional<x86::Point> Snapshot::point_of(SiteId id) const {
  const Site& site = catalog_.site(id);
  const Dump::Module* module = record_of(site.build_id);
  return module != nullptr ? point_at(module->head.bias + site.offset) : std::nullopt;
}

SiteId Snapshot::site_at(uint64_t address) const {
  const Dump::Module* module = record_at(address);
  if (module == nullptr) return kNoSite;
  if (const auto point = point_at(address)) address = point->address();
  const uint64_t offset = address - module->head.bias;
  if (const auto known = catalog_.find_site(module->head.build_id, offset)) return *known;
  return catalog_.add_site(describe(*module, offset));
}

std::vector<SiteId> Snapshot::sites_at(std::span<const uint64_t> addresses) const {
  std::vector<SiteId> sites;
  for (const uint64_t address : addresses) {
    if (!is_in_monitor(address)) sites.push_back(site_at(address));
  }
  return sites;
}

std::vector<SiteId> Snapshot::sites_at(std::span<const x86::Frame> frames) const {
  return sites_at(addresses_of(frames));
}

SiteId Snapshot::user_site(std::span<const uint64_t> addresses) const {
  SiteId best = kNoSite;
  for (const uint64_t address : addresses) {
    if (is_in_monitor(address)) continue;
    const SiteId id = site_at(address);
    if (catalog_.site(id).is_user_code) return id;
    if (best == kNoSite || (catalog_.site(best).file.empty() && !catalog_.site(id).file.empty()))
      best = id;
  }
  return addresses.empty()
             ? best
             : sole_user_caller(addresses.back(), kLongestCallerSearch).value_or(best);
}

// A template of the standard library that was not inlined often has a single caller.
std::optional<SiteId> Snapshot::sole_user_caller(uint64_t address, int depth) const {
  const auto module = module_at(address);
  const auto point = module && !module->is_runtime && depth > 0 ? point_at(address) : std::nullopt;
  if (!point) return std::nullopt;
  std::optional<SiteId> sole;
  for (const x86::Instruction& call : point->function->callers()) {
    std::optional<SiteId> site = site_at(module->bias + call.address);
    if (!catalog_.site(*site).is_user_code)
      site = sole_user_caller(module->bias + call.address, depth - 1);
    if (!site || (sole && catalog_.position(*sole) != catalog_.position(*site)))
      return std::nullopt;
    sole = site;
  }
  return sole;
}

SiteId Snapshot::user_site(std::span<const x86::Frame> frames) const {
  return user_site(addresses_of(frames));
}

}  // namespace ptmon::decoder
