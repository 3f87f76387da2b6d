// The parts of address recovery that need no process.

#include <gtest/gtest.h>

#include <cstring>
#include <random>

#include "decoder/addresses/stack_slots.h"
#include "decoder/addresses/terms.h"
#include "decoder/pt/trace.h"
#include "tests/support/property.h"

namespace ptmon::decoder::addresses {
namespace {

TEST(Terms, TrueFactsGiveOnlyTrueValuesAndAllOfThemGiveEveryValue) {
  testing::expect_property([] {
    std::mt19937_64 random(*rc::gen::arbitrary<uint64_t>());
    Terms terms;
    std::vector<std::pair<Term, uint64_t>> all;
    constexpr size_t kInputs = 5;
    for (size_t i = 0; i < kInputs; ++i) all.emplace_back(terms.fresh(), random());
    for (int i = 0; i < 40; ++i) {
      const auto [a, x] = all[random() % all.size()];
      const uint64_t constant = random() % 64;
      const auto [b, y] = random() % 2 == 0 ? all[random() % all.size()]
                                            : std::pair(Term::constant(constant), constant);
      const std::array<std::pair<Term, uint64_t>, 6> results{
          {{terms.compute(Arithmetic::kAdd, a, b), x + y},
           {terms.compute(Arithmetic::kSubtract, a, b), x - y},
           {terms.compute(Arithmetic::kMultiply, a, b), x * y},
           {terms.compute(Arithmetic::kShiftRight, a, b), x >> y % 64},
           {terms.compute(Arithmetic::kSignExtend, a, Term::constant(4)),
            static_cast<uint64_t>(static_cast<int32_t>(x))},
           {terms.low_bytes(a, 2), x & 0xffff}}};
      all.push_back(results[random() % results.size()]);
    }
    for (size_t fact = 0; fact < 4 + kInputs; ++fact) {
      const auto [term, value] = all[fact < 4 ? random() % all.size() : fact - 4];
      terms.equate(term, Term::constant(value));
      while (terms.propagate()) {
      }
      std::map<uint32_t, uint64_t> unknowns{{0, 0}};
      for (const auto& [each, truth] : all) {
        const Term resolved = terms.resolve(each);
        RC_ASSERT(unknowns.try_emplace(resolved.unknown, truth - resolved.offset).first->second ==
                  truth - resolved.offset);
      }
      RC_ASSERT(fact + 1 < 4 + kInputs || unknowns.size() == 1);
    }
  });
}

TEST(Terms, AFactReachesBackToEarlierValues) {
  Terms terms;
  const Term base = terms.fresh();
  const Term index = terms.fresh();
  const Term element = terms.compute(Arithmetic::kAdd, base.plus(8), index);
  terms.equate(element, Term::constant(0x1030));
  terms.equate(base.plus(16), Term::constant(0x1010));
  terms.propagate();
  EXPECT_EQ(terms.resolve(index), Term::constant(0x28));
  EXPECT_FALSE(terms.equate(base, Term::constant(7)));
  EXPECT_EQ(terms.resolve(base), Term::constant(0x1000));
}

TEST(StackSlots, ALoadGivesWhatWasLastStoredOrNothing) {
  testing::expect_property([] {
    std::mt19937_64 random(*rc::gen::arbitrary<uint64_t>());
    StackSlots slots;
    std::array<uint8_t, 48> memory{};
    const Term bottom{1, static_cast<uint64_t>(-24)};
    for (int i = 0; i < 100; ++i) {
      const uint32_t size = 1U << random() % 4;
      const uint64_t offset = random() % (memory.size() - size);
      uint64_t value = 0;
      if (random() % 2 == 0) {
        value = random() >> (64 - 8 * size);
        std::memcpy(&memory[offset], &value, size);
        slots.store(bottom.plus(offset), {Term::constant(value), size});
        RC_ASSERT(slots.load(bottom.plus(offset), size).has_value());
      }
      std::memcpy(&value, &memory[offset], size);
      RC_ASSERT(slots.load(bottom.plus(offset), size)
                    .value_or(StackSlots::Slot{Term::constant(value)})
                    .value == Term::constant(value));
    }
  });
}

TEST(TraceClock, FollowsAClockThatWasSlewed) {
  constexpr uint64_t kTsc = uint64_t{1} << 60;
  const auto clock = pt::Clock::through(
      {{kTsc, 1'000'000}, {kTsc + 2'000'000, 2'000'000}, {kTsc + 4'000'000, 3'000'500}});
  EXPECT_EQ(clock.time_of(kTsc + 1'000'000), 1'500'000U);
  EXPECT_NEAR(static_cast<double>(clock.time_of(kTsc + 3'000'000)), 2'500'250, 1);
  EXPECT_EQ(clock.time_of(kTsc - 2'000), 999'000U);
  EXPECT_EQ(pt::Clock::through({{kTsc, 5}, {kTsc, 9}}).multiplier, 0U);
}

}  // namespace
}  // namespace ptmon::decoder::addresses
