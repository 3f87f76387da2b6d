// The records of a dump. Released layouts never change: append fields, or add a record type.
// Times are CLOCK_MONOTONIC nanoseconds. Threads are numbered from 1, in order of creation.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "common/format/build_id.h"
#include "common/format/container.h"
#include "common/format/plan.h"
#include "common/format/registers.h"

namespace ptmon::format {

inline constexpr std::string_view kDumpSuffix = ".ptdump";
// In the name of a file that a process has opened before chroot. It is empty until that one fails.
inline constexpr std::string_view kJailedVerdict = "jailed";
inline constexpr uint64_t kForever = UINT64_MAX;

enum class Verdict : uint8_t { kPassed = 1, kFailed = 2, kLive = 3 };
enum class Cause : uint8_t {
  kExit = 1,
  kSignal = 2,
  kLockCycle = 3,
  kRequest = 4,
  // For these two, the failing thread has just entered the function that reports the failure.
  kAssertion = 5,
  kCheck = 6,
};

// Body: the program's path.
struct Process {
  static constexpr RecordType kType = RecordType::kProcess;
  uint64_t run_id = 0;  // random; the same in every dump of one process
  uint64_t started_at = 0;
  uint64_t dumped_at = 0;
  uint64_t wall_clock = 0;  // CLOCK_REALTIME at `dumped_at`
  uint64_t fault_address = 0;
  uint32_t pid = 0;
  uint32_t failing_thread = 0;  // 0 when no single thread is to blame
  int32_t signal = 0;
  int32_t signal_code = 0;
  int32_t exit_status = 0;
  Verdict verdict = Verdict::kLive;
  Cause cause = Cause::kRequest;
  uint16_t unused = 0;
  uint64_t signalled_at = 0;
};
static_assert(sizeof(Process) == 72);

// Body: the command line as it was at start-up, from argv[0] on, with a zero byte after each
// argument. Arguments are left out whole, and only from the end.
struct Arguments {
  static constexpr RecordType kType = RecordType::kArguments;
  uint32_t left_out = 0;
};

enum Source : uint32_t { kSync = 1, kTimer = 2, kWatch = 4, kPmu = 8, kPt = 16, kProbe = 32 };

struct SourceName {
  Source source;
  std::string_view name;
};
inline constexpr std::array<SourceName, 6> kSourceNames{{{kPt, "pt"},
                                                         {kPmu, "pmu"},
                                                         {kWatch, "watch"},
                                                         {kTimer, "timer"},
                                                         {kProbe, "probe"},
                                                         {kSync, "sync"}}};

struct Cost {
  static constexpr RecordType kType = RecordType::kCost;
  uint64_t host_cpu = 0;
  uint64_t monitor_cpu = 0;  // the governor's estimate
  uint64_t sync_events = 0;
  uint64_t sync_events_overwritten = 0;
  uint64_t hits = 0;
  uint64_t hits_overwritten = 0;
  uint64_t samples = 0;
  uint64_t watches_cut_short = 0;
  uint32_t budget_ppm = 0;
  uint32_t sources = 0;
  uint32_t hit_cost = 0;  // nanoseconds, as measured on this machine
  uint32_t threads = 0;
  uint32_t untracked_threads = 0;
  uint32_t dumps = 0;
  uint32_t recovered = 0;
  uint32_t recovering = 0;
  uint32_t unrecovered = 0;        // failures that the process outlived all the same
  uint32_t recovery_limit_ms = 0;  // 0 if recovery is off
  uint64_t pmu_samples = 0;
  uint64_t trace_bytes = 0;  // of locked memory
  uint32_t traced_threads = 0;
  uint32_t planned_locations = 0;  // whether or not they could be watched
};
static_assert(sizeof(Cost) == 128);

enum class NoteKind : uint32_t {
  kAbortMessage = 1,
  kSource = 2,
  kPlan = 3,
  kDumpPath = 4,
  kError = 5,
  kFolder = 6,
  kRecoverySetting = 7,
  kPt = 8,
  kPmu = 9,
  kProbes = 10,
};

// Body: text.
struct Note {
  static constexpr RecordType kType = RecordType::kNote;
  NoteKind kind{};
};

enum class ModuleRole : uint32_t { kLibrary = 0, kExecutable = 1, kMonitor = 2, kVdso = 3 };

// Body: the module's path.
struct Module {
  static constexpr RecordType kType = RecordType::kModule;
  BuildId build_id;
  uint64_t bias = 0;  // run-time address minus the address in the file
  uint64_t begin = 0;
  uint64_t end = 0;
  uint64_t unloaded_at = 0;
  ModuleRole role = ModuleRole::kLibrary;
  uint32_t unused = 0;
};
static_assert(sizeof(Module) == 72);

// Acquisitions and allocations are recorded after the call, releases and frees before it, so the
// order of the records is the order of ownership.
enum class SyncOp : uint8_t {
  kNone = 0,
  kMutexLock = 1,
  kMutexUnlock = 2,
  kReadLock = 3,
  kWriteLock = 4,
  kRwUnlock = 5,
  kSpinLock = 6,
  kSpinUnlock = 7,
  kCondWait = 8,  // detail: the mutex, which the wait releases
  kCondWake = 9,  // detail: the mutex, which is held again
  kCondSignal = 10,
  kSemWait = 11,
  kSemPost = 12,
  kBarrierArrive = 13,
  kBarrierLeave = 14,
  kOnce = 15,
  kCreate = 16,  // object: the new thread's number
  kStart = 17,
  kEnd = 18,
  kJoin = 19,   // object: the joined thread's number
  kAlloc = 20,  // detail: the size
  kFree = 21,
  kCallers = 22,  // object, site, detail: return addresses above the preceding event's site
  kMutexDestroy = 23,
  kFailed = 24,  // a lock call that returned an error, or an allocation that gave nothing
};

struct SyncEvent {
  uint64_t object;
  uint64_t site;  // the call's return address
  uint64_t op_and_detail;
  uint64_t time;  // 0 where the event has no timestamp; those of its neighbours bound it

  static constexpr uint64_t pack(SyncOp op, uint64_t detail) {
    return detail << 8 | static_cast<uint8_t>(op);
  }
  [[nodiscard]] SyncOp op() const { return static_cast<SyncOp>(op_and_detail & 0xff); }
  [[nodiscard]] uint64_t detail() const { return op_and_detail >> 8; }
};
static_assert(sizeof(SyncEvent) == 32);

// Body: consecutive SyncEvents. A jump in `first_sequence` between records is a gap.
struct SyncEvents {
  static constexpr RecordType kType = RecordType::kSyncEvents;
  uint64_t first_sequence = 0;
  uint32_t thread = 0;
  uint32_t unused = 0;
  uint64_t gap_ended_by = 0;  // no event in the gap before these is later; 0 if it is not known
};

// A call of free, operator delete or realloc, which the thread's ring may no longer hold.
struct PastFree {
  uint64_t block;
  uint64_t site;  // the call's return address
  uint64_t not_before;
  uint64_t not_after;
};
static_assert(sizeof(PastFree) == 32);

// Body: some of a thread's PastFrees, in no order. A free that is missing may still have happened.
struct PastFrees {
  static constexpr RecordType kType = RecordType::kPastFrees;
  uint32_t thread = 0;
  uint32_t unused = 0;
};

// A sleep, or a wait for I/O.
struct BlockingCall {
  uint64_t site;
  uint64_t sequence;  // of the thread's next SyncEvent
  uint64_t entered;
  uint64_t left;  // 0 if it has not returned
};
static_assert(sizeof(BlockingCall) == 32);

// Body: a thread's latest BlockingCalls, oldest first. Repeats from one site may be left out.
struct BlockingCalls {
  static constexpr RecordType kType = RecordType::kBlockingCalls;
  uint64_t lost = 0;
  uint32_t thread = 0;
  uint32_t unused = 0;
};

// Body: what a thread's argument pointed to, between two times before the thread first ran.
struct StartArgument {
  static constexpr RecordType kType = RecordType::kStartArgument;
  uint64_t begin = 0;
  uint64_t end = 0;
  uint32_t thread = 0;
  uint32_t unused = 0;
};

// Body: the thread's name.
struct Thread {
  static constexpr RecordType kType = RecordType::kThread;
  Registers registers;
  uint64_t start_routine = 0;  // 0 for the main thread
  uint64_t start_argument = 0;
  uint64_t stack_begin = 0;
  uint64_t stack_anchor = 0;  // above every frame, and equally far from each in every run
  uint64_t started_at = 0;
  uint64_t ended_at = 0;
  uint64_t waiting_for = 0;  // a lock's address, or for a join the thread's number
  uint64_t waiting_site = 0;
  uint32_t number = 0;
  uint32_t tid = 0;
  uint32_t routine_ordinal = 0;  // how many earlier threads had this start routine
  SyncOp waiting_in = SyncOp::kNone;
  std::array<uint8_t, 3> unused{};
};
static_assert(sizeof(Thread) == 224);

enum class WatchMode : uint8_t { kReadWrite = 1, kWriteOnly = 2, kExecute = 3 };

// One arming of a debug register. Between `begin` and `end` the dump holds every access of its
// mode, unless it is partial. Hits outside that span are samples.
struct Watch {
  static constexpr RecordType kType = RecordType::kWatch;
  Target target;  // kind kNone when rotation chose the address
  uint64_t address = 0;
  uint64_t begin = 0;
  uint64_t end = kForever;
  uint64_t hits = 0;
  uint32_t id = 0;
  WatchMode mode = WatchMode::kReadWrite;
  uint8_t length = 0;
  uint8_t partial = 0;    // some thread ran unwatched
  uint8_t cut_short = 0;  // too hot for the budget, or for the log
};
static_assert(sizeof(Watch) == 104);

// Body: the stack, from the stack pointer up. A data hit's pc is past its instruction, and an
// execute hit's is at it. An unbroken series of hits by one instruction is one record.
struct Hit {
  static constexpr RecordType kType = RecordType::kHit;
  Registers registers;
  uint64_t first_time = 0;
  uint64_t last_time = 0;
  uint32_t count = 0;
  uint32_t watch = 0;
  uint32_t thread = 0;
  uint32_t unused = 0;
};
static_assert(sizeof(Hit) == 176);

struct Sample {
  static constexpr RecordType kType = RecordType::kSample;
  Registers registers;
  uint64_t time = 0;
  uint32_t thread = 0;
  uint32_t unused = 0;
};

// Body: the bytes. Where records overlap, the first one counts.
struct Memory {
  static constexpr RecordType kType = RecordType::kMemory;
  uint64_t address = 0;
};

// Memory that was read and held only zeros. A Memory record for the same bytes counts first.
struct ZeroMemory {
  static constexpr RecordType kType = RecordType::kZeroMemory;
  uint64_t address = 0;
  uint64_t size = 0;
};

// Each comment gives the unit of a Limit's amounts, and says whether it names a module or a thread.
enum class LimitKind : uint32_t {
  kDataSegment = 1,       // bytes of a module's .data and .bss; the start is kept
  kRelro = 2,             // bytes of a module's relocated constants; the end, with the GOT, is kept
  kStack = 3,             // bytes of a thread's stack; the innermost frames are kept
  kPointedPages = 4,      // pages that captured memory points to
  kFailurePages = 5,      // the same, where even some that the failing thread leads to are missing
  kPointers = 6,          // pointers that were queued to be followed, though pages were to spare
  kTrackedThreads = 7,    // threads that were given a ring
  kEndedThreads = 8,      // ended threads whose rings had not been reused
  kThreadPositions = 9,   // live threads whose stack pointer was found
  kPastFrees = 10,        // threads whose past frees were all written
  kModules = 11,          // loaded modules
  kUnloadedModules = 12,  // modules that dlclose may have unloaded
  kAbortMessage = 13,     // bytes of the message
  kWatchLog = 14,         // no amounts: the log was locked, so all watches and hits are missing
  kCalls = 15,            // events of all rings together; the oldest are left out
  kProbeTrails = 16,      // threads whose probed accesses were written
};

// A limit of the collector that was reached, so that the dump lacks something.
struct Limit {
  static constexpr RecordType kType = RecordType::kLimit;
  LimitKind kind{};
  uint32_t thread = 0;  // 0 unless the limit is one thread's
  uint64_t kept = 0;
  uint64_t wanted = 0;  // 0 if it is not known
  uint64_t module = 0;  // its Module::begin; 0 unless the limit is one module's
};
static_assert(sizeof(Limit) == 32);

// Each member of a lock cycle waits for the next, and the last for the first.
struct CycleMember {
  static constexpr RecordType kType = RecordType::kCycleMember;
  uint32_t thread = 0;
};

enum class Outcome : uint8_t {
  kRecovered = 1,
  kRefused = 2,
  kGaveUp = 3,
  kUnfinished = 4,  // the thread had not been seen to get past the failure
};

// What recovery made of the failure. Body: why it refused or gave up.
struct Recovery {
  static constexpr RecordType kType = RecordType::kRecovery;
  uint64_t point = 0;    // where the thread resumed
  uint64_t culprit = 0;  // the instruction behind a refusal
  uint64_t waited = 0;
  uint64_t first_search = 0;       // how long it took
  uint64_t events_at_failure = 0;  // in the failing thread's ring, if `is_dumped_later`
  uint32_t attempts = 0;
  Outcome outcome{};
  uint8_t locks_released = 0;
  uint8_t blocks_freed = 0;
  // The process had gone on. Only the failing thread's registers and stack are those of the
  // failure.
  uint8_t is_dumped_later = 0;
};
static_assert(sizeof(Recovery) == 48);

// A read that fed the failure, and whose location the rolled-back thread waited on.
struct AwaitedRead {
  static constexpr RecordType kType = RecordType::kAwaitedRead;
  uint64_t instruction = 0;
  uint64_t address = 0;
  uint64_t size = 0;
};

}  // namespace ptmon::format
