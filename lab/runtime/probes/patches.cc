#include "lab/runtime/probes/patches.h"

#include <fcntl.h>

#include <cstring>

#include "common/os/syscall.h"
#include "common/os/text.h"
#include "lab/runtime/probes/debugger.h"
#include "lab/runtime/probes/survey.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {
namespace {

constexpr uint64_t kPageMask = ~(os::kPageSize - 1);
constexpr int kAnonymous = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;

// Reserves room for the patch at `address`, or anywhere within reach if that is 0.
bool reserve(const ModuleSlot& slot, uint64_t address, Mapping& room) {
  const long result = os::sys(SYS_mmap, address, slot.patch_size, PROT_NONE,
                              kAnonymous | (address != 0 ? MAP_FIXED_NOREPLACE : 0), -1, 0);
  if (result < 0) return false;
  room = {static_cast<uint64_t>(result), slot.patch_size};
  const uint64_t span =
      std::max(slot.head.end, room.address + room.size) - std::min(slot.head.begin, room.address);
  if (span <= INT32_MAX && (address == 0 || address == room.address)) return true;
  release(room);
  return false;
}

// Far steps give a distance that is likely to be free in the next run too, wherever the module is.
bool search(const ModuleSlot& slot, Mapping& room) {
  constexpr uint64_t kStep = 16 << 20;
  constexpr uint64_t kSteps = 112;
  const uint64_t begin = slot.head.begin & kPageMask;
  for (uint64_t i = 2; i <= kSteps && i * kStep + slot.patch_size < begin; ++i) {
    if (reserve(slot, begin - i * kStep - slot.patch_size, room)) return true;
  }
  // The heap grows upward from the executable, so there the farthest place is best.
  const bool is_executable = slot.head.role == format::ModuleRole::kExecutable;
  if (!is_executable && reserve(slot, 0, room)) return true;
  for (uint64_t i = 1; i <= kSteps; ++i) {
    if (reserve(slot, begin + (is_executable ? kSteps + 1 - i : i) * kStep, room)) return true;
  }
  return false;
}

// Stands in for mapping the file, where its file system is mounted noexec.
bool read_into(int file, const Mapping& room) {
  if (os::sys(SYS_mmap, room.address, room.size, PROT_READ | PROT_WRITE, kAnonymous | MAP_FIXED, -1,
              0) < 0) {
    return false;
  }
  for (uint64_t done = 0; done < room.size;) {
    const long size = os::sys(SYS_pread64, file, room.address + done, room.size - done, done);
    if (size <= 0) return false;
    done += static_cast<uint64_t>(size);
  }
  return os::sys(SYS_mprotect, room.address, room.size, PROT_READ | PROT_EXEC) == 0;
}

bool protect_code(const patch::Header& header, std::span<const Elf64_Phdr> segments, int more) {
  bool is_done = true;
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type != PT_LOAD || (segment.p_flags & PF_X) == 0) continue;
    const uint64_t begin = header.bias + segment.p_vaddr;
    const int own = PROT_READ | PROT_EXEC | ((segment.p_flags & PF_W) != 0 ? PROT_WRITE : 0);
    is_done &= os::sys(SYS_mprotect, begin & kPageMask, begin % os::kPageSize + segment.p_memsz,
                       own | more) == 0;
  }
  return is_done;
}

uint8_t* code_of(const patch::Header& header, const patch::Edit& edit) {
  return reinterpret_cast<uint8_t*>(header.bias + edit.address);
}

const uint8_t* old_bytes(const patch::Header& header, const patch::Edit& edit) {
  return reinterpret_cast<const uint8_t*>(header.address() + edit.bytes);
}

// Whether the code has these bytes, apart from a debugger's breakpoints.
bool holds(const uint8_t* code, const uint8_t* bytes, size_t size) {
  if (std::memcmp(code, bytes, size) == 0) return true;
  for (size_t i = 0; i < size; ++i) {
    if (code[i] != bytes[i] && code[i] != kBreakpoint) return false;
  }
  return true;
}

void apply_edit(const patch::Header& header, const patch::Edit& edit) {
  uint8_t* code = code_of(header, edit);
  const uint8_t* bytes = old_bytes(header, edit) + edit.size;
  const bool is_covered =
      code[0] == kBreakpoint && exchange_code_byte(reinterpret_cast<uint64_t>(code), bytes[0]);
  const size_t first = is_covered ? 1 : 0;
  std::memcpy(code + first, bytes + first, edit.size - first);
}

}  // namespace

bool reserve_as_placed(const ModuleSlot& slot, Mapping& room) {
  return slot.patch_file != 0 && slot.placement.needs == survey_needs_offset() &&
         reserve(slot, slot.head.bias + static_cast<uint64_t>(slot.placement.distance), room);
}

bool reserve_nearby(ModuleSlot& slot, Mapping& room) {
  if (!search(slot, room)) return false;
  slot.placement = {static_cast<int64_t>(room.address - slot.head.bias), survey_needs_offset()};
  return true;
}

void release(Mapping& room) {
  if (room.size != 0) os::sys(SYS_munmap, room.address, room.size);
  room = {};
}

patch::Header* map_patch(const ProbeMailbox& mailbox, const ModuleSlot& slot, const Mapping& room) {
  os::Text<sizeof mailbox.folder + 32> path;
  path << mailbox.folder.data() << "/" << slot.number << "." << slot.patch_file;
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid() || slot.patch_size != room.size) return nullptr;
  const long result = os::sys(SYS_mmap, room.address, room.size, PROT_READ | PROT_EXEC,
                              MAP_PRIVATE | MAP_FIXED, file.get(), 0);
  if (result < 0 && !read_into(file.get(), room)) return nullptr;
  auto* header = reinterpret_cast<patch::Header*>(room.address);
  if (os::sys(SYS_mprotect, header, header->writable_size, PROT_READ | PROT_WRITE) != 0) {
    return nullptr;
  }
  header->entry = reinterpret_cast<uint64_t>(&ptmon_lab_probe_entry);
  header->step_entry = is_stepping() ? header->entry : reinterpret_cast<uint64_t>(&ptmon_lab_pass);
  header->bias = slot.head.bias;
  return header;
}

ModuleSlot::PatchError apply_patch(const patch::Header& header,
                                   std::span<const Elf64_Phdr> segments) {
  const auto edits = header.rows<patch::Edit>(header.edits);
  for (const patch::Edit& edit : edits) {
    if (!holds(code_of(header, edit), old_bytes(header, edit), edit.size)) {
      return ModuleSlot::PatchError::kOtherCode;
    }
  }
  const bool is_writable = protect_code(header, segments, PROT_WRITE);
  for (const patch::Edit& edit : edits.first(is_writable ? edits.size() : 0)) {
    apply_edit(header, edit);
  }
  protect_code(header, segments, 0);
  return is_writable ? ModuleSlot::PatchError::kNone : ModuleSlot::PatchError::kCannotWrite;
}

bool is_applied(const patch::Header& header) {
  const patch::Edit& edit = header.rows<patch::Edit>(header.edits).front();
  return holds(code_of(header, edit), old_bytes(header, edit) + edit.size, edit.size);
}

}  // namespace ptmon::lab::runtime
