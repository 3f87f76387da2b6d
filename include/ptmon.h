/* PTMON_CHECK(condition) tells the monitor that a result is about to be wrong, such as a value that
 * is about to be printed. This header is all that it takes: there is nothing to link.
 *
 * If the condition is false under libptmon.so, the thread is rolled back and tries again, as for a
 * failed assert. If that is not safe, or does not help, the failure is reported and the program
 * goes on. Without the library, a false condition does nothing.
 *
 * The condition is always evaluated, perhaps several times, and must have no side effects.
 */
#ifndef PTMON_H
#define PTMON_H

#ifdef __cplusplus
extern "C" {
#endif

/* libc rejects a negative level and does nothing, and the monitor takes this one as a report. A
 * weak symbol would not do: some linkers bind it to null for good. */
#define PTMON_FAILED_CHECK_LEVEL (-0x50544d)
__attribute__((nothrow, cold)) int ptmon_report_level(int level) __asm__("pthread_setconcurrency");

#ifdef __cplusplus
}
#endif

#define PTMON_CHECK(condition) \
  ((condition) ? (void)0 : (void)ptmon_report_level(PTMON_FAILED_CHECK_LEVEL))

#endif
