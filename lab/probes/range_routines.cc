#include "lab/probes/range_routines.h"

#include "common/binary/instruction.h"
#include "common/binary/library_calls.h"

namespace ptmon::lab {

std::optional<patch::Site> site_for_call_of(std::string_view symbol) {
  using patch::Shape;
  using patch::Site;
  using x86::Extent;
  const x86::LibraryCall& call = x86::library_call(symbol);
  const auto reg = [&](std::string_view letters) {
    return x86::kArgumentRegs[call.argument(letters).value_or(0)];
  };
  const Action action = call.argument("wc") ? Action::kWrite : Action::kRead;
  const auto object = [&](uint16_t size, x86::Reg base) {
    return Site{.size = size, .base = base, .shape = Shape::kObject, .action = action};
  };
  const auto text = [&](Shape whole, Shape limited) {
    return Site{.shape = call.argument("n") ? limited : whole,
                .flags = call.has(x86::LibraryCall::kIgnoresCase) ? uint8_t{Site::kIgnoresCase}
                                                                  : uint8_t{0}};
  };
  switch (call.extent) {
    case Extent::kUnbounded: break;
    case Extent::kBuffer:
      return Site{.base = reg("pw"), .index = reg("n"), .shape = Shape::kBuffer, .action = action};
    case Extent::kItems: return Site{.shape = Shape::kItems, .action = action};
    case Extent::kFirstByte: return object(1, reg("pw"));
    case Extent::kCopy: return Site{.shape = Shape::kCopy};
    case Extent::kCompare: return Site{.shape = Shape::kCompare};
    case Extent::kFindByte: return Site{.shape = Shape::kFindByte};
    case Extent::kText: return text(Shape::kText, Shape::kTextUpTo);
    case Extent::kTwoTexts: return Site{.shape = Shape::kTwoTexts};
    case Extent::kFindCharacter: return Site{.shape = Shape::kFindCharacter};
    case Extent::kCompareText: return text(Shape::kCompareText, Shape::kCompareTextUpTo);
    case Extent::kCopyText: return text(Shape::kCopyText, Shape::kCopyTextUpTo);
    case Extent::kAppendText: return text(Shape::kAppendText, Shape::kAppendTextUpTo);
    case Extent::kTreeHeader: return object(32, reg("c"));  // a colour and three links
    case Extent::kObjectHeader: return object(16, reg("c"));
  }
  return std::nullopt;
}

}  // namespace ptmon::lab
