// A site's pages are under a readers-writer lock. A forced refresh renders a page again while it
// holds only the read lock.
// kind: race
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <vector>

#include "bench/services/load.h"

namespace {

struct Rendering {
  std::string html;
  unsigned etag;
};

struct Page {
  std::string text;
  std::unique_ptr<Rendering> rendering;
};

std::unique_ptr<Rendering> Render(const std::string& text) {
  std::string html = "<html><body><p>" + text + "</p></body></html>";
  unsigned etag = checksum(html.data(), html.size());
  return std::make_unique<Rendering>(Rendering{std::move(html), etag});
}

class Site {
 public:
  explicit Site(size_t size) : pages_(size) {
    for (Page& page : pages_) page.rendering = Render(page.text);
  }

  void Send(const request* visit) {
    std::shared_lock lock(mutex_);
    const Page& page = pages_[visit->key % pages_.size()];
    reply_number(visit, page.rendering->etag);
    reply(visit, page.rendering->html.data(), page.rendering->html.size());
    views_++;
  }

  void Edit(const request* visit) {
    std::unique_lock lock(mutex_);
    Page& page = pages_[visit->key % pages_.size()];
    page.text = visit->body;
    page.rendering = Render(page.text);
  }

  void Refresh(unsigned key) {
    std::shared_lock lock(mutex_);  // @a
    Page& page = pages_[key % pages_.size()];
    page.rendering.reset();              // @a
    page.rendering = Render(page.text);  // @a
  }

 private:
  std::shared_mutex mutex_;
  std::vector<Page> pages_;
  unsigned long views_ = 0;
};

Site site(200);

void OnVisit(const request* visit) {
  if (visit->value % 4096 == 0) site.Edit(visit);
  site.Send(visit);
}

void OnForcedRefresh(const request* visit) {
  site.Refresh(visit->key);  // @a
  site.Send(visit);
}

}  // namespace

int main() { return serve(OnVisit, OnForcedRefresh, 100); }
