// Prints the widest set that this machine can run, so that CMakeLists.txt need build no other.

#include <cstdio>

#include "../base/processor.h"

int main() {
    const mvee::Widest widest = mvee::widest_set();
    if (widest != mvee::Widest::portable) {
        std::puts(widest == mvee::Widest::avx512 ? "avx512" : "avx2");
    }
}
