// Each eight bytes of the program have a shadow word: who uses them, a few bits that stand for the
// sites that have been there, and the exact list of those sites. When the bytes turn out to be
// shared, every site on the list is marked.

#include "lab/runtime/probes/survey.h"

#include <algorithm>
#include <atomic>

#include "common/os/syscall.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {
namespace {

using Word = std::atomic<uint64_t>;
constexpr auto kRelaxed = std::memory_order_relaxed;

// Addresses that are equal in these bits have one word. At worst that makes a site look shared.
constexpr uint64_t kShadowSize = uint64_t{1} << 35;
constexpr uint64_t kGate = kShadowSize - sizeof(Word);
constexpr uint64_t kLongestRange = uint64_t{1} << 30;

// A thread's code has half of the user bits set, so no code is part of another, and a probe can
// test for thread and site with one mask.
constexpr unsigned kUserBits = 14;
constexpr uint64_t kManyReaders = (1U << kUserBits) - 1;
constexpr uint64_t kSharedWord = 1;
constexpr unsigned kSiteBits = patch::kReadBits + patch::kWriteBits;
constexpr uint64_t kWritten = uint64_t{1} << (kUserBits + kSiteBits);
constexpr unsigned kListShift = kUserBits + kSiteBits + 1;
constexpr uint32_t kListCount = 1U << (64 - kListShift);

struct Survey {
  Word* shadow = nullptr;
  // A hash table of lists, each a shorter list and one more site. A list is named by its place.
  Word* lists = nullptr;
  std::atomic<uint32_t> threads = 0;
};
constinit Survey survey;

struct Surveyor {
  std::array<uint64_t, kSiteBits> needs{};
  uint64_t code = 0;
  uint32_t marked_list = 0;

  constexpr Surveyor() { needs.fill(UINT64_MAX); }
};
[[gnu::tls_model("initial-exec")]] constinit thread_local Surveyor self;

uint64_t own_code() {
  if (self.code != 0) return self.code;
  uint64_t code = 0;
  while (__builtin_popcountll(code) != kUserBits / 2) {
    code = survey.threads.fetch_add(1, kRelaxed) & kManyReaders;
  }
  for (unsigned bit = 0; bit < kSiteBits; ++bit) {
    self.needs[bit] = code | uint64_t{1} << (kUserBits + bit);
  }
  return self.code = code;
}

uint32_t list_in(uint64_t word) { return static_cast<uint32_t>(word >> kListShift); }
uint32_t rest_of(uint64_t link) { return static_cast<uint32_t>(link >> 32); }
uint32_t site_in(uint64_t link) { return static_cast<uint32_t>(link) - 1; }

// The list that has the sites of `list` and also `site`. 0 when the table is full.
uint32_t list_with(uint32_t list, uint32_t site) {
  constexpr int kLongestSearch = 48;
  uint32_t at = list;
  for (int i = 0; i < kLongestSearch && at != 0; ++i) {
    const uint64_t link = survey.lists[at].load(kRelaxed);
    if (site_in(link) == site) return list;
    at = rest_of(link);
  }
  const uint64_t wanted = uint64_t{list} << 32 | (site + 1);
  const uint64_t hash = scrambled(wanted);
  for (uint64_t i = 0; i < kLongestSearch; ++i) {
    const auto place = static_cast<uint32_t>((hash + i) % kListCount);
    if (place == 0) continue;
    uint64_t link = survey.lists[place].load(kRelaxed);
    if (link == 0 && survey.lists[place].compare_exchange_strong(link, wanted)) return place;
    if (link == wanted) return place;
  }
  return 0;
}

void mark(ProbeMailbox& mailbox, uint32_t site, ProbeMailbox::Sharing sharing) {
  uint8_t old = mailbox.sharing[site].load(kRelaxed);
  while (old < sharing && !mailbox.sharing[site].compare_exchange_weak(old, sharing)) continue;
}

void mark_list(ProbeMailbox& mailbox, uint32_t list) {
  if (list == self.marked_list) return;
  self.marked_list = list;
  while (list != 0) {
    const uint64_t link = survey.lists[list].load(kRelaxed);
    mark(mailbox, site_in(link), ProbeMailbox::kShared);
    list = rest_of(link);
  }
}

// One thread's visit to a run of words, which are mostly alike.
class Visit {
 public:
  static constexpr uint32_t kNoSite = UINT32_MAX;

  Visit(ProbeMailbox& mailbox, uint32_t site, uint64_t bits)
      : desk_(mailbox), site_(site), bits_(bits), code_(own_code()) {}

  void to(Word& word) {
    uint64_t old = word.load(kRelaxed);
    do {
      if (old != last_old_) {
        last_old_ = old;
        last_new_ = successor(old);
      }
    } while (last_new_ != old && !word.compare_exchange_weak(old, last_new_));
  }

 private:
  uint64_t successor(uint64_t old) {
    const uint64_t users = old & kManyReaders;
    const bool is_alone = users == 0 || users == code_;
    if (old == kSharedWord || (!is_alone && ((old | bits_) & kWritten) != 0)) {
      mark_list(desk_, list_in(old));
      if (site_ != kNoSite) mark(desk_, site_, ProbeMailbox::kShared);
      return kSharedWord;
    }
    const uint64_t word = old | bits_ | (is_alone ? code_ : kManyReaders);
    if (site_ == kNoSite || desk_.sharing[site_].load(kRelaxed) == ProbeMailbox::kShared)
      return word;
    const uint32_t list = list_with(list_in(old), site_);
    if (list != 0) return (word & ((uint64_t{1} << kListShift) - 1)) | uint64_t{list} << kListShift;
    mark(desk_, site_, ProbeMailbox::kUnsure);
    return word;
  }

  ProbeMailbox& desk_;
  uint32_t site_;
  uint64_t bits_;
  uint64_t code_;
  uint64_t last_old_ = UINT64_MAX;
  uint64_t last_new_ = 0;
};

// Calls `each` with the words of a range, in one or two runs. The first page of words stays zero,
// since that is where a probe with a closed gate looks.
template <typename Each>
void for_words(uint64_t address, uint64_t size, Each each) {
  uint64_t begin = address & kGate;
  uint64_t end = begin + (address % sizeof(Word) + std::min(size, kLongestRange) + 7) / 8 * 8;
  if (end > kShadowSize) {
    each(survey.shadow + begin / sizeof(Word), survey.shadow + kShadowSize / sizeof(Word));
    end -= kShadowSize;
    begin = 0;
  }
  begin = std::max(begin, os::kPageSize);
  if (begin < end) each(survey.shadow + begin / sizeof(Word), survey.shadow + end / sizeof(Word));
}

void clear(Word* begin, Word* end) {
  for (Word* word = begin; word != end; ++word) word->store(0, kRelaxed);
}

Word* page_of(Word* word) {
  return reinterpret_cast<Word*>(reinterpret_cast<uintptr_t>(word) & ~(os::kPageSize - 1));
}

constexpr ptrdiff_t kPageWords = os::kPageSize / sizeof(Word);
constexpr ptrdiff_t kManyWords = 32 * kPageWords;

// Pages that no probe has touched stay that way.
void free_large_block(Visit& visit, Word* begin, Word* end) {
  std::array<uint8_t, 256> is_present;
  size_t next = is_present.size();
  for (Word* page = page_of(begin); page < end; page += kPageWords) {
    if (next == is_present.size()) {
      if (os::sys(SYS_mincore, page, is_present.size() * os::kPageSize, is_present.data()) != 0) {
        return;
      }
      next = 0;
    }
    // NOLINTNEXTLINE(clang-analyzer-*): the system call fills it
    if ((is_present[next++] & 1) == 0) continue;
    for (Word* word = std::max(page, begin); word < std::min(page + kPageWords, end); ++word) {
      if (word->load(kRelaxed) != 0) visit.to(*word);
    }
  }
}

bool is_surveying() { return survey.shadow != nullptr && arena() != nullptr; }

}  // namespace

uint64_t start_survey() {
  // A wide access reads past the last word, and free_large_block asks about pages past it.
  constexpr uint64_t kMargin = 2 << 20;
  constexpr uint64_t kSize = kShadowSize + kMargin + kListCount * sizeof(Word);
  // Far from the libraries, whose patches need the addresses around them.
  constexpr uint64_t kHint = uint64_t{0x2a} << 40;
  if (survey.shadow == nullptr) {
    const long address = os::sys(SYS_mmap, kHint, kSize, PROT_READ | PROT_WRITE,
                                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (address < 0) return 0;
    os::sys(SYS_madvise, address, kSize, MADV_DONTDUMP);
    os::sys(SYS_madvise, address, kSize, MADV_NOHUGEPAGE);
    survey.lists = reinterpret_cast<Word*>(address) + (kShadowSize + kMargin) / sizeof(Word);
    survey.shadow = reinterpret_cast<Word*>(address);
  }
  return reinterpret_cast<uint64_t>(survey.shadow);
}

int64_t survey_needs_offset() {
  return reinterpret_cast<intptr_t>(self.needs.data()) -
         reinterpret_cast<intptr_t>(__builtin_thread_pointer());
}

void survey_access(const patch::Header& header, const patch::Site& site, const MemoryRange& range) {
  ProbeMailbox& mailbox = arena()->mailbox;
  const uint32_t number = header.first_site + site.number;
  Word& gate = *reinterpret_cast<Word*>(header.address() + patch::gate_offset(site.number));
  if (gate.load(kRelaxed) == 0) {
    const uint8_t runs = mailbox.runs[number].load(kRelaxed);
    if (runs < ProbeMailbox::kOften) {
      mailbox.runs[number].store(runs + 1, kRelaxed);
    } else {
      gate.store(kGate, kRelaxed);
    }
  }
  uint64_t bits = range.action == Action::kRead ? 0 : kWritten;
  if (site.shape == patch::Shape::kOperand) bits |= uint64_t{1} << (kUserBits + site.survey_bit());
  Visit visit(mailbox, number, bits);
  for_words(range.address, range.size, [&](Word* begin, Word* end) {
    for (Word* word = begin; word != end; ++word) visit.to(*word);
  });
}

void survey_allocation(uint64_t address, uint64_t size) {
  if (!is_surveying()) return;
  for_words(address, size, [](Word* begin, Word* end) {
    if (end - begin < kManyWords) return clear(begin, end);
    Word* const first = page_of(begin + kPageWords - 1);
    Word* const last = page_of(end);
    clear(begin, first);
    os::sys(SYS_madvise, first, static_cast<size_t>(last - first) * sizeof(Word), MADV_DONTNEED);
    clear(last, end);
  });
}

void survey_free(uint64_t address, uint64_t size) {
  if (!is_surveying()) return;
  Visit visit(arena()->mailbox, Visit::kNoSite, kWritten);
  for_words(address, size, [&](Word* begin, Word* end) {
    if (end - begin >= kManyWords) return free_large_block(visit, begin, end);
    for (Word* word = begin; word != end; ++word) visit.to(*word);
  });
}

patch::Extent stack_of(pthread_t thread) {
  pthread_attr_t attributes;
  if (pthread_getattr_np(thread, &attributes) != 0) return {};
  void* begin = nullptr;
  size_t size = 0;
  pthread_attr_getstack(&attributes, &begin, &size);
  pthread_attr_destroy(&attributes);
  return {reinterpret_cast<uint64_t>(begin), reinterpret_cast<uint64_t>(begin) + size};
}

void survey_own_stack() {
  if (!is_surveying()) return;
  const auto [begin, end] = stack_of(pthread_self());
  survey_allocation(begin, end - begin);
}

}  // namespace ptmon::lab::runtime
