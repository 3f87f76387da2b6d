// What stands in for _dl_find_object on glibc 2.34.

#include "collector/loader/find_object.h"

#include <memory>
#include <span>

#include "tests/support/recovery_test.h"

namespace ptmon::testing {
namespace {

using collector::find_object_in_link_map;

class FindObject : public RecoveryTest {};

int check_each_segment(dl_phdr_info* module, size_t, void* count) {
  const std::span segments(module->dlpi_phdr, module->dlpi_phnum);
  uintptr_t unwind_index = 0;
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type == PT_GNU_EH_FRAME) unwind_index = module->dlpi_addr + segment.p_vaddr;
  }
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type != PT_LOAD) continue;
    const uintptr_t start = module->dlpi_addr + segment.p_vaddr;
    for (const uintptr_t address : {start, start + segment.p_memsz - 1}) {
      dl_find_object found{};
      if (!find_object_in_link_map(address, found)) {
        ADD_FAILURE() << "not found: " << module->dlpi_name;
        continue;
      }
      EXPECT_STREQ(found.dlfo_link_map->l_name, module->dlpi_name);
      EXPECT_EQ(reinterpret_cast<uintptr_t>(found.dlfo_eh_frame), unwind_index);
      EXPECT_EQ(std::string_view(static_cast<char*>(found.dlfo_map_start), SELFMAG), ELFMAG);
      EXPECT_GT(reinterpret_cast<uintptr_t>(found.dlfo_map_end), address);
    }
  }
  ++*static_cast<int*>(count);
  return 0;
}

TEST_F(FindObject, AgreesWithTheLoaderOnEveryModule) {
  int modules = 0;
  dl_iterate_phdr(check_each_segment, &modules);
  EXPECT_GT(modules, 4);
}

TEST_F(FindObject, FindsAPlugInOnlyWhileItIsLoaded) {
  void* plug_in = dlopen(subject("libvisited1.so").c_str(), RTLD_NOW);
  link_map* entry = nullptr;
  ASSERT_TRUE(plug_in != nullptr && dlinfo(plug_in, RTLD_DI_LINKMAP, &entry) == 0);
  const auto inside = reinterpret_cast<uintptr_t>(entry->l_ld);
  dl_find_object found{};
  EXPECT_TRUE(find_object_in_link_map(inside, found));
  EXPECT_EQ(found.dlfo_link_map, entry);
  dlclose(plug_in);
  EXPECT_FALSE(find_object_in_link_map(inside, found));
}

TEST_F(FindObject, FindsNothingOnTheHeapOrTheStack) {
  dl_find_object found{};
  const auto on_heap = std::make_unique<int>();
  for (const uintptr_t address : {uintptr_t{0}, reinterpret_cast<uintptr_t>(on_heap.get()),
                                  reinterpret_cast<uintptr_t>(&found), UINTPTR_MAX}) {
    EXPECT_FALSE(find_object_in_link_map(address, found)) << address;
  }
}

TEST_F(FindObject, AThreadIsRolledBackWithoutGlibcsFunction) {
  const std::string both = monitored().at("LD_PRELOAD") + ":" OLDER_DLSYM;
  for (const Command& command : {Command{subject("survivors.O0"), "null_pointer"},
                                 Command{subject("survivors.O2"), "in_a_plug_in"}}) {
    const Outcome outcome = run_until_rolled_back(command, {{"LD_PRELOAD", both}});
    EXPECT_THAT(outcome.errors, ::testing::HasSubstr("no _dl_find_object here"));
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
    EXPECT_EQ(outcome.output, output_with_early_write(command));
  }
}

}  // namespace
}  // namespace ptmon::testing
