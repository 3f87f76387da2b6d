// A directory keeps each tenant's plan as nlohmann::json. Its getter takes the lock but returns a
// reference, which the caller reads while an update replaces the plan.
// kind: race
#include <mutex>
#include <nlohmann/json.hpp>
#include <utility>
#include <vector>

#include "bench/services/load.h"

namespace {

using nlohmann::json;

json MakePlan(unsigned level) {
  json plan;
  plan["name"] = level % 2 == 0 ? "standard" : "premium";
  plan["limits"]["body"] = 40 + level % 40;
  plan["limits"]["rate"] = 100 + level % 900;
  return plan;
}

class Directory {
 public:
  explicit Directory(unsigned tenants) {
    for (unsigned i = 0; i < tenants; i++) plans_.push_back(MakePlan(i));
  }

  const json& Limits(unsigned tenant) const {
    std::lock_guard lock(mutex_);
    return plans_[tenant % plans_.size()].at("limits");  // @a
  }

  void Replace(unsigned tenant, json plan) {
    std::lock_guard lock(mutex_);
    plans_[tenant % plans_.size()] = std::move(plan);  // @b
  }

 private:
  mutable std::mutex mutex_;
  std::vector<json> plans_;
};

Directory directory(64);
unsigned long too_large;

void OnCall(const request* call) {
  const json& limits = directory.Limits(call->key);      // @a
  if (call->length > limits.at("body").get<size_t>()) {  // @a
    reply_number(call, ++too_large);
    return;
  }
  reply(call, call->body, call->length);
  reply_number(call, limits.at("rate").get<unsigned long>());  // @a
}

void OnUpgrade(const request* call) {
  directory.Replace(call->key, MakePlan(call->value));  // @b
  reply(call, "OK\n", 3);
}

}  // namespace

int main() { return serve(OnCall, OnUpgrade, 300); }
