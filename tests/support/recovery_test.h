// A fixture for the subjects in tests/subjects/recovery.
#pragma once

#include <fstream>

#include "tests/support/system_test.h"

namespace ptmon::testing {

class RecoveryTest : public SystemTest {
 protected:
  static long count_lines(const std::string& text) {
    return std::count(text.begin(), text.end(), '\n');
  }

  static int line_of(const std::string& source, const std::string& ending) {
    std::ifstream file(PTMON_SOURCE "/tests/subjects/recovery/" + source);
    int number = 1;
    for (std::string line; std::getline(file, line) && !line.ends_with(ending);) ++number;
    return number;
  }

  static std::string output_with_early_write(Command command) {
    command.emplace_back("early");
    return run(command, {{"PLUG_IN", subject("liblate_plug_in.so")}}).output;
  }

  // Lets the late write come once so many threads have been rolled back, unless it ends first.
  Outcome run_until_rolled_back(const Command& command, Environment more = {}, long threads = 1) {
    more.insert({{"PTMON_RECOVER_MS", "60000"}, {"PLUG_IN", subject("liblate_plug_in.so")}});
    Child child(command, monitored(more));
    EXPECT_TRUE(eventually([&] {
      const std::string errors = child.errors();
      return child.has_ended() ||
             (errors.find("rolled back") != errors.npos && count_lines(errors) >= threads);
    }));
    return child.wait();
  }
};

}  // namespace ptmon::testing
