#include "lab/probes/rewriter.h"

#include <gelf.h>

#include <algorithm>

#include "common/error.h"
#include "common/os/syscall.h"
#include "common/patching/copier.h"
#include "lab/probes/step_sites.h"
#include "lab/probes/stubs.h"
#include "lab/probes/text_edits.h"

namespace ptmon::lab {
namespace {

using x86::Copier;
using Style = PatchOrder::Style;

// Copies take up to about 30 times the space, and everything must be in reach of a 32-bit jump.
constexpr uint64_t kMostCode = 48UL << 20;

void note_constants(Elf* elf, patch::Header& header) {
  GElf_Phdr segment;
  bool is_leading = true;
  for (int i = 0; gelf_getphdr(elf, i, &segment) != nullptr; ++i) {
    const patch::Extent extent{segment.p_vaddr, segment.p_vaddr + segment.p_memsz};
    if (segment.p_type == PT_GNU_RELRO) header.relocated_constants = extent;
    if (segment.p_type != PT_LOAD) continue;
    is_leading = is_leading && (segment.p_flags & PF_W) == 0;
    if (!is_leading) continue;
    if (header.constants.end == 0) header.constants = extent;
    header.constants.end = extent.end;
  }
}

class Rewriter {
 public:
  Rewriter(const x86::Image& image, const ModuleCode& code, const PatchOrder& order)
      : image_(image), code_(code), order_(order), out_(order.placement.distance) {}

  Patch build() {
    header_.code = {code_.extent.begin, code_.extent.end};
    header_.first_site = order_.first_site;
    header_.is_survey = order_.style == Style::kSurvey ? 1 : 0;
    note_constants(image_.elf(), header_);
    out_.skip(patch::gate_offset(header_.is_survey * static_cast<uint32_t>(code_.sites.size())));
    out_.align(os::kPageSize);
    header_.writable_size = out_.here();
    put_sites();
    if (order_.boundaries != nullptr) put_boundaries(*order_.boundaries);
    if (order_.steps_all) put_steps();
    const TextEdits text = order_.style == Style::kTraps ? copy_sites() : copy_routines();
    put_edits(text.edits);
    out_.align(os::kPageSize);
    out_.set(0, header_);
    return {out_.take(), text.trapped_entries};
  }

 private:
  [[nodiscard]] bool is_probed(const CodeOp& op) const {
    return op.site != CodeOp::kNoSite && order_.uses[op.site] != SiteUse::kNone;
  }

  void put_sites() {
    sites_.reserve(code_.sites.size());
    for (const CodeSite& site : code_.sites) {
      patch::Site& record = sites_.emplace_back(site.record);
      const SiteUse use = order_.uses[record.number];
      if (use == SiteUse::kNone) continue;
      record.key = site_key(order_.module, site.address);
      record.position = out_.here();
      if (use == SiteUse::kQuiet) record.flags |= patch::Site::kIsQuiet;
      out_.put_value(record);
    }
  }

  void place(patch::Site& site, uint64_t address) {
    out_.align(alignof(patch::Site));
    site.key = site_key(order_.module, address);
    site.position = out_.here();
  }

  void put_boundaries(const Boundaries& boundaries) {
    const auto put = [&](patch::Site site, uint64_t address) {
      place(site, address);
      out_.put_value(site);
      boundaries_[address].push_back(site);
    };
    for (const auto& [entry, function] : boundaries.entries) {
      std::vector<format::FunctionVariable> heads;
      for (const FunctionVariable& each : function.variables) heads.push_back(each.head);
      put({.displacement = put_table(heads).offset,
           .size = static_cast<uint16_t>(heads.size()),
           .shape = patch::Shape::kEntry},
          entry);
    }
    for (const auto& [address, shape] : boundaries.exits) put({.shape = shape}, address);
  }

  void put_steps() {
    steps_.resize(code_.ops.size());
    for (const Routine& routine : code_.routines) {
      size_t index = routine.first_op;
      for (auto& [record, stores] : describe_steps(image_, code_, routine)) {
        record.stores = put_table(stores);
        record.site.flags |= patch::Site::kIsStepped;
        place(record.site, code_.ops[index].address);
        out_.put_value(record);
        steps_[index++] = {record.site.position, record.has(patch::StepInfo::kIsCounted)};
      }
    }
  }

  [[nodiscard]] bool has_probes(const CodeOp& op) const {
    return is_probed(op) || order_.steps_all || boundaries_.contains(op.address);
  }

  // An access's probe may let other threads run, so stepping must look after it.
  void put_probes(const CodeOp& op) {
    if (const auto found = boundaries_.find(op.address); found != boundaries_.end()) {
      for (const patch::Site& site : found->second) put_probe(out_, site);
    }
    if (is_probed(op) && order_.style == Style::kSurvey) {
      put_survey_probe(out_, sites_[op.site], code_.needs_flags(op), order_.placement.needs);
    } else if (is_probed(op)) {
      put_probe(out_, sites_[op.site]);
    }
    if (!order_.steps_all) return;
    const auto [position, is_counted] = steps_[static_cast<size_t>(&op - code_.ops.data())];
    (is_counted ? put_probe : put_step_probe)(out_, {.position = position});
  }

  void copy(Copier& copier, const CodeOp& op) {
    copier.begin(op);
    if (has_probes(op)) {
      out_.move_stack(-patch::kProbeDepth);
      copier.mark(op, patch::kProbeDepth);
      put_probes(op);
      out_.move_stack(patch::kProbeDepth);
      copier.mark(op, 0);
    }
    copier.copy(op, image_.bytes_at(op.address));
  }

  TextEdits copy_sites() {
    Copier copier(code_.extent.begin, code_.extent.end, out_, 0);
    TextEdits text;
    for (const CodeOp& op : code_.ops) {
      if (!is_probed(op)) continue;
      copy(copier, op);
      copier.leave_after(op);
      const auto* bytes = reinterpret_cast<const uint8_t*>(image_.bytes_at(op.address).data());
      text.edits.push_back({op.address, {bytes, bytes + op.length}});
      text.edits.back().bytes[0] = patch::kTrap;
    }
    finish_copies(copier);
    return text;
  }

  TextEdits copy_routines() {
    // A computed jump may lead into another routine's middle, and only a copy of it can follow.
    std::vector<Routine> moved;
    for (const Routine& routine : code_.routines) {
      const auto ops = code_.ops_of(routine);
      if (routine.has_computed_jump ||
          std::ranges::any_of(ops, [&](const CodeOp& op) { return has_probes(op); })) {
        moved.push_back(routine);
      }
    }
    const uint32_t table = out_.here();
    out_.skip(sizeof(uint32_t) * (code_.extent.end - code_.extent.begin));
    header_.translator = out_.here();
    put_translator(out_, code_.extent, table);

    Copier copier(code_.extent.begin, code_.extent.end, out_, header_.translator);
    for (const Routine& routine : moved) {
      for (const CodeOp& op : code_.ops_of(routine)) copy(copier, op);
      copier.leave_after(code_.ops_of(routine).back());
    }
    finish_copies(copier);
    const std::vector<uint32_t>& copies = copier.copies();
    for (size_t i = 0; i < copies.size(); ++i) out_.set(table + sizeof copies[i] * i, copies[i]);
    return redirect_routines(image_, code_, moved, copies, order_.placement.distance);
  }

  void finish_copies(Copier& copier) {
    copier.link();
    header_.copies_end = out_.here();
    header_.marks = put_table(copier.marks());
  }

  void put_edits(const std::vector<TextEdit>& edits) {
    std::vector<patch::Edit> rows;
    for (const TextEdit& edit : edits) {
      rows.push_back({edit.address, static_cast<uint32_t>(edit.bytes.size()), out_.here()});
      out_.put_all(image_.bytes_at(edit.address).first(edit.bytes.size()));
      out_.put_all(std::span(edit.bytes));
    }
    header_.edits = put_table(rows);
  }

  template <typename T>
  patch::Table put_table(const std::vector<T>& rows) {
    out_.align(alignof(T));
    const patch::Table table{out_.here(), static_cast<uint32_t>(rows.size())};
    out_.put_all(std::span(rows));
    return table;
  }

  const x86::Image& image_;
  const ModuleCode& code_;
  const PatchOrder& order_;
  Assembler out_;
  patch::Header header_;
  std::vector<patch::Site> sites_;
  std::map<uint64_t, std::vector<patch::Site>> boundaries_;
  std::vector<std::pair<uint32_t, bool>> steps_;  // by op: its position, and whether it is counted
};

}  // namespace

Patch build_patch(const x86::Image& image, const ModuleCode& code, const PatchOrder& order) {
  const auto is_unused = [](SiteUse use) { return use == SiteUse::kNone; };
  if (std::ranges::all_of(order.uses, is_unused) && !order.steps_all &&
      (order.boundaries == nullptr || order.boundaries->entries.empty()))
    return {};
  if (code.extent.end - code.extent.begin > kMostCode) {
    throw Error("it has more than 48 MB of code; link the code under test as a shared library");
  }
  return Rewriter(image, code, order).build();
}

}  // namespace ptmon::lab
