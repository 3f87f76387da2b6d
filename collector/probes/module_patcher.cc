#include "collector/probes/module_patcher.h"

#include <algorithm>

#include "collector/probes/mappings.h"
#include "collector/rollback/named_sites.h"
#include "collector/rollback/workspace.h"
#include "collector/state/probe_log.h"

namespace ptmon::collector {
namespace {

using format::SiteRefusal;

bool holds(uintptr_t address, const void* bytes, size_t size) {
  return std::memcmp(reinterpret_cast<const void*>(address), bytes, size) == 0;
}

bool is_written(const CodeEdit& edit) {
  return holds(edit.address, edit.bytes.data(), edit.bytes.size());
}

const Elf64_Phdr* code_segment_at(recovery::Code& code, uintptr_t address) {
  const recovery::Code::Layout layout = code.layout_of(address);
  const auto found = std::ranges::find_if(layout.segments, [&](const Elf64_Phdr& segment) {
    return segment.p_type == PT_LOAD && address - layout.bias - segment.p_vaddr < segment.p_filesz;
  });
  return found != layout.segments.end() && found->p_flags == (PF_R | PF_X) ? &*found : nullptr;
}

// The file at a module's path may have been replaced since. Pages from that one would vanish when
// it is cut short, as by `cp`. Only a mapping of it shows its identity in the same terms as the
// module's.
class ModuleFile {
 public:
  explicit ModuleFile(const char* path)
      : file_(os::sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC | O_NONBLOCK)),
        page_(os::sys(SYS_mmap, nullptr, os::kPageSize, PROT_NONE, MAP_PRIVATE, file_.get(), 0)) {}
  ModuleFile(const ModuleFile&) = delete;
  ModuleFile& operator=(const ModuleFile&) = delete;
  ~ModuleFile() {
    if (page_ >= 0) os::sys(SYS_munmap, page_, os::kPageSize);
  }

  // -1 unless it is the file that is mapped at the address.
  [[nodiscard]] int descriptor_for(const Mappings& mappings, uintptr_t address) const {
    const std::string_view own = mappings.file_at(static_cast<uintptr_t>(page_));
    return !own.empty() && own == mappings.file_at(address) ? file_.get() : -1;
  }

 private:
  os::Descriptor file_;
  long page_;
};

// Lets a rollback read the code as it was. Call it between searches, before the edit is made.
bool keep_original(recovery::Code& code, const CodeEdit& edit) {
  recovery::Code::Patch patch{.address = edit.address,
                              .size = static_cast<uint8_t>(edit.bytes.size())};
  std::memcpy(&patch.patched_word, edit.bytes.data(), edit.bytes.size());
  for (size_t i = 0; i < patch.original.size(); ++i)
    patch.original[i] = code.read<std::byte>(edit.address + i).value_or(std::byte{});
  if (std::ranges::any_of(probe_patches.used(), [&](const recovery::Code::Patch& known) {
        return known.address == patch.address && known.patched_word == patch.patched_word &&
               known.original == patch.original;
      }))
    return true;
  if (probe_patches.count == probe_patches.items.size()) return false;
  probe_patches.items[probe_patches.count] = patch;
  ++probe_patches.count;
  return true;
}

}  // namespace

// The state of one call of `arm`.
struct ModulePatcher::Pass {
  ModuleFile file;
  Mappings mappings = Mappings::read();
  recovery::LoadedCode code = loaded_code();
  Listing listing{code};
  std::vector<Run> runs = {};
  std::map<uintptr_t, CodeEdit> edits = {};  // that the runs need
  std::set<uintptr_t> probed = {};
};

const ModulePatcher::BoundHole* ModulePatcher::hole_over(uintptr_t begin, uintptr_t end) const {
  for (const auto& [anchor, bound] : holes_) {
    if (bound.hole.begin < end && begin < bound.hole.end()) return &bound;
  }
  return nullptr;
}

// Whether a copy may run in its place. Not if a detour or another tool has changed it.
bool ModulePatcher::can_move(Pass& pass, const ListedOp& op) const {
  const auto anchor = anchors_.find(op.address);
  const BoundHole* bound = hole_over(op.address, op.end());
  const bool is_checkpoint = std::ranges::any_of(
      checkpoint_addresses, [&](const auto& address) { return address == op.address; });
  return op.is_ordinary && !is_checkpoint && pass.mappings.is_plain_code(op.address, op.end()) &&
         (holds(op.address, pass.code.bytes_at(op.address).data(), op.length) ||
          (anchor != anchors_.end() && is_written(anchor->second)) ||
          (bound != nullptr && is_written(bound->edit)));
}

void ModulePatcher::check(Pass& pass, WantedSite& site) const {
  const ListedOp* op = pass.listing.op_at(site.address);
  const auto bytes = pass.code.bytes_at(site.address);
  if (site.expected.empty() || bytes.size() < site.expected.size() ||
      !std::ranges::equal(site.expected, bytes.first(site.expected.size()))) {
    site.refusal = SiteRefusal::kOtherBytes;
  } else if (op == nullptr) {
    site.refusal = SiteRefusal::kUnreadable;
  } else if (code_segment_at(pass.code, site.address) == nullptr ||
             pass.code.is_libc_or_monitor(site.address) ||
             !can_probe(pass.code, *op, site.planned) || !can_move(pass, *op)) {
    site.refusal = SiteRefusal::kUnsupported;
  } else {
    site.refusal = SiteRefusal::kNone;
    pass.probed.insert(site.address);
  }
}

// The instruction that is evicted may be an anchor already. Its edit is then replaced by the
// hole's.
bool ModulePatcher::bind_hole(Pass& pass, uintptr_t anchor, bool may_evict) {
  for (const Hole& hole : pass.listing.holes_near(anchor)) {
    const bool is_padding = hole.kind == Hole::Kind::kPadding;
    const ListedOp* host = is_padding ? nullptr : pass.listing.op_at(hole.begin);
    if (hole_over(hole.begin, host != nullptr ? host->end() : hole.end()) != nullptr ||
        !pass.mappings.is_plain_code(hole.begin, hole.end()) ||
        (is_padding && !holds(hole.begin, pass.code.bytes_at(hole.begin).data(), kJumpSize)) ||
        (host != nullptr && !can_move(pass, *host)) ||
        code_segment_at(pass.code, hole.begin) != code_segment_at(pass.code, anchor) ||
        (hole.kind == Hole::Kind::kEvicted && !may_evict))
      continue;
    BoundHole bound{hole, {hole.begin, {}}};
    if (hole.kind == Hole::Kind::kEvicted) {
      bound.edit.bytes = arena_->put_shared_jump(hole.begin, anchor);
      if (bound.edit.bytes.empty()) continue;
      bound.evicted_stub = put_stub(pass.code, {host, 1}, {}, *arena_).entry;
    } else {
      if (!is_padding)
        bound.edit.bytes = {0xeb, static_cast<uint8_t>(host->length - kShortJumpSize)};
      std::ranges::copy(arena_->put_jump(hole.jump(), anchor),
                        std::back_inserter(bound.edit.bytes));
    }
    holes_.emplace(anchor, std::move(bound));
    return true;
  }
  return false;
}

bool ModulePatcher::make_anchor(Pass& pass, const ListedOp& op, bool may_evict) {
  if (op.is_nop || op.length < kShortJumpSize) return false;
  // An evicted instruction already leads to its gate.
  if (const BoundHole* bound = hole_over(op.address, op.end())) {
    pass.edits[op.address] = bound->edit;
    return true;
  }
  if (op.length >= kJumpSize) {
    pass.edits[op.address] = {op.address, arena_->put_jump(op.address, op.address)};
    return true;
  }
  if (!holes_.contains(op.address) && !bind_hole(pass, op.address, may_evict)) return false;
  const BoundHole& bound = holes_.at(op.address);
  if (!pass.mappings.is_plain_code(bound.hole.begin, bound.hole.end())) return false;
  pass.edits[bound.hole.begin] = bound.edit;
  pass.edits[op.address] = {
      op.address, {0xeb, static_cast<uint8_t>(bound.hole.jump() - (op.address + kShortJumpSize))}};
  return true;
}

void ModulePatcher::place(Pass& pass, WantedSite& site) {
  constexpr uintptr_t kLongestRun = 256;
  constexpr size_t kMostSitesInRun = 64;
  const ListedOp* op = pass.listing.op_at(site.address);
  const ListedOp* first = op;
  const ListedOp* function = pass.listing.function_at(site.address).data();
  Run* previous = pass.runs.empty() ? nullptr : &pass.runs.back();
  const auto is_in_previous = [&] { return previous != nullptr && first == &previous->ops.back(); };
  while (!is_in_previous() && first != function && first[-1].falls_through() &&
         !first[-1].calls() && site.address - first[-1].address <= site.planned.lead_in &&
         can_move(pass, first[-1]))
    --first;
  if (is_in_previous()) {
    // One instruction is either a call that is probed or an access, and has one address.
    const format::PlanSite& other = previous->sites.back()->planned;
    const bool is_same_access = (other.kind == format::SiteKind::kOperand) ==
                                    (site.planned.kind == format::SiteKind::kOperand) &&
                                other.argument == site.planned.argument;
    if ((first != op || is_same_access) && previous->sites.size() < kMostSitesInRun &&
        site.address - previous->ops.front().address < kLongestRun) {
      previous->ops = {previous->ops.data(), op + 1};
      return previous->sites.push_back(&site);
    }
    ++first;
  }
  if (!arena_->has_room()) {
    site.refusal = SiteRefusal::kNoMemory;
    return;
  }
  // A long instruction is best, then a short one with a hole to spare. The nearest goes first.
  for (const auto& [shortest, may_evict] :
       {std::pair(kJumpSize, false), {kShortJumpSize, false}, {kShortJumpSize, true}}) {
    for (const ListedOp* end = op + 1; end > first; --end) {
      if (end[-1].length >= shortest && make_anchor(pass, end[-1], may_evict))
        return pass.runs.push_back({{end - 1, op + 1}, {&site}});
    }
  }
  site.refusal = SiteRefusal::kNoRoomForJump;
}

// A plan that comes again gets the stubs that it had, so arming and dropping use up no memory.
std::optional<Stub> ModulePatcher::stub_for(Pass& pass, const Run& run) {
  decltype(stubs_)::key_type key{run.ops.front().address, {}};
  for (const WantedSite* site : run.sites) key.second.emplace_back(site->planned, site->variable);
  if (const auto known = stubs_.find(key); known != stubs_.end()) return known->second;
  if (!arena_->has_room() || probed_sites.count + run.sites.size() > probed_sites.sites.size())
    return std::nullopt;
  return stubs_[key] = put_stub(pass.code, run.ops, run.sites, *arena_);
}

// It goes by the bytes that are there now, so a module that was loaded again is simply patched
// again.
int ModulePatcher::write(Pass& pass) {
  std::map<const Elf64_Phdr*, std::vector<CodeEdit>> by_segment;
  // An anchor under a debugger's breakpoint stays, or the debugger would put half of it back. So
  // does one in a page that the host has made writable.
  for (const auto& [address, old] : anchors_) {
    if (!pass.mappings.is_plain_code(address, address + old.bytes.size()) || !is_written(old) ||
        (pass.edits.contains(address) && is_written(pass.edits[address])))
      continue;
    const auto* original = reinterpret_cast<const uint8_t*>(pass.code.bytes_at(address).data());
    by_segment[code_segment_at(pass.code, address)].push_back(
        {address, {original, original + old.bytes.size()}});
  }
  for (const auto& [address, edit] : pass.edits) {
    if (is_written(edit)) continue;
    if (!keep_original(pass.code, edit)) return ENOMEM;
    by_segment[code_segment_at(pass.code, address)].push_back(edit);
    if (hole_over(address, address + 1) == nullptr) anchors_[address] = edit;
  }
  if (PatchingScope::has_lapsed()) return ENOMEM;
  for (const auto& [segment, edits] : by_segment) {
    const uintptr_t origin = module_.bias + segment->p_vaddr - segment->p_offset;
    if (const int error =
            replace_code(edits, {pass.file.descriptor_for(pass.mappings, module_.begin), origin}))
      return error;
  }
  return 0;
}

std::vector<Stub> ModulePatcher::arm(std::vector<WantedSite*> sites, const char* path) {
  const auto refuse = [](std::span<WantedSite* const> some, SiteRefusal refusal) {
    for (WantedSite* site : some) {
      if (site->refusal == SiteRefusal::kNone) site->refusal = refusal;
    }
    return std::vector<Stub>();
  };
  Pass pass{ModuleFile(path)};
  std::ranges::stable_sort(sites, {}, &WantedSite::address);
  for (WantedSite* site : sites) check(pass, *site);
  if (!arena_ && !pass.probed.empty()) arena_ = Arena::near(module_.begin, module_.end);
  if (!arena_) return refuse(sites, SiteRefusal::kNoMemory);
  for (WantedSite* site : sites) {
    if (site->refusal == SiteRefusal::kNone) place(pass, *site);
  }

  std::vector<Stub> stubs;
  std::map<uintptr_t, uintptr_t> targets;
  for (const auto& [anchor, bound] : holes_) {
    if (bound.evicted_stub != 0) targets[bound.hole.begin] = bound.evicted_stub;
  }
  for (const Run& run : pass.runs) {
    const uintptr_t anchor = run.ops.front().address;
    if (const auto stub = stub_for(pass, run)) {
      targets[anchor] = stubs.emplace_back(*stub).entry;
    } else {
      refuse(run.sites, SiteRefusal::kNoMemory);
      if (!targets.contains(anchor)) pass.edits.erase(anchor);
    }
  }
  int error = arena_->commit();
  if (error == 0) {
    for (const auto& [address, stub] : targets) arena_->lead_to(address, stub);
    if (!SearchWorkspace::between_searches([&] { error = write(pass); })) error = ENOMEM;
  }
  if (error == 0) return stubs;
  return refuse(sites, error == ENOMEM ? SiteRefusal::kNoMemory : SiteRefusal::kForbidden);
}

}  // namespace ptmon::collector
