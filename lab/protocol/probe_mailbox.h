// Where the library asks the driver for a module's probes, and leaves the survey's result.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>

#include "common/format/dump.h"
#include "lab/protocol/patch.h"

namespace ptmon::lab {

// The driver lays out the modules of earlier runs beforehand, so most runs need not ask.
struct ModuleSlot {
  enum class State : uint32_t { kOpen, kAsked, kAnswered };
  enum class PatchError : uint32_t { kNone, kNoRoom, kCannotMap, kCannotWrite, kOtherCode };

  State state = State::kOpen;

  // From the library.
  uint32_t is_loaded = 0;
  PatchError error = PatchError::kNone;
  format::Module head;

  // From the driver. The library changes the placement and asks again if that one is taken.
  uint32_t number = 0;
  uint32_t patch_size = 0;  // 0 where there is nothing to patch
  uint32_t patch_file = 0;  // its name in the folder is "number.patch_file", in decimal
  patch::Placement placement;

  std::array<char, 1920> name{};  // as the loader has it, but absolute
};

struct ProbeMailbox {
  static constexpr uint32_t kMostModules = 1024;
  static constexpr uint32_t kMostSites = 1U << 23;
  static constexpr uint8_t kOften = 64;

  enum Sharing : uint8_t { kPrivate, kUnsure, kShared };

  // The library waits on `replies`, a futex, until that equals `requests`.
  std::atomic<uint32_t> requests = 0;
  std::atomic<uint32_t> replies = 0;
  uint32_t driver = 0;  // its process id
  uint32_t is_survey = 0;
  uint32_t survey_failed = 0;  // there was no memory for it
  uint32_t modules_lost = 0;
  uint32_t module_count = 0;
  std::array<char, 2048> folder{};
  std::array<ModuleSlot, kMostModules> modules;

  // The survey's result by site, always up to date, since the process may die at any moment.
  std::array<std::atomic<uint8_t>, kMostSites> runs;  // it stops counting at kOften
  std::array<std::atomic<uint8_t>, kMostSites> sharing;

  // The program can overwrite the count, so it is not trusted.
  std::span<ModuleSlot> used_modules() {
    return std::span(modules).first(std::min(module_count, kMostModules));
  }
};

}  // namespace ptmon::lab
