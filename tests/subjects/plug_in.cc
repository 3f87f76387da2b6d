// A plug-in whose blocks cannot go to free, nor the standard ones to it.
#include <cstdlib>
#include <string>

namespace {
constexpr size_t kHeader = 32;
}

[[gnu::visibility("default"), gnu::noinline]] void* operator new(size_t size) {
  auto* whole = static_cast<char*>(std::malloc(size + kHeader));
  return whole + kHeader;
}
[[gnu::visibility("default"), gnu::noinline]] void operator delete(void* block) noexcept {
  if (block != nullptr) std::free(static_cast<char*>(block) - kHeader);
}
[[gnu::visibility("default")]] void operator delete(void* block, size_t) noexcept {
  operator delete(block);
}

// The string grows inside libstdc++, and is destroyed here.
extern "C" [[gnu::visibility("default")]] int run_plug_in() {
  std::string text;
  text.reserve(1000);
  return text.capacity() >= 1000 ? 1 : 0;
}
