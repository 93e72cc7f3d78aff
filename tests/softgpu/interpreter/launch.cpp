// The functions that kernel.py calls: building a program, and running it over a grid.
//
// Blocks run in a shuffled order, and so do a block's warps between one barrier and the next. A
// missing barrier therefore shows. So does a read of fresh shared memory, which holds NaN.

#include "launch.h"

#include <cstdio>
#include <numeric>
#include <random>

#include "decode.h"
#include "schedule.h"

namespace softgpu {

namespace {

// The registers that the hardware fills, as ptx.py numbers them.
enum Special : std::uint8_t { tid = 1, lane_id, ntid, block_x, block_y, grid_x, grid_y };

void fill_registers(Register* registers, const Launch& launch, Bits first_thread) {
    for (const auto& [number, value] : std::span(launch.constants, launch.constant_count)) {
        registers[number].fill(value);
    }
    std::iota(registers[tid].begin(), registers[tid].end(), first_thread);
    std::iota(registers[lane_id].begin(), registers[lane_id].end(), 0);
    registers[ntid].fill(launch.threads);
    registers[grid_x].fill(launch.grid_x);
    registers[grid_y].fill(launch.grid_y);
}

void run_block(std::vector<Scheduler>& warps, std::minstd_rand& random) {
    while (true) {
        Votes votes;
        std::ranges::shuffle(warps, random);
        for (Scheduler& warp : warps) {
            warp.run(votes);
        }
        if (votes.arrived == 0) {
            return;
        }
        for (Scheduler& warp : warps) {
            warp.release(votes);
        }
    }
}

void run_grid(const Program& program, Launch& launch) {
    std::vector<std::byte> shared(launch.shared_bytes);
    std::vector<std::byte> local(launch.local_bytes * launch.threads);
    Memory memory({launch.ranges, launch.range_count}, shared, local, launch.threads,
                  {launch.parameters, launch.parameter_bytes});

    thread_local std::vector<Register> registers;
    const Bits warp_count = (launch.threads + warp_size - 1) / warp_size;
    registers.resize(std::max(registers.size(), warp_count * launch.register_count));
    std::vector<Scheduler> warps;
    for (Bits k = 0; k < warp_count; ++k) {
        const Warp warp{.registers = &registers[k * launch.register_count],
                        .memory = &memory,
                        .first_thread = k * warp_size};
        fill_registers(warp.registers, launch, warp.first_thread);
        warps.emplace_back(program.code, warp, launch.position);
    }

    std::minstd_rand random(launch.seed);
    std::vector<Bits> blocks(launch.grid_x * launch.grid_y);
    std::iota(blocks.begin(), blocks.end(), 0);
    std::ranges::shuffle(blocks, random);
    for (const Bits block : blocks) {
        std::ranges::fill(shared, std::byte{0xFF});
        for (Scheduler& warp : warps) {
            warp.registers()[block_x].fill(block % launch.grid_x);
            warp.registers()[block_y].fill(block / launch.grid_x);
            warp.start(launch.threads);
        }
        run_block(warps, random);
        for (const Scheduler& warp : warps) {
            launch.work += warp.steps();
            launch.span = std::max(launch.span, warp.steps());
        }
    }
}

}  // namespace

// A program lasts as long as the process.
extern "C" Program* new_program() { return new Program; }

extern "C" void append(Program* program, const char* opcode, const std::uint32_t* operands,
                       std::uint32_t count, std::uint32_t guard, bool negated) {
    if (!program->decoded.contains(opcode)) {
        program->decoded[opcode] = decode(opcode);
    }
    Instruction step = program->decoded[opcode];
    step.count = std::min<std::uint32_t>(count, step.operands.size());
    std::copy_n(operands, step.count, step.operands.begin());
    step.guard = guard;
    step.negated = negated;
    program->code.push_back(step);
}

// Returns a CUDA status. After a fault, the launch has its position and a message.
extern "C" int run(const Program* program, Launch* launch) {
    try {
        run_grid(*program, *launch);
        return 0;
    } catch (const Fault& fault) {
        std::fesetround(FE_TONEAREST);
        std::snprintf(launch->message.data(), launch->message.size(), "%s", fault.what());
        return static_cast<int>(fault.status);
    }
}

}  // namespace softgpu
