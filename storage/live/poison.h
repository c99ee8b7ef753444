/* Tells AddressSanitizer which of the heap's blocks are free. In other builds these do nothing. */
#pragma once

#include <stddef.h>

#if defined(__SANITIZE_ADDRESS__)
#define WITH_ADDRESS_SANITIZER
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define WITH_ADDRESS_SANITIZER
#endif
#endif

#ifdef WITH_ADDRESS_SANITIZER
#include <sanitizer/asan_interface.h>
#define poison(bytes, size) __asan_poison_memory_region(bytes, size)
#define unpoison(bytes, size) __asan_unpoison_memory_region(bytes, size)
#else
#define poison(bytes, size) ((void)0)
#define unpoison(bytes, size) ((void)0)
#endif
