#pragma once

long own_lock(const char* name, long a, long b, long c, long d, long e) __asm__("mtx_lock");
double own_sleep(const double* unit, double count) __asm__("sleep");
