#pragma once

#include <bit>
#include <cstdint>
#include <vector>

namespace ptmon::localizer {

// For each of many things, the set of passing runs that had it. Sets are read 64 runs at a time,
// so expressions over several need no temporaries.
class RunSets {
 public:
  explicit RunSets(size_t runs) : columns_((runs + 63) / 64) {}

  void add(size_t thing, size_t run) {
    std::vector<uint64_t>& column = columns_[run / 64];
    if (thing >= column.size()) column.resize(thing + 1);
    column[thing] |= uint64_t{1} << (run % 64);
  }

  [[nodiscard]] uint64_t word(size_t thing, size_t index) const {
    return thing < columns_[index].size() ? columns_[index][thing] : 0;
  }
  [[nodiscard]] size_t words() const { return columns_.size(); }

  // The size of the set whose words `word_at` gives.
  template <typename WordAt>
  [[nodiscard]] size_t count_where(WordAt word_at) const {
    size_t total = 0;
    for (size_t index = 0; index < words(); ++index)
      total += static_cast<size_t>(std::popcount(word_at(index)));
    return total;
  }
  [[nodiscard]] size_t count(size_t thing) const {
    return count_where([&](size_t index) { return word(thing, index); });
  }

  // Equal for equal sets.
  [[nodiscard]] uint64_t signature(size_t thing) const {
    uint64_t hash = 0;
    for (size_t index = 0; index < words(); ++index) {
      hash = std::rotl(hash * 0x9e3779b97f4a7c15, 31) + word(thing, index);
    }
    return hash;
  }

 private:
  std::vector<std::vector<uint64_t>> columns_;
};

}  // namespace ptmon::localizer
