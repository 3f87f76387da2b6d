#include "tests/support/pt/stepper.h"

#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

#include <fstream>
#include <sstream>

namespace ptmon::testing {
namespace {

std::vector<decoder::pt::Mapping> code_mappings(pid_t pid) {
  std::vector<decoder::pt::Mapping> mappings;
  std::ifstream maps("/proc/" + std::to_string(pid) + "/maps");
  for (std::string line; std::getline(maps, line);) {
    decoder::pt::Mapping mapping;
    std::istringstream fields(line);
    char dash = 0;
    std::string rights;
    fields >> std::hex >> mapping.address >> dash >> mapping.size >> rights >> mapping.file_offset;
    if (rights[2] != 'x' || line.find('/') == std::string::npos) continue;
    mapping.size -= mapping.address;
    mapping.file = line.substr(line.find('/'));
    mappings.push_back(mapping);
  }
  return mappings;
}

void note_step(pid_t tid, SteppedRun& run) {
  user_regs_struct registers{};
  if (ptrace(PTRACE_GETREGS, tid, nullptr, &registers) != 0) return;
  const uint64_t address = registers.rip;
  if (!run.code.contains(address)) {
    std::array<std::byte, 15> bytes{};
    const iovec here{bytes.data(), bytes.size()};
    const iovec there{reinterpret_cast<void*>(address), bytes.size()};
    process_vm_readv(tid, &here, 1, &there, 1, 0);
    const auto instruction = x86::decode(bytes, address);
    if (!instruction) throw std::runtime_error("cannot decode a stepped instruction");
    run.code[address] = *instruction;
  }
  // A repeated string instruction stops once for each round.
  std::vector<uint64_t>& steps = run.steps[static_cast<uint32_t>(tid)];
  if (steps.empty() || steps.back() != address) steps.push_back(address);
}

}  // namespace

SteppedRun step_through(const std::string& program) {
  const pid_t pid = fork();
  if (pid == 0) {
    setpgid(0, 0);
    ptrace(PTRACE_TRACEME, 0, nullptr, nullptr);
    execl(program.c_str(), program.c_str(), nullptr);
    _exit(127);
  }
  int status = 0;
  waitpid(pid, &status, 0);
  ptrace(PTRACE_SETOPTIONS, pid, nullptr, PTRACE_O_EXITKILL | PTRACE_O_TRACECLONE);
  ptrace(PTRACE_CONT, pid, nullptr, nullptr);
  waitpid(pid, &status, 0);
  if (!WIFSTOPPED(status)) throw std::runtime_error("cannot trace " + program);

  SteppedRun run{static_cast<uint32_t>(pid), code_mappings(pid), {}, {}};
  for (pid_t tid = pid; tid > 0; tid = waitpid(-pid, &status, __WALL)) {
    if (!WIFSTOPPED(status)) continue;
    if (status >> 16 != PTRACE_EVENT_CLONE) note_step(tid, run);
    ptrace(PTRACE_SINGLESTEP, tid, nullptr, nullptr);
  }
  return run;
}

}  // namespace ptmon::testing
