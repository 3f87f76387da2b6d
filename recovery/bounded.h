// Containers for code that must not allocate. Their storage is not touched until it is used, so a
// large capacity costs only address space.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <new>
#include <type_traits>
#include <utility>

namespace ptmon::recovery {

template <typename T, size_t Capacity>
class Bounded {
  static_assert(std::is_trivially_destructible_v<T>);

 public:
  Bounded() {}  // NOLINT(modernize-use-equals-default): that would zero the storage
  Bounded(const Bounded& other) { *this = other; }
  Bounded& operator=(const Bounded& other) {
    if (this == &other) return *this;
    size_ = other.size_;
    std::copy(other.begin(), other.end(), begin());
    return *this;
  }

  bool operator==(const Bounded& other) const {
    return std::equal(begin(), end(), other.begin(), other.end());
  }

  // False if there is no room.
  bool add(const T& item) {
    if (full()) return false;
    new (end()) T(item);
    ++size_;
    return true;
  }
  void assign(size_t count, const T& item) {
    for (size_ = 0; size_ < count && add(item);) {
    }
  }
  T take_last() { return begin()[--size_]; }
  void truncate(size_t count) { size_ = std::min(size_, count); }
  void clear() { size_ = 0; }

  template <typename Predicate>
  void erase_if(Predicate unwanted) {
    size_ = static_cast<size_t>(std::remove_if(begin(), end(), unwanted) - begin());
  }

  [[nodiscard]] bool contains(const T& item) const {
    return std::find(begin(), end(), item) != end();
  }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] bool empty() const { return size_ == 0; }
  [[nodiscard]] bool full() const { return size_ == Capacity; }

  T* begin() { return reinterpret_cast<T*>(storage_.data()); }
  T* end() { return begin() + size_; }
  [[nodiscard]] const T* begin() const { return reinterpret_cast<const T*>(storage_.data()); }
  [[nodiscard]] const T* end() const { return begin() + size_; }
  T& operator[](size_t index) { return begin()[index]; }
  const T& operator[](size_t index) const { return begin()[index]; }
  T& back() { return end()[-1]; }
  [[nodiscard]] const T& back() const { return end()[-1]; }

 private:
  size_t size_ = 0;
  // NOLINTNEXTLINE(bugprone-sizeof-expression): T may be a pointer
  alignas(T) std::array<std::byte, Capacity * sizeof(T)> storage_;
};

// A hash map from addresses. Its items never move.
template <typename T, size_t Capacity>
class AddressMap {
 public:
  void clear() {
    items_.clear();
    table_.clear();
  }

  T* find(uint64_t address) {
    if (table_.empty()) return nullptr;
    const uint32_t index = bucket_of(address);
    return index != kEmpty ? &items_[index].value : nullptr;
  }

  // Null if there is no room. The address must be new.
  T* add(uint64_t address, const T& value) {
    if (!items_.add({address, value})) return nullptr;
    size_t first_unplaced = items_.size() - 1;
    if (2 * items_.size() > table_.size()) {
      table_.assign(std::max<size_t>(4 * items_.size(), 64), kEmpty);
      first_unplaced = 0;
    }
    for (size_t i = first_unplaced; i < items_.size(); ++i) {
      bucket_of(items_[i].address) = static_cast<uint32_t>(i);
    }
    return &items_.back().value;
  }

  [[nodiscard]] size_t size() const { return items_.size(); }

 private:
  static constexpr uint32_t kEmpty = UINT32_MAX;
  struct Item {
    uint64_t address;
    T value;
  };

  uint32_t& bucket_of(uint64_t address) {
    size_t bucket = (address * 0x9e3779b97f4a7c15 >> 32) * table_.size() >> 32;
    while (table_[bucket] != kEmpty && items_[table_[bucket]].address != address) {
      if (++bucket == table_.size()) bucket = 0;
    }
    return table_[bucket];
  }

  Bounded<Item, Capacity> items_;
  Bounded<uint32_t, 4 * Capacity + 64> table_;
};

}  // namespace ptmon::recovery
