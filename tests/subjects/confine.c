// confine allow|deny|kill|nobody PROGRAM...: runs a program as a locked-down container would, with
// perf_event_open and the debugging calls allowed, denied or fatal; or as an ordinary user.
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static int install_filter(unsigned action) {
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_perf_event_open, 3, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_process_vm_readv, 2, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_pidfd_getfd, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
      BPF_STMT(BPF_RET | BPF_K, action),
  };
  const struct sock_fprog program = {sizeof steps / sizeof *steps, steps};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program);
}

int main(int count, char** arguments) {
  enum { kNobody = 65534, kFailure = 97 };
  if (count < 3) return kFailure;
  // Opened first, since an ordinary user may not be able to reach the build.
  const int program = open(arguments[2], O_RDONLY | O_CLOEXEC);
  unsigned action = SECCOMP_RET_ERRNO | EPERM;
  if (strcmp(arguments[1], "kill") == 0) action = SECCOMP_RET_KILL_PROCESS;
  if (strcmp(arguments[1], "allow") == 0) action = SECCOMP_RET_ALLOW;
  const int failed = strcmp(arguments[1], "nobody") == 0 ? setgid(kNobody) || setuid(kNobody)
                                                         : install_filter(action);
  if (!failed) fexecve(program, &arguments[2], environ);
  return kFailure;
}
