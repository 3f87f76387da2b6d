// This program is linked like libptmon.so, so its unwinder uses collector/loader/find_object.cc.

#include <gtest/gtest.h>

#include <array>
#include <cstdlib>
#include <vector>

namespace ptmon::testing {

using Bases = std::array<uintptr_t, 3>;
extern "C" const void* own_find_fde(uintptr_t, Bases*) __asm__("__wrap__Unwind_Find_FDE");
extern "C" const void* libgccs_find_fde(uintptr_t, Bases*) __asm__("__real__Unwind_Find_FDE");

namespace {

TEST(FindFde, AgreesWithLibgccInTheProgramAndInALibrary) {
  for (const auto start :
       {reinterpret_cast<uintptr_t>(&own_find_fde), reinterpret_cast<uintptr_t>(&std::getenv)}) {
    int found = 0;
    for (uintptr_t address = start; address < start + 20'000; address += 3) {
      Bases own{};
      Bases libgccs{};
      const void* entry = own_find_fde(address, &own);
      ASSERT_EQ(entry, libgccs_find_fde(address, &libgccs)) << address - start;
      if (entry == nullptr) continue;
      ASSERT_EQ(own[2], libgccs[2]);
      ++found;
    }
    EXPECT_GT(found, 0);
  }
}

TEST(FindFde, LetsAnExceptionReachItsHandler) {
  EXPECT_THROW(static_cast<void>(std::vector<int>().at(1)), std::out_of_range);
}

}  // namespace
}  // namespace ptmon::testing
