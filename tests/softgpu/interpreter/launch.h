// What kernel.py hands to the interpreter.
#pragma once

#include <map>
#include <vector>

#include "warp.h"

namespace softgpu {

struct Program {
    std::vector<Instruction> code;
    std::map<std::string, Instruction> decoded;
};

// kernel.py has the same fields. Grids have two axes, and blocks one.
struct Launch {
    Bits grid_x;
    Bits grid_y;
    Bits threads;
    Bits seed;
    Bits register_count;
    Bits shared_bytes;
    Bits local_bytes;
    std::byte* parameters;
    Bits parameter_bytes;
    const Range* ranges;
    Bits range_count;
    const std::array<Bits, 2>* constants;  // a register and its value
    Bits constant_count;
    Bits work;  // the instructions of all warps
    Bits span;  // those of the longest
    std::uint32_t position;
    std::array<char, 200> message;
};

}  // namespace softgpu
