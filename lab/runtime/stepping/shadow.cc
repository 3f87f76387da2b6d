#include "lab/runtime/stepping/shadow.h"

#include <sys/mman.h>

#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {
namespace {

constexpr size_t kPoolBytes = size_t{4} << 30;

constinit std::byte* pool = nullptr;
constinit size_t nodes_used = 1;

}  // namespace

Shadow::Node* Shadow::children_of(const Node& node) {
  return reinterpret_cast<Node*>(pool) + node.children;
}

bool Shadow::split(Node& node, size_t count) {
  if (pool == nullptr) {
    const long address = os::sys(SYS_mmap, kShadowPlace, kPoolBytes, PROT_READ | PROT_WRITE,
                                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (address > 0) pool = reinterpret_cast<std::byte*>(address);
  }
  if (node.children == 0) {
    if (pool == nullptr || (nodes_used + count) * sizeof(Node) > kPoolBytes) {
      arena()->stepping.summary.is_out_of_memory = true;
      return false;
    }
    node.children = static_cast<uint32_t>(std::exchange(nodes_used, nodes_used + count));
  }
  for (Node& child : std::span(children_of(node), count)) {
    child.definition = node.definition;
    child.is_split = false;
  }
  node.is_split = true;
  return true;
}

}  // namespace ptmon::lab::runtime
