#include "localizer/inference/static_writers.h"

#include "analysis/x86/code_index.h"
#include "analysis/x86/value_graph.h"
#include "common/binary/library_calls.h"

namespace ptmon::inference {
namespace {

using x86::Point;

constexpr size_t kMostUntypedMatches = 3;
// Listing the stores decodes all of a module, and in a large one there are always too many.
constexpr uint64_t kLargestUntypedCode = 4 << 20;

// Whether the store is to what a call has just returned: `p = malloc(n); p->a = 1;`. An allocator
// that is not known by name needs two stores: `p = pool_get(); p->a = 1; p->b = 2;`.
bool fills_fresh_block(const Point& point) {
  const x86::ValueGraph& values = point.function->values();
  const auto& store = values.store(point.index);
  if (!store || point.instruction().load() != nullptr) return false;
  const x86::Node& base = values.node(store->address.node);
  if (base.kind != x86::Node::Kind::kResult || base.instruction > point.index) return false;
  size_t stores = 0;
  x86::Function::Index index = base.instruction + 1;
  for (; index < point.function->size() && point.at(index).instruction().flow == x86::Flow::kNext;
       ++index) {
    if (values.store(index) && values.store(index)->address.node == store->address.node) ++stores;
  }
  // After a further call, such as `enqueue(p)`, the block may be another thread's too.
  return index > point.index &&
         (stores > 1 ||
          x86::effect_of(point.at(base.instruction).import()) == x86::CallEffect::kAllocates);
}

}  // namespace

std::vector<Point> find_untyped_writers(const decoder::Snapshot& snapshot, const Point& reader) {
  const x86::MemoryOperand* read = reader.instruction().load();
  const x86::Image& image = *reader.module.image;
  if (read == nullptr || read->is_absolute() || reader.module.is_runtime ||
      image.code_ranges().back().end - image.code_ranges().front().begin > kLargestUntypedCode)
    return {};
  std::vector<Point> writers;
  for (const auto& [instruction, store] : image.index().stores()) {
    if (store.is_absolute() || store.size != read->size || store.displacement != read->displacement)
      continue;
    const auto point = snapshot.point_at(reader.module.bias + instruction);
    if (point && !fills_fresh_block(*point)) writers.push_back(*point);
    if (writers.size() > kMostUntypedMatches) return {};
  }
  return writers;
}

bool is_set_up(const decoder::Snapshot& snapshot, const Point& writer, ThreadId reader) {
  if (fills_fresh_block(writer)) return true;
  // std::thread calls pthread_create from the runtime, but allocates in its caller just before.
  std::map<ThreadId, const decoder::Call*> last_in_program;
  for (const decoder::Call& call : snapshot.calls().calls()) {
    const auto module = snapshot.module_at(call.return_addresses[0]);
    if (module && !module->is_runtime) last_in_program[call.thread] = &call;
    if (call.op != format::SyncOp::kCreate || call.object != reader ||
        !last_in_program.contains(call.thread))
      continue;
    for (const uint64_t address : last_in_program[call.thread]->return_addresses) {
      const auto creation = snapshot.point_at(address - 1);
      if (creation && creation->function == writer.function) {
        return !writer.function->can_follow(creation->index, writer.index);
      }
    }
  }
  return false;
}

}  // namespace ptmon::inference
