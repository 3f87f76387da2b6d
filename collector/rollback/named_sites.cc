#include "collector/rollback/named_sites.h"

#include "collector/dump/status_records.h"
#include "collector/host/announce.h"
#include "collector/host/process.h"
#include "collector/loader/modules.h"
#include "collector/rollback/detour.h"
#include "collector/rollback/symbol_file.h"
#include "collector/rollback/workspace.h"
#include "recovery/static_site.h"

namespace ptmon::collector {
namespace {

using recovery::FixSite;
using recovery::LoadedCode;

PTMON_PER_RUN std::atomic<uint32_t> unloading = 0;
PTMON_PER_RUN std::atomic<uint32_t> scanning = 0;
PTMON_PER_RUN std::atomic<uint32_t> patching = 0;
constinit std::atomic<bool> has_overtaken_patcher = false;
constinit std::atomic<bool> has_unloaded = false;

// These belong to the thread that scans.
constinit ModuleWalker walker;
constinit std::array<uint64_t, 1024> scanned_modules{};
constinit size_t scanned_count = 0;
constinit uint64_t found_functions = 0;  // a bit for each name
constinit uint64_t found_fixes = 0;
constinit os::Message problems;

void complain(std::string_view variable, std::string_view item, std::string_view problem,
              std::string_view more = "") {
  problems << "ptmon: " << variable << ": " << item << ": " << problem << more << ".\n";
}

void detour_function(recovery::Search& search, LoadedCode& code, std::string_view name,
                     uint64_t address) {
  if (has_detour(code, address)) return;
  const recovery::Body& body = search.bodies().at(address);
  std::string_view problem;
  if (code.is_libc_or_monitor(address)) {
    problem = "it belongs to the C library. Name the program's own function";
  } else if (!recovery::starts_range(code, address) || body.flaw != recovery::Refusal::kNone) {
    problem = "that is not the start of a function that can be analysed";
  } else if (can_return_quietly(body)) {
    problem =
        "it can return at once, so a call of it is no failure. Name the function that it calls "
        "when it fails";
  } else {
    problem = install_detour(code, body);
  }
  if (!problem.empty()) complain("PTMON_ASSERT_FUNCTIONS", name, problem);
}

void find_functions(recovery::Search& search, LoadedCode& code) {
  const format::Module& module = walker.module();
  if (process.options.assert_functions.empty() || module.role == format::ModuleRole::kMonitor)
    return;
  const bool is_executable = module.role == format::ModuleRole::kExecutable;
  const SymbolFile file(is_executable ? "/proc/self/exe" : walker.path().data());
  std::string_view list = process.options.assert_functions.view();
  for (uint64_t bit = 1; !list.empty(); bit <<= 1) {
    const std::string_view name = os::take_item(list, ',');
    const auto found_at = [&](uint64_t offset) {
      found_functions |= bit;
      detour_function(search, code, name, module.bias + offset);
    };
    if (const auto place = FixSite::parse(name)) {
      if (place->module == os::file_name(walker.path())) found_at(place->offsets[0]);
    } else if (file.has_segments(walker.segments())) {
      file.for_each_function([&](std::string_view symbol, uint64_t offset) {
        if (recovery::symbol_names_function(symbol, name)) found_at(offset);
      });
    }
  }
}

recovery::Verdict find_checkpoint(recovery::Search& search, LoadedCode& code, const FixSite& fix,
                                  recovery::Region& region) {
  std::array<uint64_t, patches.items.size()> assert_functions{};
  for (size_t i = 0; i < patches.count; ++i) assert_functions[i] = patches.items[i].address;
  std::optional<recovery::Site> site;
  for (const uint64_t offset : fix.offsets) {
    const uint64_t address = walker.module().bias + offset;
    const auto instruction = x86::decode(code.bytes_at(address), address);
    if (!instruction) return {recovery::Refusal::kNotASite, address};
    if (site) {
      site->frames.add(instruction->end());
      continue;
    }
    site = site_for(*instruction, search.callees().target_of(*instruction),
                    std::span(assert_functions).first(patches.count));
    if (!site) return {recovery::Refusal::kNotASite, address};
  }
  site->depth = process.options.recover_depth;
  site->checkpoint = recovery::Site::kAnywhere;
  return search.find(*site, nullptr, region);
}

void find_fixes(recovery::Search& search, LoadedCode& code) {
  std::string_view list = process.options.fix_sites.view();
  for (size_t index = 0; !list.empty(); ++index) {
    const std::string_view text = os::take_item(list, ',');
    const auto fix = FixSite::parse(text);
    if (!fix || fix->module != os::file_name(walker.path())) continue;
    found_fixes |= uint64_t{1} << index;
    recovery::Region region;
    const recovery::Verdict verdict = find_checkpoint(search, code, *fix, region);
    if (verdict.accepts()) {
      checkpoint_addresses[index] = region.point;
    } else {
      complain("PTMON_FIX", text, text_of(verdict.refusal).reason,
               ". `ptmon audit` lists the sites of this build");
    }
  }
}

void note_missing(std::string_view variable, std::string_view list, uint64_t found,
                  std::string_view advice) {
  for (; !list.empty(); found >>= 1) {
    const std::string_view item = os::take_item(list, ',');
    if ((found & 1) == 0 && !item.empty())
      complain(variable, item, "not in any module so far. ", advice);
  }
}

// Whether the walker's module has yet to be scanned, and is ready for that.
bool claim_module() {
  const format::Module& module = walker.module();
  const uint64_t key = module.begin ^ module.end << 16;
  const auto scanned = std::span(scanned_modules).first(scanned_count);
  // The loader lists a module before it has relocated it, and may yet fail and unmap it.
  if (std::find(scanned.begin(), scanned.end(), key) != scanned.end() ||
      scanned_count == scanned_modules.size() || !loaded_code().module_offset_of(module.begin)) {
    return false;
  }
  scanned_modules[scanned_count++] = key;
  return true;
}

}  // namespace

void find_named_sites() {
  const Options& options = process.options;
  if (!options.recovers() || (options.assert_functions.empty() && options.fix_sites.empty()))
    return;
  if (scanning.exchange(1) != 0) return;
  static constinit bool is_first = true;
  problems.clear();
  if (unloading == 0 && has_unloaded.exchange(false)) scanned_count = 0;
  for (walker.rewind(is_first ? 0 : permanent_modules.count); unloading == 0 && walker.next();) {
    if (!claim_module()) continue;
    search_workspace.use([](recovery::Search& search, LoadedCode& code) {
      find_functions(search, code);
      search.start(code);
      find_fixes(search, code);
    });
  }
  if (std::exchange(is_first, false)) {
    note_missing("PTMON_ASSERT_FUNCTIONS", options.assert_functions.view(), found_functions,
                 "In a stripped binary, give MODULE+0xOFFSET");
    note_missing("PTMON_FIX", options.fix_sites.view(), found_fixes, "Give the module's file name");
  }
  status_notes.recovery << problems.view();
  announce(problems.view());
  scanning = 0;
  os::wake_all(scanning);
}

UnloadingScope::UnloadingScope() {
  ++unloading;
  os::wait_until(scanning, 5 * os::kSecond, [](uint32_t state) { return state == 0; });
  // Waits are counted, and not time, so that freezing the process does not use up the limit.
  for (int waits = 0; waits < 300; ++waits) {
    if (os::wait_until(patching, 100 * os::kMillisecond, [](uint32_t state) { return state == 0; }))
      return;
  }
  has_overtaken_patcher = true;
}

// A module that comes back to the same place has lost its detours.
UnloadingScope::~UnloadingScope() {
  has_unloaded = true;
  ++unloadings;
  --unloading;
}

PatchingScope::PatchingScope() : is_alone_(patching.exchange(1) == 0 && unloading == 0) {}

bool PatchingScope::has_lapsed() { return has_overtaken_patcher; }

PatchingScope::~PatchingScope() {
  has_overtaken_patcher = false;
  patching = 0;
  os::wake_all(patching);
}

}  // namespace ptmon::collector
