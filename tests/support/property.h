#pragma once

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <cstdlib>

namespace ptmon::testing {

// Checks a property with the same inputs every time. RC_PARAMS="seed=N" tries others.
template <typename Property>
void expect_property(Property property) {
  setenv("RC_PARAMS", "seed=20261220 max_success=200", 0);
  EXPECT_TRUE(rc::check(property));
}

}  // namespace ptmon::testing
