// That none of these functions reaches the host's allocator is checked by linkage.sh.

#include "tests/subjects/portability/heap_probe.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

class PrivateHeap : public SystemTest {};

TEST_F(PrivateHeap, EachAllocationFunctionKeepsItsContract) {
  EXPECT_STREQ(try_every_allocation_function(), "");
}

// Asio allocates for each timer and each client, and frees the block when the handler has run.
TEST_F(PrivateHeap, TheHelperServesClientsBesideAnotherAllocator) {
  for (const char* allocator : {"libjemalloc.so.2", "libtcmalloc_minimal.so.4"}) {
    const std::string both = monitored().at("LD_PRELOAD") + ":" + allocator;
    Child host({subject("habits"), "serves"}, monitored({{"LD_PRELOAD", both}}));
    for (int request = 0; request < 3; ++request) EXPECT_TRUE(fs::exists(dump_live(host)));
    const Outcome outcome = host.wait();
    EXPECT_EQ(outcome.status, 0) << allocator;
    EXPECT_EQ(outcome.errors, "") << allocator;
  }
}

}  // namespace
}  // namespace ptmon::testing
