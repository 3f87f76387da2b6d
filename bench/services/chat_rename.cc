// A room locks itself and then each member. A member who is renamed tells its observer, the room,
// while it holds its own lock.
// kind: deadlock
#include <array>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "bench/services/load.h"

namespace {

class Observer {
 public:
  virtual ~Observer() = default;
  virtual void OnRenamed(const std::string& name) = 0;
};

class Member {
 public:
  explicit Member(Observer* observer) : observer_(observer) {}

  void Receive(const char* text) {
    std::lock_guard lock(mutex_);  // @a
    last_message_ = text;
  }

  void Rename(const char* name) {
    std::lock_guard lock(mutex_);  // @b
    name_ = name;
    observer_->OnRenamed(name_);  // @b
  }

 private:
  std::mutex mutex_;
  Observer* observer_;
  std::string name_, last_message_;
};

class Room : public Observer {
 public:
  Room() {
    for (int i = 0; i < 5; i++) members_.push_back(std::make_unique<Member>(this));
  }

  // The list of members never changes, so it needs no lock.
  Member& member(unsigned key) { return *members_[key % members_.size()]; }

  unsigned long Broadcast(const char* text) {
    std::lock_guard lock(mutex_);                               // @a
    for (const auto& member : members_) member->Receive(text);  // @a
    return ++sequence_;
  }

  void OnRenamed(const std::string& name) override {
    std::lock_guard lock(mutex_);  // @b
    notice_ = name + " has a new name";
  }

 private:
  std::mutex mutex_;
  std::vector<std::unique_ptr<Member>> members_;
  std::string notice_;
  unsigned long sequence_ = 0;
};

std::array<Room, 40> rooms;

void OnSay(const request* line) {
  reply_number(line, rooms[line->key % rooms.size()].Broadcast(line->body));  // @a
}

void OnNick(const request* line) {
  rooms[line->key % rooms.size()].member(line->value).Rename(line->body);  // @b
  reply(line, "OK\n", 3);
}

}  // namespace

int main() { return serve(OnSay, OnNick, 500); }
