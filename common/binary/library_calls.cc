#include "common/binary/library_calls.h"

#include <algorithm>
#include <array>
#include <span>

#include "common/binary/runtime.h"

namespace ptmon::x86 {
namespace {

using enum CallEffect;
using enum LockEffect;
using enum RetryRole;
using enum Extent;
using enum LibraryCall::Trait;

// A row gives only the facts that hold, in any order. The type of each tells its column.
struct Row : LibraryCall {
  template <typename... Facts>
  constexpr Row(std::string_view symbols, std::string_view letters, Facts... facts)
      : LibraryCall{symbols, letters} {
    (set(facts), ...);
  }
  constexpr void set(CallEffect fact) { effect = fact; }
  constexpr void set(LockEffect fact) { lock = fact; }
  constexpr void set(RetryRole fact) { role = fact; }
  constexpr void set(Extent fact) { extent = fact; }
  constexpr void set(Trait fact) { traits |= fact; }
};

// Routines with the same facts share a row. A whole name wins over a pattern, and an earlier
// pattern over a later one. _FORTIFY_SOURCE turns memcpy into __memcpy_chk, and so on.
// clang-format off
constexpr auto kRows = std::to_array<Row>({
  // The heap.
  {"malloc", "n", kAllocates, kMallocs, kRecorded},
  {"calloc", "nn", kAllocates, kMallocs, kRecorded},
  {"aligned_alloc", "vn", kAllocates, kMallocs, kRecorded},
  {"_Znwm", "n", kAllocates, kNews, kRecorded},
  {"_Znam", "n", kAllocates, kNewsArray, kRecorded},
  {"valloc _Znwm* _Znam*", "n", kAllocates, kRecorded},
  {"memalign", "vn", kAllocates, kRecorded},
  {"posix_memalign", "wvn", kAllocates, kActs, kRecorded},
  {"realloc", "pn", kAllocates, kActs, kRecorded},
  {"reallocarray", "pnn", kAllocates},
  {"strdup", "p", kAllocates, kReadsThenActs, kText},
  {"strndup", "pn", kAllocates, kText},
  {"free _ZdlPv _ZdaPv", "p", kFrees, kActs, kRecorded},
  {"_ZdlPvm _ZdaPvm", "p-", kFrees, kActs, kRecorded},
  {"_ZdlPv* _ZdaPv*", "p", kFrees, kRecorded},
  {"munmap", "pn"},

  // Reading memory.
  {"strlen", "p", kReadsFirst, kReads, kText},
  {"strnlen", "pn", kReadsFirst, kReads, kText},
  {"wcslen", "p", kReadsFirst, kReads},
  {"strchr strchrnul", "pv", kReadsFirst, kReads, kFindCharacter},
  {"strrchr", "pv", kReadsFirst, kReads, kText},
  {"memchr", "pvn", kReadsFirst, kReads, kFindByte},
  {"memrchr", "pvn", kReadsFirst, kReads, kBuffer},
  {"rawmemchr", "pv", kReadsFirst, kReads},
  {"memmem", "pnpn", kReads},
  {"memcmp bcmp __memcmpeq", "ppn", kReadsBoth, kReads, kCompare},
  {"strcmp", "pp", kReadsBoth, kReads, kCompareText},
  {"strncmp", "ppn", kReadsBoth, kReads, kCompareText},
  {"strcasecmp", "pp", kReadsBoth, kReads, kCompareText, kIgnoresCase},
  {"strncasecmp", "ppn", kReadsBoth, kReads, kCompareText, kIgnoresCase},
  {"strcoll", "pp", kReadsBoth, kCompareText},
  {"wcscmp", "pp", kReadsBoth, kReads},
  {"strstr strcasestr strspn strcspn strpbrk", "pp", kReadsBoth, kReads, kTwoTexts},
  {"atoi atol", "p", kReadsFirst, kParses, kFirstByte},
  {"atoll atof strtol strtoll strtoul strtoull strtod", "p", kReadsFirst, kFirstByte},
  {"sscanf __isoc99_sscanf", "p", kFirstByte},

  // Writing memory.
  {"memcpy memmove", "wpn", kCopies, kActs, kCopy},
  {"__memcpy_chk", "wpn-", kCopies, kActs, kCopy},
  {"mempcpy __mempcpy __memmove_chk __mempcpy_chk", "wpn", kCopies, kCopy},
  {"strcpy", "wp", kCopies, kActs, kCopyText},
  {"strncpy", "wpn", kCopies, kActs, kCopyText},
  {"stpcpy __strcpy_chk __stpcpy_chk", "wp", kCopies, kCopyText},
  {"stpncpy __strncpy_chk __stpncpy_chk", "wpn", kCopies, kCopyText},
  {"strcat", "wp", kActs, kAppendText},
  {"__strcat_chk", "wp", kAppendText},
  {"strncat __strncat_chk", "wpn", kAppendText},
  {"memset", "wvn", kFills, kActs, kBuffer},
  {"__memset_chk", "wvn-", kFills, kActs, kBuffer},
  {"bzero explicit_bzero __explicit_bzero_chk", "wn", kFills, kBuffer},
  {"sprintf", "wf", kActs, kFirstByte},
  {"__sprintf_chk", "wvvf", kActs, kFirstByte},
  {"vsprintf __vsprintf_chk", "w", kFirstByte},
  {"snprintf", "wnf", kActs, kBuffer},
  {"__snprintf_chk", "wnvvf", kActs, kBuffer},
  {"vsnprintf __vsnprintf_chk strftime", "wn", kBuffer},

  // Input and output.
  {"read", "vwn", kActs, kBuffer},
  {"pread recv", "vwn-", kActs, kBuffer},
  {"pread64 recvfrom __read_chk __pread_chk __pread64_chk __recv_chk", "vwn", kBuffer},
  {"fread", "wnnp", kActs, kItems},
  {"fread_unlocked", "wnnp", kItems},
  {"__fread_chk", "w-nnp"},
  {"fgets", "wnp", kActs, kFirstByte},
  {"__fgets_chk", "w-np", kFirstByte},
  {"write", "dpn", kActs, kBuffer, kPrints},
  {"pwrite send", "dpn-", kActs, kBuffer, kPrints},
  {"pwrite64 sendto", "dpn", kBuffer, kPrints},
  {"writev", "dpn", kPrints},
  {"fwrite", "pnns", kActs, kItems, kPrints},
  {"fwrite_unlocked", "pnns", kItems, kPrints},
  {"puts", "p", kReadsThenActs, kText, kPrints},
  {"fputs", "ps", kReadsThenActs, kText, kPrints},
  {"fputs_unlocked", "ps", kText, kPrints},
  {"putchar", "v", kActs, kPrints},
  {"putc fputc", "vs", kActs, kPrints},
  {"putc_unlocked fputc_unlocked", "vs", kPrints},
  {"printf", "f", kActs, kPrints},
  {"__printf_chk", "vf", kActs, kPrints},
  {"fprintf", "sf", kActs, kPrints},
  {"__fprintf_chk", "svf", kActs, kPrints},
  {"dprintf", "df", kActs, kPrints},
  {"__dprintf_chk", "dvf", kPrints},
  {"vprintf", "p", kPrints},
  {"__vprintf_chk", "vp", kPrints},
  {"vfprintf", "sp", kPrints},
  {"__vfprintf_chk", "svp", kPrints},
  {"_ZSt16__ostream_insert* _ZNSo5write*", "spn", kPrints},
  {"_ZNSolsEd _ZNSo9_M_insertId*", "sr", kPrints},
  {"_ZNSo* _ZStlsI*", "sv", kPrints},
  {"perror", "v", kActs, kPrintsError},
  {"syslog", "vf", kActs, kPrintsError},
  {"warn warnx", "f", kPrintsError},
  {"error __syslog_chk", "vvf", kPrintsError},
  {"fflush fclose getenv rand_r pipe sigemptyset sigfillset", "p", kActs},
  {"fileno fseek ftell fgetc getc __dynamic_cast", "p"},
  {"fopen stat", "p-", kActs},
  {"setvbuf", "pk--", kActs},
  {"poll", "pnv", kActs, kMayRecord},
  {"epoll_wait", "vwnv", kActs, kMayRecord},

  // Locks. A function's static variable is initialized under a lock of its own.
  {"pthread_mutex_lock pthread_rwlock_wrlock pthread_spin_lock mtx_lock",
   "p", kSynchronizes, kAcquires, kLocks, kRecorded},
  {"pthread_rwlock_rdlock", "p", kSynchronizes, kAcquiresShared, kLocks, kRecorded},
  {"pthread_mutex_unlock pthread_rwlock_unlock pthread_spin_unlock mtx_unlock",
   "p", kSynchronizes, kReleases, kUnlocks, kRecorded},
  {"pthread_mutex_trylock", "p", kSynchronizes, kAcquires, kActs, kMayRecord},
  {"pthread_mutex_timedlock pthread_mutex_clocklock pthread_spin_trylock mtx_trylock mtx_timedlock "
   "pthread_rwlock_trywrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock",
   "p", kSynchronizes, kAcquires, kMayRecord},
  {"pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock",
   "p", kSynchronizes, kAcquiresShared, kMayRecord},
  {"pthread_mutex_init", "p-", kSynchronizes, kActs},
  {"pthread_mutex_destroy", "p", kSynchronizes, kActs, kMayRecord},
  {"__cxa_guard_acquire", "p", kAcquires},
  {"__cxa_guard_release", "p", kReleases},

  // Waiting.
  {"pthread_cond_wait", "pp", kSynchronizes, kActs, kRecorded, kAwaitsThread, kHandsOver},
  {"cnd_wait", "pp", kSynchronizes, kRecorded, kAwaitsThread, kHandsOver},
  {"pthread_cond_timedwait", "pp-", kSynchronizes, kActs, kRecorded},
  {"pthread_cond_clockwait cnd_timedwait", "pp", kSynchronizes, kRecorded},
  {"pthread_cond_signal pthread_cond_broadcast sem_post",
   "p", kSynchronizes, kActs, kRecorded, kHandsOver},
  {"cnd_signal cnd_broadcast", "p", kSynchronizes, kRecorded, kHandsOver},
  {"sem_wait", "p", kSynchronizes, kActs, kRecorded, kAwaitsThread, kHandsOver},
  {"sem_trywait sem_timedwait sem_clockwait", "p", kSynchronizes, kMayRecord},
  {"pthread_barrier_wait", "p", kSynchronizes, kActs, kRecorded, kAwaitsThread},
  {"_ZNSt18condition_variable4wait*", "p", kSynchronizes, kAwaitsThread, kHandsOver},
  {"_ZNSt18condition_variable10notify_*", "p", kSynchronizes, kHandsOver},
  {"_ZNSt28__atomic_futex_unsigned_base19_M_futex_wait* pause sigwait", "?", kAwaitsThread},
  {"usleep sleep", "v", kActs, kRecorded, kSleeps},
  {"nanosleep", "p-", kActs, kRecorded, kSleeps},
  {"clock_nanosleep", "--p-", kActs, kRecorded, kSleeps},

  // Threads. The C++ library's routines are recorded through the hooks that they call.
  {"pthread_create", "w-vk", kSynchronizes, kActs, kRecorded, kStartsThread},
  {"thrd_create _ZNSt6thread15_M_start_thread*", "p", kSynchronizes, kRecorded, kStartsThread},
  {"pthread_join", "v-", kSynchronizes, kActs, kRecorded, kJoinsThread},
  {"_ZNSt6thread4joinEv", "p", kSynchronizes, kActs, kRecorded, kJoinsThread},
  {"thrd_join", "v", kSynchronizes, kRecorded, kJoinsThread},
  {"pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np", "v", kSynchronizes, kMayRecord},
  {"pthread_detach _ZNSt6thread6detachEv", "v", kSynchronizes, kActs},
  {"pthread_once", "p", kSynchronizes, kMayRecord, kCallsBack},
  {"pthread_self", "", kSynchronizes, kComputes},
  {"pthread_getspecific", "v", kSynchronizes, kComputes},
  {"pthread_equal", "vv", kSynchronizes, kComputes},
  {"pthread_sigmask", "v--", kSynchronizes, kActs},
  {"pthread_mutex* pthread_rwlock* pthread_spin_* pthread_cond* pthread_barrier* pthread_attr_* "
   "_ZNSt18condition_variable*", "p", kSynchronizes},
  {"pthread_* sem_* mtx_* cnd_* thrd_* _ZNSt6thread*", "?", kSynchronizes},

  // Failing and leaving.
  {kCheckRoutine, "v", kSynchronizes, kComputes, kTrapped},
  {"__assert_fail __assert_perror_fail", "----", kAsserts, kActs, kTrapped},
  {"__assert _ZSt21__glibcxx_assert_fail*", "", kAsserts},
  {"_ZSt20__throw_system_errori _ZSt20__throw_length_errorPKc", "-", kThrows, kActs},
  {"_ZSt17__throw_bad_allocv _ZSt25__throw_bad_function_callv", "", kThrows, kActs},
  {"__cxa_throw __cxa_rethrow __cxa_bad_cast __cxa_throw_bad_array_new_length "
   "_ZSt17rethrow_exception* _ZSt??__throw_*", "", kThrows},
  {"abort _ZSt9terminatev", "", kEnds, kActs, kAborts},
  {"exit", "v", kEnds, kActs, kExits, kCallsBack},
  {"_exit", "v", kEnds, kActs, kExits},
  {"_Exit quick_exit", "v", kEnds, kExits},
  {"err errx", "vf", kEnds, kPrintsError},
  {"__stack_chk_fail", "", kEnds, kActs},
  {"_Unwind_Resume", "v", kEnds, kActs},
  {"pthread_exit thrd_exit longjmp _longjmp siglongjmp __longjmp_chk __libc_start_main",
   "?", kEnds},
  {"setjmp _setjmp getcontext", "k", kReturnsTwice},
  {"__sigsetjmp", "k-", kReturnsTwice},
  {"swapcontext", "kk", kReturnsTwice},
  {"vfork", "", kReturnsTwice},

  // Containers. kStringMutators has the methods that change a std::string.
  {"_ZSt29_Rb_tree_insert_and_rebalance*", "vppc", kTreeHeader},
  {"_ZSt28_Rb_tree_rebalance_for_erase*", "pc", kTreeHeader},
  {"_ZNSt8__detail15_List_node_base*", "c", kObjectHeader},
  {"_ZNKSt7__cxx1112basic_string*", "o"},

  // The rest.
  {"__errno_location __ctype_b_loc __ctype_tolower_loc __ctype_toupper_loc getpid gettid",
   "", kComputes},
  {"__tls_get_addr abs labs tolower toupper", "v", kComputes},
  {"rand sched_yield _ZNSt6chrono3_V212steady_clock3nowEv _ZNSt6chrono3_V212system_clock3nowEv",
   "", kActs},
  {"close time", "v", kActs},
  {"clock_gettime gettimeofday fstat sigaddset", "vv", kActs},
  {"accept sigaction", "v--", kActs},
  {"call_once qsort* bsearch dlopen dlclose", "?", kCallsBack},
  {"mcount _mcount* _dl_mcount* __fentry__", "?", kProfilesEntry},
});
// clang-format on

// The other methods of std::string give out references, or are static.
constexpr std::string_view kString = "_ZNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE";
constexpr Row kStringMutators{
    "aS* pL* C* D* 4swap* 5clear* 5erase* 6append* 6assign* 6insert* 6resize* 7replace* 7reserve* "
    "8pop_back* 9push_back* 8_M_erase* 9_M_append* 9_M_assign* 9_M_mutate* 10_M_replace* "
    "14_M_replace_aux*",
    "c", kObjectHeader};
constexpr Row kNoRow{"", "?"};

// One name of a row. It holds no pointer, so that the loader has nothing to relocate in the index.
struct Name {
  uint8_t row;
  uint8_t begin;
  uint8_t size;

  [[nodiscard]] constexpr std::string_view text() const {
    return {kRows[row].names.data() + begin, size};
  }
};
static_assert(kRows.size() <= UINT8_MAX && std::ranges::all_of(kRows, [](const Row& row) {
                return row.names.size() <= UINT8_MAX;
              }));

// The whole names, sorted for a binary search, and the patterns in the order of their rows.
struct Index {
  std::array<Name, 400> names{};
  std::array<Name, 48> patterns{};
  size_t name_count = 0;
  size_t pattern_count = 0;
};

constexpr Index kIndex = [] {
  Index index;
  for (size_t row = 0; row < kRows.size(); ++row) {
    const std::string_view names = kRows[row].names;
    for (size_t begin = 0, end = 0; begin < names.size(); begin = end + 1) {
      end = std::min(names.find(' ', begin), names.size());
      (names[end - 1] == '*' ? index.patterns[index.pattern_count++]
                             : index.names[index.name_count++]) = {
          static_cast<uint8_t>(row), static_cast<uint8_t>(begin),
          static_cast<uint8_t>(end - begin)};
    }
  }
  std::ranges::sort(std::span(index.names).first(index.name_count), {}, &Name::text);
  return index;
}();

}  // namespace

const LibraryCall& library_call(std::string_view symbol) {
  if (symbol.empty()) return kNoRow;
  const auto names = std::span(kIndex.names).first(kIndex.name_count);
  const auto found = std::ranges::lower_bound(names, symbol, {}, &Name::text);
  if (found != names.end() && found->text() == symbol) return kRows[found->row];
  for (const Name& pattern : std::span(kIndex.patterns).first(kIndex.pattern_count)) {
    if (is_among(symbol, pattern.text())) return kRows[pattern.row];
  }
  if (!symbol.starts_with(kString)) return kNoRow;
  symbol.remove_prefix(kString.size());
  return is_among(symbol, kStringMutators.names) ? kStringMutators : kNoRow;
}

const LibraryCall* library_call_in_row(size_t row) {
  return row < kRows.size() ? &kRows[row] : nullptr;
}

}  // namespace ptmon::x86
