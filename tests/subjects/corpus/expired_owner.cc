// A task asks whether a weak pointer has expired, and the owner lets go before it is locked.
// kind: atomicity-violation
// modes: hunt
#include <future>
#include <memory>

struct Session {
  int user = 42;
};

int user_of(const std::weak_ptr<Session>& session) {
  if (session.expired()) return 0;                       // @a
  const std::shared_ptr<Session> held = session.lock();  // @a
  return held->user;                                     // @a
}

int main() {
  auto session = std::make_shared<Session>();
  auto user = std::async(std::launch::async, user_of, std::weak_ptr<Session>(session));
  session.reset();  // @b
  return user.get() % 42;
}
