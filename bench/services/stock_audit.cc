// Each product has a lock inside it. One of its methods adds up the bins without that lock, and
// sees goods that have left one bin and have not reached the next.
// kind: race
#include <array>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <vector>

#include "bench/services/load.h"

namespace {

class Auditable {
 public:
  virtual ~Auditable() = default;
  virtual long Count() const = 0;
};

class Product : public Auditable {
 public:
  static constexpr unsigned kBins = 6;
  static constexpr long kUnits = 600;

  Product() { bins_.fill(kUnits / kBins); }

  void Move(unsigned from, unsigned to, long units) {
    std::lock_guard lock(mutex_);
    if (bins_[from] < units) return;
    bins_[from] -= units;  // @b
    if (history_.size() == 64) history_ = std::vector<long>();
    history_.push_back(units);
    bins_[to] += units;  // @b
  }

  long InBin(unsigned bin) const {
    std::lock_guard lock(mutex_);
    return bins_[bin];
  }

  long Count() const override {
    long total = 0;
    for (long units : bins_) total += units;  // @a
    return total;                             // @a
  }

 private:
  mutable std::mutex mutex_;
  std::array<long, kBins> bins_{};
  std::vector<long> history_;
};

std::vector<std::unique_ptr<Product>> products;
std::vector<const Auditable*> ledger;
unsigned long audits;

void OnMove(const request* order) {
  Product& product = *products[order->key % products.size()];
  unsigned from = order->value % Product::kBins, to = order->value / 8 % Product::kBins;
  product.Move(from, to, 1 + order->value / 64 % 5);  // @b
  reply_number(order, static_cast<unsigned long>(product.InBin(to)));
}

void OnAudit(const request* order) {
  long counted = ledger[order->key % ledger.size()]->Count();                       // @a
  if (counted != Product::kUnits) throw std::logic_error("stock does not add up");  // @a
  reply_number(order, ++audits);
}

}  // namespace

int main() {
  for (int i = 0; i < 100; i++) {
    products.push_back(std::make_unique<Product>());
    ledger.push_back(products.back().get());
  }
  return serve(OnMove, OnAudit, 30);
}
