/* The library's exports, for GNU ld. Each hook has the symbol versions of the function that it stands
   in front of. A hook without a version would match every reference to its name, and so take the
   place of a module's own versioned function, or of an old one in glibc that has another ABI. */
VERSION {
  GLIBC_2.2.5 {
    global:
      _Exit; __assert_fail; __assert_perror_fail; __sysv_signal; _exit; abort; calloc; chroot; dup2;
      free; freopen64; freopen; initgroups; malloc; memalign; nanosleep; poll; posix_memalign;
      prctl; pthread_mutex_destroy; pthread_mutex_lock; pthread_mutex_unlock; realloc; setcontext;
      setegid; seteuid; setgid; setgroups; setregid; setresgid; setresuid; setreuid; setuid;
      sigaction; sigaltstack; signal; sigprocmask; sigrelse; sleep; swapcontext; syscall;
      sysv_signal; usleep; valloc;
    /* The templates of the standard library and Boost, and section bounds, ignore -fvisibility. */
    local:
      _ZN*; _ZS*; _ZT*; _ZZ*; _ZG*; __start_*; __stop_*;
  };
  GLIBC_2.3.2 {
    epoll_wait; pthread_cond_broadcast; pthread_cond_signal; pthread_cond_timedwait;
    pthread_cond_wait;
  };
  GLIBC_2.3.3 {};
  GLIBC_2.4 { unshare; };
  GLIBC_2.9 { dup3; };
  GLIBC_2.14 { setns; };
  GLIBC_2.16 { aligned_alloc; };
  GLIBC_2.17 { clock_nanosleep; };
  GLIBC_2.24 { quick_exit; };
  GLIBC_2.28 {};
  GLIBC_2.30 {};
  GLIBC_2.31 {};
  GLIBC_2.32 { pthread_sigmask; };
  GLIBC_2.34 {
    cnd_broadcast; cnd_signal; cnd_timedwait; cnd_wait; dlclose; mtx_lock; mtx_timedlock;
    mtx_trylock; mtx_unlock; pthread_barrier_wait; pthread_clockjoin_np; pthread_cond_clockwait;
    pthread_create; pthread_join; pthread_mutex_clocklock; pthread_mutex_timedlock;
    pthread_mutex_trylock; pthread_once; pthread_rwlock_clockrdlock; pthread_rwlock_clockwrlock;
    pthread_rwlock_rdlock; pthread_rwlock_timedrdlock; pthread_rwlock_timedwrlock;
    pthread_rwlock_tryrdlock; pthread_rwlock_trywrlock; pthread_rwlock_unlock;
    pthread_rwlock_wrlock; pthread_setconcurrency; pthread_spin_lock; pthread_spin_trylock;
    pthread_spin_unlock; pthread_timedjoin_np; pthread_tryjoin_np; sem_clockwait; sem_post;
    sem_timedwait; sem_trywait; sem_wait; thrd_create; thrd_join; timer_create;
  };
  GLIBC_2.35 { _dl_find_object; };
  GLIBCXX_3.4 {
    _ZdaPv; _ZdaPvRKSt9nothrow_t; _ZdlPv; _ZdlPvRKSt9nothrow_t; _Znam; _ZnamRKSt9nothrow_t; _Znwm;
    _ZnwmRKSt9nothrow_t;
  };
  CXXABI_1.3.9 { _ZdaPvm; _ZdlPvm; };
  CXXABI_1.3.11 {
    _ZdaPvSt11align_val_t; _ZdaPvSt11align_val_tRKSt9nothrow_t; _ZdaPvmSt11align_val_t;
    _ZdlPvSt11align_val_t; _ZdlPvSt11align_val_tRKSt9nothrow_t; _ZdlPvmSt11align_val_t;
    _ZnamSt11align_val_t; _ZnamSt11align_val_tRKSt9nothrow_t; _ZnwmSt11align_val_t;
    _ZnwmSt11align_val_tRKSt9nothrow_t;
  };
}

/* Programs that were linked against an earlier glibc ask for the same functions by these versions. */
"clock_nanosleep@GLIBC_2.2.5" = clock_nanosleep;
"dlclose@GLIBC_2.2.5" = dlclose;
"pthread_barrier_wait@GLIBC_2.2.5" = pthread_barrier_wait;
"pthread_create@GLIBC_2.2.5" = pthread_create;
"pthread_join@GLIBC_2.2.5" = pthread_join;
"pthread_mutex_timedlock@GLIBC_2.2.5" = pthread_mutex_timedlock;
"pthread_mutex_trylock@GLIBC_2.2.5" = pthread_mutex_trylock;
"pthread_once@GLIBC_2.2.5" = pthread_once;
"pthread_rwlock_rdlock@GLIBC_2.2.5" = pthread_rwlock_rdlock;
"pthread_rwlock_timedrdlock@GLIBC_2.2.5" = pthread_rwlock_timedrdlock;
"pthread_rwlock_timedwrlock@GLIBC_2.2.5" = pthread_rwlock_timedwrlock;
"pthread_rwlock_tryrdlock@GLIBC_2.2.5" = pthread_rwlock_tryrdlock;
"pthread_rwlock_trywrlock@GLIBC_2.2.5" = pthread_rwlock_trywrlock;
"pthread_rwlock_unlock@GLIBC_2.2.5" = pthread_rwlock_unlock;
"pthread_rwlock_wrlock@GLIBC_2.2.5" = pthread_rwlock_wrlock;
"pthread_setconcurrency@GLIBC_2.2.5" = pthread_setconcurrency;
"pthread_sigmask@GLIBC_2.2.5" = pthread_sigmask;
"pthread_spin_lock@GLIBC_2.2.5" = pthread_spin_lock;
"pthread_spin_trylock@GLIBC_2.2.5" = pthread_spin_trylock;
"pthread_spin_unlock@GLIBC_2.2.5" = pthread_spin_unlock;
"sem_post@GLIBC_2.2.5" = sem_post;
"sem_timedwait@GLIBC_2.2.5" = sem_timedwait;
"sem_trywait@GLIBC_2.2.5" = sem_trywait;
"sem_wait@GLIBC_2.2.5" = sem_wait;
"pthread_timedjoin_np@GLIBC_2.3.3" = pthread_timedjoin_np;
"pthread_tryjoin_np@GLIBC_2.3.3" = pthread_tryjoin_np;
"timer_create@GLIBC_2.3.3" = timer_create;
"cnd_broadcast@GLIBC_2.28" = cnd_broadcast;
"cnd_signal@GLIBC_2.28" = cnd_signal;
"cnd_timedwait@GLIBC_2.28" = cnd_timedwait;
"cnd_wait@GLIBC_2.28" = cnd_wait;
"mtx_lock@GLIBC_2.28" = mtx_lock;
"mtx_timedlock@GLIBC_2.28" = mtx_timedlock;
"mtx_trylock@GLIBC_2.28" = mtx_trylock;
"mtx_unlock@GLIBC_2.28" = mtx_unlock;
"thrd_create@GLIBC_2.28" = thrd_create;
"thrd_join@GLIBC_2.28" = thrd_join;
"pthread_cond_clockwait@GLIBC_2.30" = pthread_cond_clockwait;
"pthread_mutex_clocklock@GLIBC_2.30" = pthread_mutex_clocklock;
"pthread_rwlock_clockrdlock@GLIBC_2.30" = pthread_rwlock_clockrdlock;
"pthread_rwlock_clockwrlock@GLIBC_2.30" = pthread_rwlock_clockwrlock;
"sem_clockwait@GLIBC_2.30" = sem_clockwait;
"pthread_clockjoin_np@GLIBC_2.31" = pthread_clockjoin_np;
