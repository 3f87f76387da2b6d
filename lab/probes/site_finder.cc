#include "lab/probes/site_finder.h"

#include <gelf.h>

#include <algorithm>

#include "analysis/x86/unwind_table.h"
#include "lab/probes/range_routines.h"

namespace ptmon::lab {
namespace {

using format::kRbp;
using format::kRsp;
using patch::Shape;
using patch::Site;

std::optional<Site> string_site(const ZydisDecodedInstruction& decoded) {
  Site site{.size = static_cast<uint16_t>(decoded.operand_width / 8)};
  switch (decoded.opcode & ~1) {
    case 0xa4: site.shape = Shape::kMoveString; break;
    case 0xa6: site.shape = Shape::kCompareString; break;
    case 0xaa: site.shape = Shape::kStoreString; break;
    case 0xac: site.shape = Shape::kLoadString; break;
    case 0xae: site.shape = Shape::kScanString; break;
    default: return std::nullopt;
  }
  constexpr auto kPrefixes = ZYDIS_ATTRIB_HAS_REP | ZYDIS_ATTRIB_HAS_REPE | ZYDIS_ATTRIB_HAS_REPNE;
  if ((decoded.attributes & kPrefixes) != 0) site.flags |= Site::kRepeats;
  if ((decoded.attributes & ZYDIS_ATTRIB_HAS_REPE) != 0) site.flags |= Site::kWhileEqual;
  return site;
}

// These name an address, but neither read nor change what is there.
bool is_cache_control(ZydisMnemonic mnemonic) {
  return mnemonic == ZYDIS_MNEMONIC_CLFLUSH || mnemonic == ZYDIS_MNEMONIC_CLFLUSHOPT ||
         mnemonic == ZYDIS_MNEMONIC_CLWB || mnemonic == ZYDIS_MNEMONIC_CLDEMOTE;
}

// `xchg` is always locked, and `bts` and its kin may reach beyond their operand.
bool is_divisible(const ZydisDecodedInstruction& decoded) {
  const ZydisInstructionCategory category = decoded.meta.category;
  if (category == ZYDIS_CATEGORY_SHIFT || category == ZYDIS_CATEGORY_ROTATE) return true;
  return (decoded.attributes & ZYDIS_ATTRIB_ACCEPTS_LOCK) != 0 &&
         (decoded.attributes & ZYDIS_ATTRIB_HAS_LOCK) == 0 &&
         decoded.mnemonic != ZYDIS_MNEMONIC_XCHG && category != ZYDIS_CATEGORY_BITBYTE;
}

}  // namespace

SiteFinder::SiteFinder(const x86::Image& image, std::span<const x86::Range> linkage)
    : image_(image), linkage_(linkage) {
  GElf_Ehdr header;
  has_fixed_address_ = gelf_getehdr(image.elf(), &header) != nullptr && header.e_type == ET_EXEC;
}

void SiteFinder::begin_routine(x86::Range range) {
  candidates_.clear();
  // A cold part of a function does not show which stack addresses the rest has given out.
  const bool is_part = image_.code_range_at(range.begin) && !image_.starts_function(range.begin);
  lowest_escape_ = is_part ? kAnywhere : kNowhere;
}

void SiteFinder::add(const x86::Decoded& decoded, const x86::Instruction& instruction) {
  note_escape(instruction);
  std::optional<Site> site;
  if (instruction.flow == x86::Flow::kCall || instruction.flow == x86::Flow::kJump) {
    const std::string_view import = image_.import_reached_by(instruction);
    if (!import.empty()) site = site_for_call_of(import);
  }
  const x86::MemoryOperand* operand = instruction.access();
  const bool is_plain_access = operand != nullptr && decoded.instruction.address_width == 64 &&
                               !instruction.memory[0].thread_local_storage &&
                               !instruction.memory[1].thread_local_storage &&
                               !is_cache_control(decoded.instruction.mnemonic);
  if (!site && is_plain_access) {
    if (decoded.instruction.meta.category != ZYDIS_CATEGORY_STRINGOP) {
      return add_operand(decoded, instruction, *operand);
    }
    site = string_site(decoded.instruction);
  }
  if (site) candidates_.push_back({{instruction.address, *site}});
}

void SiteFinder::add_operand(const x86::Decoded& decoded, const x86::Instruction& instruction,
                             const x86::MemoryOperand& operand) {
  if (is_constant(operand)) return;
  Site site{.displacement = operand.displacement,
            .size = std::max<uint16_t>(operand.size, 1),
            .base = operand.base,
            .index = operand.index,
            .scale = operand.scale};
  if (operand.writes) site.action = operand.reads ? Action::kUpdate : Action::kWrite;
  if (site.action == Action::kUpdate && site.size <= sizeof(uint64_t) &&
      is_divisible(decoded.instruction))
    site.flags |= Site::kIsDivisible;
  if (operand.is_absolute() && image_.extent().contains(static_cast<uint64_t>(site.displacement))) {
    site.flags |= Site::kIsInModule;
  }
  const auto place = place_in_frame(instruction.address, operand.base, operand.displacement);
  const bool is_exact = place && *place != kAnywhere && operand.index == x86::kNoReg;
  candidates_.push_back(
      {{instruction.address, site, place.has_value()}, is_exact ? *place + site.size : kNowhere});
}

bool SiteFinder::is_constant(const x86::MemoryOperand& operand) const {
  if (operand.writes) return false;
  const auto address = static_cast<uint64_t>(operand.displacement);
  if (!operand.is_absolute()) return has_fixed_address_ && image_.is_read_only(address);
  return (image_.extent().contains(address) && !image_.is_variable(address)) ||
         std::ranges::any_of(linkage_,
                             [&](const x86::Range& range) { return range.contains(address); });
}

std::optional<int64_t> SiteFinder::place_in_frame(uint64_t address, x86::Reg reg,
                                                  int64_t displacement) const {
  if (reg != kRsp && reg != kRbp) return std::nullopt;
  const auto base = image_.unwind_table().frame_base(address);
  if (base && base->reg == reg) return displacement - base->offset;
  return reg == kRsp ? std::optional(kAnywhere) : std::nullopt;
}

// Notes a stack address that leaves the function. All above it may be shared, as sizes are unknown.
void SiteFinder::note_escape(const x86::Instruction& instruction) {
  using x86::Operand;
  std::optional<int64_t> place;
  if (instruction.operation == x86::Operation::kLoadAddress) {
    const x86::MemoryOperand& operand = instruction.memory[0];
    place = place_in_frame(instruction.address, operand.base, operand.displacement);
  } else if (instruction.source.kind == Operand::Kind::kRegister) {
    place = place_in_frame(instruction.address, instruction.source.reg, 0);
    // Arithmetic on the frame pointer leads down to the locals.
    if (place && instruction.source.reg == kRbp) place = kAnywhere;
  } else if (instruction.operation == x86::Operation::kPush &&
             instruction.destination.reg == kRsp) {
    place = kAnywhere;
  }
  if (!place || *place >= lowest_escape_) return;
  const bool moves_frame = instruction.operation != x86::Operation::kPush &&
                           place_in_frame(instruction.end(), instruction.destination.reg, 0);
  if (!moves_frame) lowest_escape_ = *place;
}

std::vector<CodeSite> SiteFinder::end_routine() {
  std::vector<CodeSite> sites;
  for (const Candidate& candidate : candidates_) {
    if (!candidate.site.is_in_frame || candidate.frame_end > lowest_escape_) {
      sites.push_back(candidate.site);
    }
  }
  return sites;
}

}  // namespace ptmon::lab
