// Changes code that other threads are running.
//
// A processor that runs an instruction while another stores to it may see half of the store. So
// nothing is stored to running code. Its pages are copied, the copy is changed, and mremap puts it
// in their place in one step. The kernel interrupts every core that runs the process to do that, so
// each instruction is fetched wholly from the old pages or wholly from the new. No page is ever
// writable and executable at once, and no thread is stopped or signalled.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace ptmon::collector {

struct CodeEdit {
  uintptr_t address = 0;
  std::vector<uint8_t> bytes;
};

// The file behind the code. Its copies are mapped from that file too, so that /proc still names
// them for profilers and symbolizers. Without a descriptor they are anonymous.
struct CodeFile {
  int descriptor = -1;
  uintptr_t origin = 0;  // the address that the file's first byte would have
};

// Later edits overwrite earlier ones. Edits on neighbouring pages take effect together. It returns
// 0 or an error number, and after an error some groups of pages may have been changed.
int replace_code(std::span<const CodeEdit> edits, CodeFile file = {});

}  // namespace ptmon::collector
