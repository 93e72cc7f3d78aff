// Which instruction sets this machine can run.
#pragma once

#include <cstdint>

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace mvee {

enum class Widest : std::uint8_t { portable, avx2, avx512 };

// __builtin_cpu_supports would do, but clang-cl does not link the library behind it.
inline Widest widest_set() {
#ifdef __x86_64__
    unsigned eax = 0;
    unsigned ebx = 0;
    unsigned ecx = 0;
    unsigned edx = 0;
    const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
    if (__get_cpuid(1, &eax, &ebx, &ecx, &edx) == 0 || !has(ecx, bit_FMA | bit_OSXSAVE | bit_AVX) ||
        __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) == 0) {
        return Widest::portable;
    }
    // The operating system must save the wide registers too.
    constexpr unsigned avx_registers = 0x06;
    constexpr unsigned avx512_registers = 0xE6;
    unsigned saved = 0;  // NOLINT(misc-const-correctness): the instruction below writes it
    __asm__("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if (has(saved, avx_registers) && has(ebx, bit_AVX2)) {
#ifdef __APPLE__
        saved = avx512_registers;  // which macOS turns on at their first use
#endif
        const bool widest = has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
        return widest && has(saved, avx512_registers) ? Widest::avx512 : Widest::avx2;
    }
#endif
    return Widest::portable;
}

}  // namespace mvee
