#include "common/binary/library_calls.h"

#include <algorithm>
#include <initializer_list>

namespace ptmon::x86 {

CallEffect effect_of(std::string_view symbol) {
  using Names = std::initializer_list<std::string_view>;
  const auto begins = [&](Names prefixes) {
    return std::any_of(prefixes.begin(), prefixes.end(),
                       [&](std::string_view prefix) { return symbol.starts_with(prefix); });
  };
  const auto is = [&](Names names) {
    return std::find(names.begin(), names.end(), symbol) != names.end();
  };
  // _FORTIFY_SOURCE turns memcpy into __memcpy_chk.
  if (symbol.size() > 6 && symbol.starts_with("__") && symbol.ends_with("_chk"))
    symbol = {symbol.data() + 2, symbol.size() - 6};

  if (is({"malloc", "calloc", "realloc", "reallocarray", "memalign", "aligned_alloc", "valloc",
          "posix_memalign", "strdup", "strndup"}) ||
      begins({"_Znwm", "_Znam"})) {
    return CallEffect::kAllocates;
  }
  if (is({"free"}) || begins({"_ZdlPv", "_ZdaPv"})) return CallEffect::kFrees;
  if (is({"strlen", "strnlen", "strchr", "strrchr", "memchr", "atoi", "atol", "strtol",
          "strtoul"})) {
    return CallEffect::kReadsFirst;
  }
  if (is({"strcmp", "strncmp", "strcasecmp", "strncasecmp", "strstr", "memcmp", "bcmp"})) {
    return CallEffect::kReadsBoth;
  }
  if (is({"memcpy", "memmove", "mempcpy", "strcpy", "strncpy", "stpcpy"}))
    return CallEffect::kCopies;
  if (is({"memset", "bzero", "explicit_bzero"})) return CallEffect::kFills;
  if (is({"__assert_fail", "__assert_perror_fail", "__assert"}) ||
      begins({"_ZSt21__glibcxx_assert_fail"})) {
    return CallEffect::kAsserts;
  }
  if (is({"__cxa_throw", "__cxa_rethrow", "__cxa_bad_cast", "__cxa_throw_bad_array_new_length"}) ||
      begins({"_ZSt17rethrow_exception"}) ||
      (begins({"_ZSt"}) && symbol.find("__throw_") != symbol.npos)) {
    return CallEffect::kThrows;
  }
  if (is({"abort", "exit", "_exit", "_Exit", "quick_exit", "pthread_exit", "thrd_exit", "err",
          "errx", "longjmp", "siglongjmp", "_longjmp", "__stack_chk_fail", "_Unwind_Resume",
          "_ZSt9terminatev", "__libc_start_main"})) {
    return CallEffect::kEnds;
  }
  if (begins({"pthread_", "sem_", "mtx_", "cnd_", "thrd_", "_ZNSt18condition_variable",
              "_ZNSt6thread"})) {
    return CallEffect::kSynchronizes;
  }
  return CallEffect::kUnknown;
}

LockEffect lock_effect_of(std::string_view symbol) {
  // A function's static variable is initialized under a lock of its own.
  if (symbol == "__cxa_guard_acquire") return LockEffect::kAcquires;
  if (symbol == "__cxa_guard_release") return LockEffect::kReleases;
  const bool is_of_lock = symbol.starts_with("pthread_mutex_") || symbol.starts_with("mtx_") ||
                          symbol.starts_with("pthread_rwlock_") ||
                          symbol.starts_with("pthread_spin_");
  if (!is_of_lock || !symbol.ends_with("lock")) return LockEffect::kNone;
  if (symbol.ends_with("unlock")) return LockEffect::kReleases;
  return symbol.ends_with("rdlock") ? LockEffect::kAcquiresShared : LockEffect::kAcquires;
}

bool is_method_of_library_object(std::string_view symbol) {
  return symbol.starts_with("_ZNKSt7__cxx1112basic_string") || container_changed_by(symbol) == 0U;
}

std::optional<unsigned> container_changed_by(std::string_view symbol) {
  if (symbol.starts_with("_ZSt29_Rb_tree_insert_and_rebalance")) return 3;
  if (symbol.starts_with("_ZSt28_Rb_tree_rebalance_for_erase")) return 1;
  if (symbol.starts_with("_ZNSt8__detail15_List_node_base")) return 0;
  constexpr std::string_view kString = "_ZNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE";
  if (!symbol.starts_with(kString)) return std::nullopt;
  symbol.remove_prefix(kString.size());
  // The others give out references, or are static.
  for (const std::string_view name : {"aS",         "pL",           "C",
                                      "D",          "4swap",        "5clear",
                                      "5erase",     "6append",      "6assign",
                                      "6insert",    "6resize",      "7replace",
                                      "7reserve",   "8pop_back",    "9push_back",
                                      "8_M_erase",  "9_M_append",   "9_M_assign",
                                      "9_M_mutate", "10_M_replace", "14_M_replace_aux"}) {
    if (symbol.starts_with(name)) return 0;
  }
  return std::nullopt;
}

}  // namespace ptmon::x86
