// The program's clocks: the real ones, plus what virtual time has skipped. See hooks/time.cc.
#pragma once

#include <cstdint>
#include <ctime>

namespace ptmon::lab::runtime {

// CLOCK_MONOTONIC as the program sees it. A probe may call it, once it has been called elsewhere.
uint64_t program_time();

void skip_time(uint64_t nanoseconds);

bool is_valid(const timespec& time);

// Both return nanoseconds, and are capped so that adding them to a clock cannot overflow.
uint64_t nanoseconds_in(const timespec& span);
uint64_t time_until(clockid_t clock, const timespec& deadline);

}  // namespace ptmon::lab::runtime
